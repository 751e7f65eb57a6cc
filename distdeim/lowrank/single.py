"""Y = A Ω and Yᵀ A in single precision, with the same rounding errors on any chunking.

The rows are multiplied in *bundles* that begin at multiples of a fixed height, wherever the slabs
and parts do. Bundles are summed in double precision. The pieces of one that a slab's edge cuts go
up the tree until they meet.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from distdeim.arrays import Array, aligned_empty, random_rows, squares
from distdeim.engine.threads import stop_if_cancelled
from distdeim.lowrank.subspace import Triplets
from distdeim.lowrank.tsqr import threads_for
from distdeim.matrix.chunked import Matrix, as_stored, lean
from distdeim.slabs import require_finite

_ROUNDING = float(np.finfo(np.float32).eps)
#: Yᵀ A squares the spectrum. A bundle whose Y spans more than this gets that product in double.
_MOST_SPREAD = 200.0
#: Y's own rounding hides what is smaller than this share of A's norm.
_FAINTEST = 2e-5
#: The share of σ_k by which rounding may move QᵀA.
_MOST_DOUBT = 0.02


class _Piece(NamedTuple):
    start: int
    rows: Array
    sketch: Array


@dataclass
class Sums:
    """YᵀY and YᵀA over whole bundles, and the pieces of others."""

    gram: Array
    product: Array
    #: The variance of the rounding errors in ``product``, summed along one of its rows.
    noise: float = 0.0
    bundles: int = 0
    in_double: int = 0
    pieces: list[_Piece] = field(default_factory=list)

    def add(self, rows: Array, sketch: Array) -> None:
        """Add a bundle."""
        precise = sketch.astype(np.float64)
        gram, seen = precise.T @ precise, min(len(rows) // 2, sketch.shape[1])
        size = float(gram.diagonal().mean())
        self.gram += gram
        self.bundles += 1
        factor, failed = lapack.dpotrf(gram[:seen, :seen])
        if not failed and 1e-20 < size < min((_MOST_SPREAD * factor[-1, -1]) ** 2, 1e20):
            self.product += sketch.T @ rows
            self.noise += (2 * _ROUNDING * size) ** 2
        elif size:
            self.product += precise.T @ rows.astype(np.float64)
            self.in_double += bool(sketch[-1].any())  # Not if it is merely short.

    def triplets(self, k: int) -> Triplets | None:
        """Return the first k, or None if they do not stand clear of the rounding errors."""
        size = float(self.gram.diagonal().mean())
        if not 1e-50 < size < 1e60:
            return None
        values, vectors = np.linalg.eigh(self.gram)
        kept = values > 1e-13 * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        with threads_for(self.product):
            image = whitening.T @ self.product
            gram = image @ image.T  # In double, squaring costs less than single precision has.
        values, vectors = np.linalg.eigh(gram)
        values, left = np.sqrt(np.maximum(values[::-1], 0)), vectors[:, : -k - 1 : -1].copy()
        doubt = math.sqrt(self.noise * squares(whitening).sum())
        least = max(_FAINTEST * math.sqrt(3 * size), doubt / _MOST_DOUBT)  # Ω has variance 1/3.
        if len(values) < k or values[k - 1] < least:
            return None
        with threads_for(image):
            return Triplets(whitening @ left, values, ((left / values[:k]).T @ image).T, 1.0)


def _padded(pieces: Iterable[tuple[int, Array]], bundle: Array) -> Array:
    """Fill a bundle with the rows that start at these places, and with zeros elsewhere."""
    end = 0
    for start, rows in pieces:
        first = start % len(bundle)
        bundle[end:first], end = 0, first + len(rows)
        bundle[first:end] = rows
    bundle[end:] = 0
    return bundle


def _is_whole(low: int, high: int, height: int, total: int) -> bool:
    return low % height == 0 and high == min(low + height, total)


@lean
@as_stored
def iterate(slab: Array, start: int, seed: int, height: int, total: int, *, out: Array) -> Sums:
    """The step that fills its rows of Y."""
    cols, width, stop = slab.shape[1], out.shape[1], start + len(slab)
    directions = random_rows(np.arange(cols), width, seed, np.float32)
    sums = Sums(np.zeros((width, width)), np.zeros((width, cols)))
    rows, sketch = (aligned_empty((height, n), np.float32, "C") for n in (cols, width))
    for top in range(start - start % height, stop, height):
        stop_if_cancelled()
        low, high = max(top, start), min(top + height, stop)
        given, own = slab[low - start : high - start], slice(low - top, high - top)
        with np.errstate(all="ignore"):
            np.matmul(_padded([(low, given)], rows), directions, out=sketch)
            out[low - start : high - start] = sketch[own]
            if _is_whole(low, high, height, total):
                sums.add(rows, sketch)
            else:
                sums.pieces.append(_Piece(low, rows[own].copy(), sketch[own].copy()))
        if not np.isfinite(sketch[:, 0]).all():  # Ω has no zero, so any column would show it.
            require_finite(given)  # If it is finite, it is only too large for single precision.
    return sums


def _merge(height: int, total: int, parts: list[Sums]) -> Sums:
    first, *others = ([*vars(part).values()] for part in parts)
    with np.errstate(all="ignore"):
        sums = Sums(*(sum(rest, start) for start, *rest in zip(first, *others, strict=True)))
        waiting, sums.pieces = sums.pieces, []
        for _, group in groupby(waiting, lambda piece: piece.start // height):
            pieces = list(group)
            low, high = pieces[0].start, pieces[-1].start + len(pieces[-1].rows)
            if not _is_whole(low, high, height, total):
                sums.pieces += pieces
                continue
            starts, *sides = zip(*pieces, strict=True)
            empty = (aligned_empty((height, side[0].shape[1]), np.float32, "C") for side in sides)
            sums.add(*map(_padded, (zip(starts, side, strict=True) for side in sides), empty))
    return sums


def sketch_in_single(
    matrix: Matrix, width: int, seed: int, height: int, stage: str
) -> tuple[Matrix, Sums]:
    """Return Y, and the sums over all of a real dense matrix."""
    sizes = height, matrix.shape[0]
    return matrix.map(
        iterate,
        seed,
        *sizes,
        cols=width,
        dtype=np.float32,
        order="C",
        merge=partial(_merge, *sizes),
        fan_in=2,
        stage=stage,
    )
