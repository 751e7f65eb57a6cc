"""Matrix Market files, through ``scipy.io.mmread``.

That allocates whatever the header claims, and ignores the rest of a line after a number, so that
it reads "1,5" as 1. It gets only a checked header, and only lines that are plain or were made so.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from distdeim.errors import InputError
from distdeim.kernels.words import plain_words
from distdeim.readers import limits
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.text import TextFile

_BANNER = re.compile(
    r"%*\s*matrixmarket\s+matrix\s+(coordinate|array(?!\s+pattern))\s+(pattern|real|double|"
    r"(?:unsigned-)?integer|complex)\s+(general|symmetric|skew-symmetric|hermitian)\b"
)
_BLOCK_BYTES = 2**18
_VALUES = [[], ["a number with a decimal point"], ["a real and an imaginary part"]]
#: Fortran's exponents, typographic minus signs and spaces, and DOS's end-of-file mark.
_PLAIN = str.maketrans("Dd\u2212\xa0\u202f\x1a_", "Ee-   !")


def matrix_market_input(text: TextFile) -> RawInput:
    name, lines = text.file.name, ((n, line.strip()) for n, line in enumerate(text.lines(), 1))
    banner = next((line for _, line in lines if line), "")
    if not (match := _BANNER.match(banner.lower())):
        raise InputError(
            f"{name} begins with {banner[:70]!r}, which is not the banner of a Matrix Market "
            "matrix. It should read like '%%MatrixMarket matrix coordinate real general'."
        )
    sparse, symmetry = match[1] == "coordinate", match[3]
    kind = match[2] if match[2] in ("pattern", "complex") else "real"
    start, line = next(((n, line) for n, line in lines if line and line[0] != "%"), (0, ""))
    sizes = line.partition("%")[0].split()
    if len(sizes) != 2 + sparse or not all(map(str.isdecimal, sizes)):
        raise InputError(
            f"{name} has {line[:70]!r} where its size belongs. It should give the numbers of "
            f"{'rows, columns and entries' if sparse else 'rows and columns'}."
        )
    m, n, *count = map(int, sizes)
    if symmetry != "general" and m != n:
        raise InputError(f"{name} claims to be {symmetry}, but is {m} x {n}. Correct its header.")
    triangle = m * (m + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = count[0] if sparse else m * n if symmetry == "general" else triangle
    bounds, values = (m, n) * sparse, ("pattern", "real", "complex").index(kind)
    check_array(name, (m, n), np.dtype(float))
    limits.check_sparse_shape(name, (m, n), entries)
    words = entries * (len(bounds) + values)
    if 2 * words > (most := text.file.size() * (limits.MAX_DEFLATE if text.codec else 1)):
        raise _miscounted(name, entries, f"is large enough for only {most * entries // words // 2}")
    limits.check_fits(name, 32 * words, "Save it as a sparse .npz on a larger machine.")

    head = f"%%MatrixMarket matrix {match[1]} {kind} {symmetry}\n{' '.join(sizes)}\n".encode()
    matrix, plain = None, _PlainLines(head, text.blocks(_BLOCK_BYTES, slice(start, None)), values)
    with suppress(ValueError, OverflowError):
        matrix = scipy.io.mmread(plain, spmatrix=False)
    if matrix is None or plain.words != words:
        tidied = list(_tidied(name, lines, bounds, values))
        if (found := len(tidied)) != entries:
            raise _miscounted(name, entries, f"holds {'more' if found > entries else found}")
        matrix = scipy.io.mmread(io.BytesIO(head + "".join(tidied).encode()), spmatrix=False)
    if not sparse:
        return text.file.holding(matrix)
    if symmetry == "general" and (matrix.row[:-1] <= matrix.row[1:]).all():  # Nothing need move.
        pointers = matrix.row.searchsorted(np.arange(m + 1, dtype=matrix.row.dtype))
        pointers = pointers.astype(matrix.col.dtype) if entries < 2**31 else pointers
        matrix = scipy.sparse.csr_array((matrix.data, matrix.col, pointers), (m, n))
        matrix.sum_duplicates()
    summed = matrix.tocsr()
    if symmetry != "general" and summed.nnz < matrix.nnz:
        pairs = set(zip(matrix.row[:entries].tolist(), matrix.col[:entries].tolist(), strict=True))
        if any(row != col and (col, row) in pairs for row, col in pairs):
            raise InputError(
                f"{name} claims to be {symmetry}, but lists entries together with their "
                f"mirror images. Change '{symmetry}' to 'general' in its first line."
            )
    return text.file.holding(summed)


def _miscounted(name: str, entries: int, finding: str) -> InputError:
    return InputError(
        f"{name} is truncated or its header is wrong: it claims {entries} entries, "
        f"but {finding}. Copy or write it again."
    )


class _PlainLines(io.BufferedIOBase):
    """Counts the words that SciPy reads, and ends early at any that it might misread."""

    def __init__(self, head: bytes, blocks: Iterator[bytes], values: int) -> None:
        self._head, self._blocks, self._values, self.words = [head], blocks, values, 0

    def read(self, size: int | None = -1) -> bytes:
        if self._head or not (block := next(self._blocks, None)):
            return self._head.pop() if self._head else b""
        block += b"" if block.endswith(b"\n") else b"\n"
        if (words := plain_words(block, self._values)) is None:
            self.words, self._blocks = -1, iter(())
            return b""
        self.words += words
        return block


def _tidied(name: str, lines: Iterable[tuple[int, str]], bounds: Any, values: int) -> Iterator[str]:
    """Yield the entries as SciPy reads them rightly, or name the first line that is none."""
    for number, line in lines:
        if not (words := line.partition("%")[0].translate(_PLAIN).split()):
            continue
        with suppress(ValueError):
            places = list(zip(map(float, words), bounds, strict=False))
            rest = [word.lstrip("+") for word in words[len(bounds) :] if float(word) is not None]
            inside = all(place.is_integer() and 1 <= place <= most for place, most in places)
            if inside and len(words) == len(bounds) + values and "".join(words).isascii():
                yield " ".join([*(str(int(place)) for place, _ in places), *rest]) + "\n"
                continue
        parts = [
            f"a {side} from 1 to {most}"
            for side, most in zip(("row", "column"), bounds, strict=False)
        ]
        raise InputError(
            f"Line {number} of {name} reads {line[:70]!r}. It should hold "
            f"{', then '.join(parts + _VALUES[values])}. Correct it, or copy the file again if it "
            "is truncated."
        )
