"""Counts, means and squared deviations of the known values, and how those of pieces merge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, squared_norms, squares
from distdeim.matrix.operators import blocks
from distdeim.matrix.strips import Strip
from distdeim.slabs import Implicit, Shifted, dense, is_operator


class Moments(NamedTuple):
    known: Array
    means: Array
    #: The sums of squared deviations from the means.
    deviations: Array


def merged(parts: list[Moments]) -> Moments:
    """Return the moments of all values, given those of some pieces."""
    known = np.sum([part.known for part in parts], axis=0)
    means = sum(part.known / np.maximum(known, 1) * part.means for part in parts)
    deviations = sum(part.deviations + part.known * squares(part.means - means) for part in parts)
    return Moments(known, np.asarray(means), np.asarray(deviations))


def moments(slab: Slab, axis: int) -> Moments:
    """Return those of each column of a slab for axis 0, and of each row for axis 1."""
    if not (isinstance(slab, Strip) or is_operator(slab)):
        with np.errstate(over="ignore", invalid="ignore"):
            return _of_rows(slab if axis else slab.T)
    tiles = (
        slab.tiles()
        if isinstance(slab, Strip)
        else ((x, slab[:, x]) for x in blocks(slab.shape[1]))
    )
    found: list[Moments] = []
    for _, tile in tiles:
        found.append(moments(dense(tile), axis))
        found = [merged(found)] if axis else found
    return Moments(*map(np.concatenate, zip(*found, strict=True)))


def _of_rows(slab: Slab) -> Moments:
    rows, cols = slab.shape
    known = np.full(rows, cols)
    if isinstance(slab, np.ndarray):
        gaps = np.isnan(slab)
        known -= gaps.sum(axis=1)
        values = np.where(gaps, 0, slab)
        means = values.sum(axis=1) / np.maximum(known, 1)
        values -= means[:, None]
        values[gaps] = 0
        return Moments(known, means, squared_norms(values))
    if isinstance(slab, Implicit):
        assert isinstance(slab, Shifted)
        own, shift = _of_rows(slab.sparse), slab.right - slab.right.mean()
        cross = (slab.left.conj() * (slab.sparse @ shift.conj())).real
        whole = own.deviations + squares(slab.left) * squares(shift).sum()
        deviations = np.where(whole - 2 * cross > 1e-14 * whole, whole - 2 * cross, 0)
        return Moments(known, own.means - slab.left * slab.right.mean(), deviations)
    stored = slab.tocoo()
    means = np.asarray(slab.sum(axis=1)) / cols
    deviations = np.bincount(stored.row, squares(stored.data - means[stored.row]), rows)
    zeros = cols - np.bincount(stored.row, minlength=rows)
    return Moments(known, means, deviations + zeros * squares(means))
