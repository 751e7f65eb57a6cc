"""Singular vectors from one pass, means included: the first of a default ``cur``'s two.

V is as good as after half a power iteration. U is rougher, and serves to shortlist rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, random_rows
from distdeim.lowrank.rank import numerical_rank
from distdeim.lowrank.single import sketch_in_single
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.subspace import (
    Spectrum,
    Triplets,
    recall_spectrum,
    singular_triplets,
    spectrum_of,
)
from distdeim.lowrank.tsqr import Projection, merge_projections, project_slab
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.matrix.tasks import fieldwise
from distdeim.options import TransformOptions
from distdeim.slabs import NonFiniteError, times, within
from distdeim.transforms import Transformed
from distdeim.transforms.center import Means

_STAGE = "SVD: pass 1 of 1"


class _Sketched(NamedTuple):
    #: Y, from which the weights of the triplets make U.
    sketch: Matrix
    triplets: Triplets
    #: "single", "double", or "mixed" if some rows needed one product in double.
    precision: str


@dataclass(frozen=True)
class _Centring:
    """Centring as a projection of the sketch, for which the means need not be known.

    Rows' means leave with Ω's. Columns' means leave with a first column of ones in Y.
    """

    means: Means
    missing: Missing

    @property
    def ones(self) -> bool:
        return not self.means.axis

    def of_short_side(self, vectors: Array) -> Array:
        """Return vectors with an entry for each column of A, less their means."""
        if self.ones:
            return vectors
        vectors[self.missing.cols] = 0
        vectors -= vectors.sum(axis=0) / self.means.count
        vectors[self.missing.cols] = 0
        return vectors


def _iterate(
    slab: Slab, start: int, seed: int, centring: _Centring | None, *, out: Array
) -> tuple[Projection, Any]:
    ones = int(centring is not None and centring.ones)
    directions = random_rows(np.arange(slab.shape[1]), out.shape[1] - ones, seed)
    with np.errstate(over="ignore", invalid="ignore"):
        times(slab, centring.of_short_side(directions) if centring else directions, out[:, ones:])
    del directions
    if centring and ones:
        out[:, 0] = 1
        out[within(centring.missing.rows, start, len(out)), 0] = 0
    if not np.isfinite(out).all():
        raise NonFiniteError
    return project_slab(slab, out), centring and centring.means.of_slab(slab, start)


def _in_double(matrix: Matrix, solver: Solver, centring: _Centring | None) -> tuple[_Sketched, Any]:
    ones = int(centring is not None and centring.ones)
    sketch, ((triangle, image), sums) = matrix.map(
        _iterate,
        solver.seed,
        centring,
        cols=solver.width + ones,
        order="C" if matrix.sparse else "F",
        merge=fieldwise(merge_projections, centring.means.merge if centring else any),
        fan_in=2,
        stage=_STAGE,
    )
    if centring:
        image = centring.of_short_side(image.T).T
    triplets = singular_triplets(Projection(triangle[ones:, ones:], image[ones:]))
    if ones:
        shift = -triangle[:1, 1:] / triangle[0, 0] @ triplets.weights
        triplets = triplets._replace(weights=np.concatenate([shift, triplets.weights]))
    return _Sketched(sketch, triplets, "double"), sums


def _in_single(matrix: Matrix, k: int, solver: Solver) -> _Sketched | None:
    sketch, sums = sketch_in_single(matrix, solver.width, solver.seed, solver.bundle_rows, _STAGE)
    triplets = sums.triplets(k)
    return triplets and _Sketched(sketch, triplets, "mixed" if sums.in_double else "single")


def decompose_once(
    data: Transformed, transforming: TransformOptions, k: int, solver: Solver, name: str
) -> tuple[Transformed, Spectrum]:
    """Return the matrix with its transforms, and its leading k singular triplets."""
    if done := recall_spectrum(data.matrix, data.checkpoints):
        return data.by(transforming), done
    centring, center = None, transforming.center
    if center and transforming.only_centring:
        centring = _Centring(Means.to_find(data, center), data.missing)
    else:
        data = data.by(transforming)
    matrix = replace(data.matrix, unchecked=False)  # Ω has no zero, so NaN shows in Y.
    found = _in_single(matrix, k, solver) if solver.bundle_rows else None
    if found is None:
        found, sums = _in_double(matrix, solver, centring)
        if centring:
            data = data.knowing(mean=centring.means.finish(sums, data)).by(transforming)
    sketch, triplets, precision = found
    rank = numerical_rank(matrix, triplets.modes(sketch), k, name, data.removed)
    names = solver.name, precision
    return data, spectrum_of(matrix, sketch, triplets, rank, data.checkpoints, *names)
