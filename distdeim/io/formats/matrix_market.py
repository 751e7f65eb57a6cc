"""Matrix Market files, through ``scipy.io.mmread``.

``mmread`` allocates whatever the header claims, and ignores the rest of a line after a number, so
that it reads "1,5" as 1. It is therefore given only a checked header and checked lines.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import scipy.io
import scipy.sparse

from distdeim.errors import InputError
from distdeim.io import limits
from distdeim.io.formats.text import TextFile
from distdeim.io.limits import Shape, check_array
from distdeim.io.reader_interface import RawInput
from distdeim.kernels.words import plain_words

_BANNER = re.compile(
    r"%*\s*matrixmarket\s+matrix\s+(coordinate|array(?!\s+pattern))\s+(pattern|real|double|"
    r"(?:unsigned-)?integer|complex)\s+(general|symmetric|skew-symmetric|hermitian)\b"
)
_BLOCK_BYTES = 2**18
#: The number of words in one value of each field, and how messages describe that many.
_FIELD_WORDS = {"pattern": 0, "real": 1, "complex": 2}
_VALUES = [[], ["a number with a decimal point"], ["a real and an imaginary part"]]
#: Fortran's exponents, typographic minus signs and spaces, and DOS's end-of-file mark.
_PLAIN = str.maketrans("Dd\u2212\xa0\u202f\x1a_", "Ee-   !")


def matrix_market_input(text: TextFile) -> RawInput:
    name = text.file.name
    lines = ((number, line.strip()) for number, line in enumerate(text.lines(), 1))
    banner = next((line for _, line in lines if line), "")
    if not (match := _BANNER.match(banner.lower())):
        raise InputError(
            f"{name} begins with {banner[:70]!r}, which is not the banner of a Matrix Market "
            "matrix. It should read like '%%MatrixMarket matrix coordinate real general'."
        )
    storage, field, symmetry = match.groups()
    sparse = storage == "coordinate"
    field = field if field in _FIELD_WORDS else "real"
    start, line = next(((n, line) for n, line in lines if line and line[0] != "%"), (0, ""))
    sizes = line.partition("%")[0].split()
    if len(sizes) != (3 if sparse else 2) or not all(map(str.isdecimal, sizes)):
        raise InputError(
            f"{name} has {line[:70]!r} where its size belongs. It should give the numbers of "
            f"{'rows, columns and entries' if sparse else 'rows and columns'}."
        )
    m, n = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and m != n:
        raise InputError(f"{name} claims to be {symmetry}, but is {m} x {n}. Correct its header.")
    dense_entries = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}
    entries = int(sizes[2]) if sparse else dense_entries.get(symmetry, m * (m + 1) // 2)
    bounds = (m, n) if sparse else ()
    values = _FIELD_WORDS[field]
    check_array(name, (m, n), np.dtype(float))
    limits.check_sparse_shape(name, (m, n), entries)
    words = entries * (len(bounds) + values)
    if 2 * words > (most := text.file.size() * (limits.MAX_DEFLATE if text.codec else 1)):
        raise _miscounted(name, entries, f"is large enough for only {most * entries // words // 2}")
    limits.check_fits(name, 32 * words, "Save it as a sparse .npz on a larger machine.")

    head = f"%%MatrixMarket matrix {storage} {field} {symmetry}\n{' '.join(sizes)}\n".encode()
    plain = _PlainLines(head, text.blocks(_BLOCK_BYTES, slice(start, None)), values)
    matrix = None
    with suppress(ValueError, OverflowError):
        matrix = scipy.io.mmread(plain, spmatrix=False)
    if matrix is None or plain.words != words:
        normalized = list(_normalized_lines(name, lines, bounds, values))
        if (found := len(normalized)) != entries:
            raise _miscounted(name, entries, f"holds {'more' if found > entries else found}")
        matrix = scipy.io.mmread(io.BytesIO(head + "".join(normalized).encode()), spmatrix=False)
    return text.file.holding(_to_csr(matrix, symmetry, entries, name) if sparse else matrix)


def _to_csr(matrix: scipy.sparse.coo_array, symmetry: str, entries: int, name: str) -> object:
    """Sum the duplicates. The first ``entries`` are the file's own, and the rest their mirrors."""
    # If the entries are sorted by row, CSR can share their arrays.
    if symmetry == "general" and (matrix.row[:-1] <= matrix.row[1:]).all():
        pointers = matrix.row.searchsorted(np.arange(matrix.shape[0] + 1, dtype=matrix.row.dtype))
        pointers = pointers.astype(matrix.col.dtype) if entries < 2**31 else pointers
        matrix = scipy.sparse.csr_array((matrix.data, matrix.col, pointers), matrix.shape)
        matrix.sum_duplicates()
    summed = matrix.tocsr()
    if symmetry != "general" and summed.nnz < matrix.nnz:
        pairs = set(zip(matrix.row[:entries].tolist(), matrix.col[:entries].tolist(), strict=True))
        if any(row != col and (col, row) in pairs for row, col in pairs):
            raise InputError(
                f"{name} claims to be {symmetry}, but lists entries together with their "
                f"mirror images. Change '{symmetry}' to 'general' in its first line."
            )
    return summed


def _miscounted(name: str, entries: int, finding: str) -> InputError:
    return limits.truncated_error(name, f"it claims {entries} entries, but {finding}")


class _PlainLines(io.BufferedIOBase):
    """A stream for ``mmread`` that counts its words, and ends before any that might be misread."""

    def __init__(self, head: bytes, blocks: Iterator[bytes], numbers_per_value: int) -> None:
        self._head, self._blocks, self._numbers_per_value = head, blocks, numbers_per_value
        #: The number of words so far, or -1 if the stream ended early.
        self.words = 0

    def read(self, size: int | None = -1) -> bytes:
        """Return the header, and then one whole block for each call, whatever ``size`` is."""
        if head := self._head:
            self._head = b""
            return head
        if self.words < 0 or not (block := next(self._blocks, b"")):
            return b""
        block += b"" if block.endswith(b"\n") else b"\n"
        if (words := plain_words(block, self._numbers_per_value)) is None:
            self.words = -1
            return b""
        self.words += words
        return block


def _normalized_lines(
    name: str, lines: Iterable[tuple[int, str]], bounds: Shape, values: int
) -> Iterator[str]:
    """Yield each entry in a spelling that ``mmread`` reads correctly. Raise at an invalid line."""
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
        parts = [f"a {x} from 1 to {n}" for x, n in zip(("row", "column"), bounds, strict=False)]
        raise InputError(
            f"Line {number} of {name} reads {line[:70]!r}. It should hold "
            f"{', then '.join(parts + _VALUES[values])}. Correct it, or copy the file again if it "
            "is truncated."
        )
