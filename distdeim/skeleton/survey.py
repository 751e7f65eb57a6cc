"""The Frobenius errors of many choices of rows and columns, from one pass.

The pass projects A on all the columns that occur. Each choice then lives in that small image.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank.tsqr import Projection, merge_projections, project_slab
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.tasks import fieldwise, hypot
from distdeim.skeleton.core import Projected, on_columns, solve_least_squares
from distdeim.skeleton.norms import frobenius_error
from distdeim.slabs import dense, frobenius

#: Above this relative error, a difference of squared norms has the accuracy ``SLACK``.
TRUSTED, SLACK = 1e-4, 1e-6


class Skeleton(NamedTuple):
    """The rows and columns of a CUR factorization, of the matrix as it is cut."""

    rows: Indices
    cols: Indices

    def leading(self, k: int) -> Skeleton:
        return Skeleton(self.rows[:k], self.cols[:k])


class Survey(NamedTuple):
    #: The relative error of each skeleton.
    errors: Array
    norm: float
    #: QᴴA, for a basis Q of all their columns, and all their rows.
    image: Array
    picked: Array


def union(skeletons: Sequence[Skeleton]) -> Skeleton:
    """Return all rows and all columns, in the order in which they first occur."""
    sides = (np.concatenate(side) for side in zip(*skeletons, strict=True))
    return Skeleton(*(side[np.sort(np.unique(side, return_index=True)[1])] for side in sides))


def _project(slab: Slab, start: int, cols: Indices) -> tuple[Projection, float]:
    return project_slab(slab, dense(slab[:, cols])), frobenius(slab)


def _factors(triangle: Array, among: Indices, wanted: Indices) -> tuple[Array, Array]:
    """Return the QR factors of some columns of a triangle whose columns are named ``among``."""
    k = len(wanted)
    if np.array_equal(among[:k], wanted):
        return np.eye(len(triangle), k), triangle[:k, :k]
    order = np.argsort(among)
    return np.linalg.qr(triangle[:, order[np.searchsorted(among, wanted, sorter=order)]])


def survey(
    matrix: Matrix, skeletons: Sequence[Skeleton], stage: str, known: Projected | None = None
) -> Survey:
    """Measure each skeleton with its best core. Errors below ``TRUSTED`` take a second pass.

    A pass that is ``known`` to have fetched these columns and rows takes the place of the first.
    """
    rows, cols = union(skeletons)
    if known and known.norm:
        (triangle, image), norm, picked = known.projection, known.norm, dense(known.take(rows))
    elif inner := matrix.inner:
        (triangle, image), norm, picked = (
            on_columns(inner, cols),
            inner.norm(),
            dense(matrix.take(rows)),
        )
    else:
        merge = fieldwise(merge_projections, hypot)
        (triangle, image), norm = matrix.reduce(_project, cols, merge=merge, stage=stage, fan_in=2)
        picked = dense(matrix.take(rows))
    row_basis, row_triangle = np.linalg.qr(picked.conj().T)
    small = image @ row_basis / norm

    def fit(skeleton: Skeleton) -> tuple[Array, Array, Array, Array]:
        left, factor = _factors(triangle, cols, skeleton.cols)
        right = _factors(row_triangle, rows, skeleton.rows)[0]
        return left, factor, left.conj().T @ small @ right, right.conj().T

    inside = np.array(
        [
            frobenius(small - left @ core @ right) ** 2
            for left, _, core, right in map(fit, skeletons)
        ]
    )
    outside, best = 1 - frobenius(small) ** 2, int(inside.argmin())
    if outside + inside[best] < TRUSTED**2:
        _, factor, core, right = fit(skeletons[best])
        product = solve_least_squares(factor, core * norm) @ right @ row_basis.conj().T
        outside = frobenius_error(matrix, skeletons[best].cols, product) ** 2 - inside[best]
    return Survey(np.sqrt(np.maximum(outside + inside, 0)), norm, image, picked)
