"""Counts, means and deviations of the known values, and how those of pieces merge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, squares
from distdeim.matrix.strips import Strip
from distdeim.slabs import Shifted, column_blocks, dense, is_operator, row_norms


class Moments(NamedTuple):
    """The first two moments of each row, or of each column."""

    known: Array
    means: Array
    #: The norms of the deviations from the means. Their squares could leave the range of floats.
    norms: Array


def merged(parts: list[Moments]) -> Moments:
    """Return the moments of all values, given those of some pieces."""
    known = np.sum([part.known for part in parts], axis=0)
    shares = [(part.known / np.maximum(known, 1), part.means) for part in parts]
    means = sum(share * own for share, own in shares)
    means = means + sum(share * (own - means) for share, own in shares)  # Its rounding error.
    norms = np.zeros(len(known))
    for part in parts:
        between = np.sqrt(part.known) * np.abs(part.means - means)
        norms = np.hypot(norms, np.hypot(part.norms, between))
    return Moments(known, np.asarray(means), norms)


def moments(slab: Slab, axis: int) -> Moments:
    """Return those of each column of a slab for axis 0, and of each row for axis 1."""
    if not (isinstance(slab, Strip) or is_operator(slab)):
        with np.errstate(over="ignore", invalid="ignore"):
            return _of_rows(slab if axis else slab.T)
    tiles = (
        slab.tiles()
        if isinstance(slab, Strip)
        else ((x, slab[:, x]) for x in column_blocks(slab.shape[1]))
    )
    found: list[Moments] = []
    for _, tile in tiles:
        found.append(moments(dense(tile), axis))
        found = [merged(found)] if axis else found
    return Moments(*map(np.concatenate, zip(*found, strict=True)))


def _of_rows(slab: Slab) -> Moments:
    if isinstance(slab, np.ndarray):
        return _of_dense_rows(slab)
    return _of_shifted_rows(slab) if isinstance(slab, Shifted) else _of_sparse_rows(slab)


def _of_dense_rows(slab: Array) -> Moments:
    gaps = np.isnan(slab)
    known = slab.shape[1] - gaps.sum(axis=1)
    values = np.where(gaps, 0, slab)
    means = values.sum(axis=1) / np.maximum(known, 1)
    values -= means[:, None]
    values[gaps] = 0
    norms = row_norms(values)
    # The rounding error of a long sum must not give a constant row a spread.
    if len(flat := np.flatnonzero(norms < 1e-10 * np.sqrt(known) * np.abs(means))):
        corrections = values[flat].sum(axis=1) / known[flat]
        means[flat] += corrections
        norms[flat] = row_norms(np.where(gaps[flat], 0, values[flat] - corrections[:, None]))
    return Moments(known, means, norms)


def _of_shifted_rows(shifted: Shifted) -> Moments:
    slab, unit = shifted.normalized()
    own, shift = _of_sparse_rows(slab.sparse), slab.right - slab.right.mean()
    cross = (slab.left.conj() * (slab.sparse @ shift.conj())).real
    whole = squares(own.norms) + squares(slab.left) * squares(shift).sum()
    deviations = np.where(whole - 2 * cross > 1e-14 * whole, whole - 2 * cross, 0)
    means = own.means - slab.left * slab.right.mean()
    return Moments(own.known, unit * means, unit * np.sqrt(deviations))


def _of_sparse_rows(slab: Slab) -> Moments:
    (rows, cols), stored = slab.shape, slab.tocoo()
    means = np.asarray(slab.sum(axis=1)) / cols
    zeros, sizes = cols - np.bincount(stored.row, minlength=rows), np.abs(stored.data)
    # The rounding error of a long sum must not give a constant row a spread.
    if not zeros.all():
        stored_less_means = (stored.data - means[stored.row], (stored.row, stored.col))
        corrections = type(stored)(stored_less_means, slab.shape) @ np.full(cols, 1 / cols)
        means = np.where(zeros == 0, means + corrections, means)
    # Each row is measured in the mean size of its entries, so that no square leaves the range.
    units = np.maximum(np.bincount(stored.row, sizes, rows) / cols, np.finfo(float).tiny)
    deviations = (stored.data - means[stored.row]) / units[stored.row]
    total = np.bincount(stored.row, squares(deviations), rows) + zeros * squares(means / units)
    return Moments(np.full(rows, cols), means, units * np.sqrt(total))
