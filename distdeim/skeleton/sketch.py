"""One pass that gives QᴴA, as ``tsqr`` does, and how much of each column Q misses."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, Slab, squares
from distdeim.lowrank.tsqr import Projection, merge_projections, thin_qr
from distdeim.matrix.chunked import Matrix
from distdeim.slabs import Shifted, along, residual_tiles, row_squares, scaled, unit_for


class Sketch(NamedTuple):
    projection: Projection
    #: The squared norm of each column of A − Q QᴴA.
    tails: Array


def column_squares(slab: Slab) -> Array:
    """Return the squared norm of each column."""
    return row_squares(slab.T)


def sketch_slab(slab: Slab, columns: Array, precise: bool) -> Sketch:
    """Return the sketch of one slab of A, given its rows of Y.

    Tails are differences of squares, with errors of 1e-16 of a column's, unless ``precise``.
    That costs a dense product, also if the slab is sparse.
    """
    basis, triangle = thin_qr(columns)
    image = along(basis, slab)
    if precise:
        tails = sum(map(column_squares, residual_tiles(slab, basis, image)))
    else:
        tails = column_squares(slab) - column_squares(image)
    return Sketch(Projection(triangle, image), np.asarray(tails))


def merge_sketches(precise: bool, parts: list[Sketch]) -> Sketch:
    """Return the sketch of all the rows that ``parts`` cover."""
    projections = [part.projection for part in parts]
    merged, tails = merge_projections(projections), np.sum([part.tails for part in parts], axis=0)
    if precise:
        basis = np.linalg.qr(np.concatenate([each.triangle for each in projections])).Q
        pieces = np.split(basis, np.cumsum([len(each.triangle) for each in projections[:-1]]))
        for piece, each in zip(pieces, projections, strict=True):
            tails = tails + column_squares(each.image - piece @ merged.image)
    else:
        tails = tails + sum(column_squares(each.image) for each in projections)
        tails = tails - column_squares(merged.image)
    return Sketch(merged, np.asarray(tails))


def _scaled(factor: float, slab: Slab, rows: slice | Indices, cols: slice) -> Slab:
    if not isinstance(slab, Shifted):
        return scaled(slab, np.full(slab.shape[0], factor), None)
    sparse = _scaled(factor, slab.sparse, rows, cols)
    if (slab.left == 1).all():  # Then the other factor of the shift is the one out of range.
        return Shifted(sparse, slab.left, slab.right * factor)
    return Shifted(sparse, slab.left * factor, slab.right)


def in_range(matrix: Matrix, size: float) -> tuple[Matrix, float]:
    """Return a matrix of about this norm times a factor, and the factor.

    It is 1, or else a power of two that keeps squares in range and changes no digit.
    """
    if (factor := 1 / unit_for(size)) == 1:
        return matrix, 1.0
    return matrix.then(partial(_scaled, factor)), factor


def normalised(vectors: Array) -> Array:
    """Return the columns at unit length. Zero ones stay zero."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=0, initial=0), 1e-300)
    return np.asarray(vectors / np.maximum(np.sqrt(squares(vectors).sum(axis=0)), 1))
