"""Rows that the pass for the core keeps as it goes by, so that R needs no pass of its own.

After one pass U is rough, and A V Σ⁻¹ is better. Its rows need only those rows of A, so the method
picks again among a shortlist: its first picks, the largest rows, and an even sample.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, squared_norms
from distdeim.matrix.chunked import Matrix
from distdeim.selection.constraints import Constraints
from distdeim.slabs import within

#: For each row to be picked, this many are listed for their size, and one as a sample.
_LARGE = 2


def _best(count: int, indices: Indices, scores: Array) -> tuple[Indices, Array]:
    """Keep the highest scores in their order, and of equal ones the first."""
    if len(scores) > count:
        near = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
        kept = np.sort(near[np.argsort(-scores[near], kind="stable")[:count]])
        return indices[kept], scores[kept]
    return indices, scores


def _largest(
    slab: Array, start: int, scales: Array, exclude: Indices, count: int
) -> tuple[Indices, Array]:
    # Rounded, so that equal rows tie on any chunking.
    scores = squared_norms(slab * scales).astype(np.float32)
    scores[within(exclude, start, len(scores))] = -1
    return _best(count, np.arange(start, start + len(scores)), scores)


def _merge(count: int, parts: list[tuple[Indices, Array]]) -> tuple[Indices, Array]:
    return _best(count, *map(np.concatenate, zip(*parts, strict=True)))


def shortlist(U: Matrix, values: Array, picks: Indices, exclude: Indices) -> Indices:
    """Return the rows to keep, in ascending order."""
    (total, k), count = U.shape, _LARGE * len(picks)
    scales, merge = values[:k] / values[0], partial(_merge, count)
    large = U.reduce(_largest, scales, exclude, count, merge=merge)[0]
    ranks = (2 * np.arange(k) + 1) * (total - len(exclude)) // (2 * k)
    sample = ranks + np.searchsorted(exclude - np.arange(len(exclude)), ranks, side="right")
    listed = np.unique(np.concatenate([picks, large, sample]))
    return listed[~np.isin(listed, exclude)]


def among(listed: Indices, constraints: Constraints) -> Constraints:
    """Return the constraints on positions in the shortlist."""
    included = np.searchsorted(listed, constraints.include)
    return replace(constraints, include=included, exclude=NO_ROWS)
