"""How far each row of filled snapshots may be from the truth.

Filled values follow the modes exactly, so a row that was hardly observed looks free of noise, and
is easy both to read and to rebuild. One pass over the unfilled snapshots corrects that. Each row's
known values are regressed on the leading right singular vectors, with a Gaussian prior, and the
posterior gives the squared error to expect in its gaps. Placement, validation and the estimate all
take that error for noise of the row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Vector, squared_norms
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.vectors import entries

#: The entries of the largest temporary array, unless a single row needs more.
_BLOCK_ENTRIES = 2**18
#: With n known values, a row's variance has a finite expectation only for n above this.
_FEWEST_KNOWN = 3


@dataclass(frozen=True)
class RowModel:
    """A row, less its mean and over its scale, is ``regressors @ c`` plus noise, for c ~ N(0, I).

    Attributes
    ----------
    regressors : ndarray of shape (snapshots, 1 + modes)
        A constant, which stands for the error of the mean, and the modes in time.
    present : ndarray of bool, of shape (snapshots,)
        The snapshots that have any data.
    noise : float
        The variance of the noise in an average row.
    to_coefficients : float
        The factor that turns a scaled row of U into c.
    mean, scale : vector or None
        What was subtracted from each row, and what it was divided by.
    unit : float
        A further divisor of all values, which keeps their squares in range.
    """

    regressors: Array
    present: Array
    noise: float
    to_coefficients: float
    mean: Vector | None
    scale: Vector | None
    unit: float

    def squared_errors(self, anomalies: Array, coefficients: Array) -> Array:
        """Return each row's expected sum of squared errors in its gaps, which hold NaN.

        ``coefficients`` are those of the rows as they were filled.
        """
        regressors, known = self.regressors, ~np.isnan(anomalies)
        gaps, counts, values = self.present & ~known, known.sum(axis=1), np.nan_to_num(anomalies)
        known_gram = (regressors.conj().T * known[:, None, :]) @ regressors
        gap_gram = regressors.conj().T @ regressors - known_gram
        # The relative term keeps a row with few values solvable when there is no noise.
        ridge = self.noise + 1e-13 * np.einsum("nii->ni", known_gram).real
        system = known_gram + ridge[:, :, None] * np.eye(ridge.shape[1])
        # An explicit inverse would leave rounding errors in the residuals that pass for noise.
        right = np.concatenate([(values @ regressors.conj())[..., None], gap_gram], axis=2)
        solved = np.linalg.solve(system, right)
        fitted = solved[..., 0]

        # Rows differ in size, so each has its own factor on the prior and the noise.
        residuals = np.where(known, values - fitted @ regressors.T, 0)
        misfit = squared_norms(residuals) / self.noise + squared_norms(fitted)
        sizes = misfit / np.maximum(counts - _FEWEST_KNOWN, 1)
        sizes = np.where(counts > _FEWEST_KNOWN, sizes, np.maximum(sizes, 1))
        uncertain = np.einsum("nii->n", solved[..., 1:]).real.clip(0) + gaps.sum(axis=1)
        disagreement = np.where(gaps, (fitted - coefficients) @ regressors.T, 0)
        return np.asarray(sizes * self.noise * uncertain + squared_norms(disagreement))


def _of_slab(slab: Array, U: Array, start: int, model: RowModel, *, out: Array) -> int:
    """Write each row's error variance and its number of known values. Return the number of gaps."""
    snapshots = int(model.present.sum())
    counts = slab.shape[1] - np.isnan(slab).sum(axis=1)
    filled = np.flatnonzero((counts > 0) & (counts < snapshots))
    span = slice(start, start + len(slab))
    means = np.zeros(len(slab)) if model.mean is None else entries(model.mean, span)
    scales = np.ones(len(slab)) if model.scale is None else entries(model.scale, span)
    height = max(1, min(_BLOCK_ENTRIES, slab.size) // model.regressors.size)
    out[:, 0], out[:, 1] = 0, counts
    for low in range(0, len(filled), height):
        rows = filled[low : low + height]
        anomalies = (slab[rows] - means[rows, None]) / scales[rows, None] / model.unit
        in_modes = U[rows, : model.regressors.shape[1] - 1] / scales[rows, None]
        coefficients = np.pad(in_modes * model.to_coefficients, ((0, 0), (1, 0)))
        out[rows, 0] = model.squared_errors(anomalies, coefficients) / snapshots
    return int((snapshots - counts[filled]).sum())


def fill_variances(snapshots: Matrix, U: Matrix, model: RowModel) -> tuple[Array, Array, int]:
    """Return the variance of the error that filling leaves in each row, in one pass.

    Parameters
    ----------
    snapshots : Matrix
        The input with its gaps, cut along its rows.
    U : Matrix
        The left singular vectors of the filled input, cut alike.
    model : RowModel
        The model of a row.

    Returns
    -------
    variances : ndarray of shape (rows,)
        In the units of the model. It is zero for a row without gaps, or without data.
    known : ndarray of shape (rows,)
        How many values each row has.
    gaps : int
        How many gaps the pass has met.
    """
    found, gaps = replace(snapshots, unchecked=False).map(
        _of_slab, model, cols=2, dtype=float, beside=U, merge=sum, stage="Judging the fill"
    )
    variances, known = np.array(found.gather().T)
    return variances, known, gaps
