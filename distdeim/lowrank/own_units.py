"""From the singular vectors of the scaled and weighted matrix to those in the user's units.

Dividing by the factors does that. A row of zero weight is not in the fit, so its row of U is taken
from A V / σ, which costs a pass.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.errors import InputError
from distdeim.lowrank import tiles
from distdeim.lowrank.subspace import Spectrum
from distdeim.matrix.chunked import Matrix, copy_rows
from distdeim.matrix.scaling import Factors, unscaled
from distdeim.matrix.vectors import block_length
from distdeim.slabs import along, times

_STAGE = "Fitting the rows of zero weight"


def _completed(
    vectors: Array, plain: Slab, start: int, factors: Factors, weights: Array, *, out: Array
) -> None:
    rows = slice(start, start + len(out))
    out[...] = factors.undone(vectors, rows)
    if len(faint := factors.faint(rows)):
        out[faint] = times(plain, weights)[faint]


def _image(vectors: Array, plain: Slab, start: int) -> Array:
    return along(vectors, plain)


def _conjugate(slab: Array, *_: Any) -> Array:
    return slab.conj()


def conjugated(matrix: Matrix) -> Matrix:
    return matrix.then(_conjugate) if matrix.dtype.kind == "c" else matrix


def _restored(vectors: Matrix, factors: Factors, plain: Matrix, weights: Array) -> Matrix:
    options: dict[str, Any] = {"cols": vectors.shape[1], "dtype": vectors.dtype, "stage": _STAGE}
    options |= {"beside": plain, "spill": vectors.stored}
    return vectors.map(_completed, factors, weights, **options)[0]


def _times(matrix: Matrix, vectors: Matrix) -> Matrix:
    operand = tiles.published(vectors, copy_rows, cols=vectors.shape[1])
    return tiles.multiplied(matrix, operand, _STAGE)


def _require_in_range(factors: Factors, length: int, matrix: Matrix) -> None:
    """Refuse factors that would make unit vectors overflow their type, or vanish in it."""
    limits = np.finfo(matrix.dtype.name)
    if not factors or limits.bits == 64:
        return
    step, least = block_length(matrix.space.engine.memory), np.inf
    for low in range(0, length, step):
        span = slice(low, min(low + step, length))
        least = np.delete(np.asarray(factors.at(span)), factors.faint(span)).min(initial=least)
    if not 1 / float(limits.max) < least < 1e-4 / float(limits.tiny):
        raise InputError(
            f"With these scales and weights the modes reach about {1 / least:.0e}, which "
            f"{limits.dtype} cannot hold. Change the units, or pass double precision."
        )


def in_own_units(spectrum: Spectrum, matrix: Matrix, across: Matrix | None) -> tuple[Matrix, Any]:
    """Return U and V of the matrix as it is cut. ``across`` is its transpose, if it is in tiles."""
    (plain, scaling), U, V = unscaled(matrix), spectrum.U, spectrum.V
    rows, cols, inverse = scaling.rows, scaling.cols, np.diag(1 / spectrum.s[: spectrum.rank])
    for factors, length in zip((rows, cols), matrix.shape, strict=True):
        _require_in_range(factors, length, matrix)
    tall = rows.on(U, Factors.undone)
    if isinstance(V, Matrix):
        assert across is not None
        short = cols.on(V, Factors.undone)
        if rows.faint_limit is not None:
            tall = _restored(U, rows, _times(plain, cols.on(V)), inverse)
        if cols.faint_limit is not None:
            image = _times(unscaled(across)[0], conjugated(rows.on(U)))
            short = _restored(V, cols, conjugated(image), inverse)
        return tall, short
    found = cols.undone(V).astype(V.dtype, copy=False)
    if rows.faint_limit is not None:
        tall = _restored(U, rows, plain, cols.applied(V) @ inverse)
    if len(faint := cols.faint(slice(None))):
        sums = rows.on(U).reduce(_image, beside=plain, merge=sum, fan_in=2, stage=_STAGE)
        found[faint] = sums[:, faint].conj().T @ inverse
    return tall, found
