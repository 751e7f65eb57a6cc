"""The CUR factors of a matrix that is cut along both sides: a pass for C, and one for R and CᴴA."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank import tiles
from distdeim.lowrank.tiles import Operand
from distdeim.matrix.chunked import Matrix, copy_rows
from distdeim.matrix.scaling import Scaling, unscaled
from distdeim.matrix.strips import copy_columns, tiles_of
from distdeim.matrix.tasks import chained, fieldwise, hypot
from distdeim.skeleton.core import Core, stays_sparse
from distdeim.slabs import double, frobenius, stack, within


def _columns(
    slab: Slab,
    start: int,
    rows: Indices,
    cols: Indices,
    V: Operand | None,
    sparse: bool,
    scaling: Scaling,
    *,
    out: Array,
) -> tuple[float, Array, list[Slab]]:
    """Fill C. Return the norm, these rows times V, and C again if it is sparse."""
    here, norm = within(rows, start, len(out)), 0.0
    product = np.zeros((len(here), V.stored.shape[1] if V else 0), double(out.dtype))
    for window, tile in tiles_of(slab):
        copy_columns(tile, window, cols, out)
        tile = scaling(tile, slice(start, start + len(out)), window)
        norm = math.hypot(norm, frobenius(tile))
        if V and len(here):
            V.add_product(tile[here, :], window, product)
        del tile  # Before the next is read.
    return norm, product, [slab[:, cols]] if sparse else []


def _rows(
    slab: Slab,
    start: int,
    rows: Indices,
    basis: Operand,
    sparse: bool,
    scaling: Scaling,
    *,
    out: Array,
) -> list[Slab]:
    """Fill Rᵀ, and beside it (QᴴA)ᵀ, from the transpose. Return Rᵀ again if it is sparse."""
    out[...] = 0
    for window, tile in tiles_of(slab):
        copy_columns(tile, window, rows, out)
        tile = scaling(tile, slice(start, start + len(out)), window)
        basis.add_product(tile, window, out[:, len(rows) :])
        del tile
    return [slab[:, rows]] if sparse else []


def _scaled(columns: Matrix, scaling: Scaling, cols: Indices) -> Matrix:
    """Return some columns in the user's units as the scaled matrix has them."""
    return columns.then(replace(scaling, cols=scaling.cols.among(cols))) if scaling else columns


@dataclass(frozen=True)
class ProjectedTiles:
    """What the first pass gives."""

    across: Matrix
    #: Those of the matrix as it is scaled.
    dense_columns: Matrix
    C: Matrix | Slab
    norm: float
    #: The listed rows times V.
    image: Array

    def core(self, rows: Indices) -> Core:
        """Make the second pass."""
        across, k, sparse = self.across, len(rows), stays_sparse(self.across)
        left = tiles.conjugate_basis(self.dense_columns)
        assert left is not None
        plain, scaling = unscaled(across)
        arguments = rows, Operand.of(left[0], across), sparse, scaling
        options: dict[str, Any] = {"order": "C", "spill": True, "stage": "Computing the core"}
        both, pieces = plain.map(
            _rows, *arguments, cols=k + left[0].shape[1], merge=chained, **options
        )
        right = tiles.conjugate_basis(_scaled(both.leading(k), scaling, rows))
        assert right is not None
        projected = both.reduce(tiles.inner_product, beside=right[0], merge=sum, fan_in=2)[k:]
        coefficients = left[1] @ projected
        weights = coefficients.conj().T
        product = right[0].map(tiles.conjugate_product, weights, cols=k, spill=True)[0]
        error = math.sqrt(max(1 - (frobenius(projected) / self.norm) ** 2, 0))
        R = replace(both.leading(k), dtype=across.dtype)
        R = stack(pieces).T.tocsr().astype(across.dtype) if sparse else R
        return Core(
            self.C, coefficients @ right[1].T, R, product, error, dense_rows=both.leading(k)
        )


def project_tiles(
    matrix: Matrix, across: Matrix, listed: Indices, cols: Indices, V: Matrix
) -> ProjectedTiles:
    """Make the first pass. The rows are listed in ascending order."""
    factor = tiles.published(V, copy_rows, cols=V.shape[1]) if V.shape[1] else None
    sparse, (plain, scaling) = stays_sparse(matrix), unscaled(matrix)
    columns, (norm, image, pieces) = plain.map(
        _columns,
        *(listed, cols, factor and Operand.of(factor, matrix), sparse, scaling),
        cols=len(cols),
        dtype=matrix.dtype,
        spill=True,
        merge=fieldwise(hypot, np.concatenate, chained),
        stage="Fetching the columns",
    )
    C = stack(pieces).astype(matrix.dtype) if sparse else columns
    return ProjectedTiles(across, _scaled(columns, scaling, cols), C, norm, image)
