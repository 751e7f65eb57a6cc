"""The Gaussian model of a field: its prior, its posterior, and the gain of one more sensor.

The field is B z, where the modes B are orthonormal and z has the covariance Σ = L Lᴴ. A reading is
an entry of the field plus noise of variance ν. With F = B L, reading the rows f of F lowers the
total variance by the *gain* tr((f fᴴ + ν I)⁻¹ f (FᴴF) fᴴ). An A-optimal design maximises the gain.
A D-optimal design maximises log det(I + f fᴴ / ν) instead, which is how much log det Σ falls.

The rows of some sites are an array of shape (sites, modes), or (sites, rows, modes) for groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Indices, squares

#: The rounding error of some dozens of updates, relative to the values that they started from.
_ROUNDING = 2e-15
#: For groups of up to this many rows, a call of BLAS or LAPACK for each group does not pay.
_SMALL_GROUP = 6
#: A determinant that is this far below the product of its diagonal, in logarithms, is recomputed.
_MOST_CANCELLED = math.log(1e4)


@dataclass(frozen=True)
class Prior:
    """The hyperparameters that turn the snapshots' sample covariance into the prior covariance.

    Attributes
    ----------
    modes
        How many modes are kept.
    noise
        The variance ν of a reading's noise.
    power
        The modes' variances are raised to this power, and scaled back to their sum. Below one, the
        later modes stand in for patterns that the snapshots do not show.
    taper
        A covariance of correlation ρ is multiplied by 1 − taper + taper |ρ|². This damps the weak
        correlations, which few snapshots get wrong. By Schur's product theorem, the result is
        still a covariance.
    """

    modes: int
    noise: float = 0.0
    power: float = 1.0
    taper: float = 0.0

    def variances(self, sample_variances: Array) -> Array:
        """Return the prior variances of the kept modes, given the sample variances of all modes."""
        kept = sample_variances[: self.modes]
        shrunk = kept**self.power
        return shrunk * (kept.sum() / shrunk.sum()) if self.power != 1 and kept.any() else kept

    def tapered(self, cross: Array, row_variances: Array, sensor_variances: Array) -> Array:
        """Apply the taper to the covariances ``cross`` between some rows and the sensors."""
        if not self.taper:
            return cross
        factors = squared_correlations(cross, row_variances, sensor_variances)
        factors *= self.taper
        factors += 1 - self.taper
        return np.asarray(cross * factors)


def squared_correlations(cross: Array, row_variances: Array, sensor_variances: Array) -> Array:
    """Return |ρ|² for the covariances ``cross``. It is zero where a variance is zero."""
    correlations = cross * np.where(row_variances > 0, row_variances, np.inf)[:, None] ** -0.5
    correlations *= np.where(sensor_variances > 0, sensor_variances, np.inf) ** -0.5
    return squares(correlations)


def cross_covariances(rows: Array, sensors: Array, variances: Array) -> tuple[Array, Array]:
    """Return the covariances between some rows of B and the sensors', and each row's variance."""
    rows, sensors = rows[:, : len(variances)], sensors[:, : len(variances)]
    return rows @ (sensors * variances).conj().T, squares(rows) @ variances


def with_noise(covariance: Array, noise: float | Array) -> Array:
    """Add the noise to the sensors' covariance, and enough jitter to outweigh rounding."""
    jitter = 16 * len(covariance) * np.finfo(float).eps * covariance.diagonal().real
    return np.asarray((covariance + covariance.conj().T) / 2 + np.diag(noise + jitter))


def inverse_cholesky(covariance: Array) -> Array:
    """Return the upper triangular T with T Tᴴ = K⁻¹, for the readings' covariance K.

    Tᴴ whitens the readings, and its first p rows whiten the first p readings by themselves.
    """
    deviations = np.sqrt(covariance.diagonal().real)[:, None]
    factor = np.linalg.cholesky(covariance / deviations / deviations.T, upper=True)
    return np.asarray(np.linalg.inv(factor) / deviations)


@dataclass(frozen=True)
class Posterior:
    """The covariance Σ after any number of readings, and their noise variance ν > 0.

    Σ is held as its square root L, whose updates lose half as many digits. If the columns of L are
    orthogonal, the posterior is *diagonalized*, and ``eigenvalues`` holds their squared norms.
    """

    root: Array
    noise: float
    eigenvalues: Array | None = None
    #: Whether the design is D-optimal. Its sites must then be groups.
    by_determinant: bool = False

    @classmethod
    def from_prior(cls, prior: Prior, vectors: Array, sample_variances: Array) -> Posterior:
        """Return the state before any reading, given the eigenpairs of the sample covariance."""
        variances = prior.variances(sample_variances)
        return cls(vectors[:, : prior.modes] * np.sqrt(variances), prior.noise, variances)

    @property
    def trace(self) -> float:
        return float(np.vdot(self.root, self.root).real)

    def gains(self, rows: Array) -> Gains | DeterminantGains:
        """Return the gains of some sites, given their rows of B."""
        return (DeterminantGains if self.by_determinant else Gains).of(rows, self)

    def diagonalized(self) -> Posterior:
        """Return the same Σ, with orthogonal columns in its root."""
        if self.eigenvalues is not None:
            return self
        eigenvalues, rotation = np.linalg.eigh(self.root.conj().T @ self.root)
        return replace(self, root=self.root @ rotation, eigenvalues=eigenvalues.clip(0))

    def after(self, rows: Array) -> tuple[Posterior, Array]:
        """Read some rows of B. Return the posterior, and the update [Q, W] that ``Gains`` needs.

        Σ loses Q Qᴴ, and Σ² gains Q Wᴴ + W Qᴴ. The update of the root is Andrews' (1968).
        A D-optimal design does not need Σ², so its update is Q alone.
        """
        root, deviation = self.root, math.sqrt(self.noise)
        f = rows.reshape(-1, len(root)) @ root
        if len(f) == 1:
            size = math.sqrt(np.vdot(f, f).real + self.noise)
            Q = root @ f.conj().T / size
            new_root = Q * (f / -(size + deviation))
        else:
            noise_root = deviation * np.eye(len(f))
            basis, r_factor = np.linalg.qr(np.vstack([f.conj().T, noise_root]))
            signs = np.sign(r_factor.diagonal().real)
            Q = root @ (basis[: root.shape[1]] * signs)
            new_root = Q @ np.linalg.solve(r_factor.conj().T * signs + noise_root, -f)
        new_root += root
        posterior = Posterior(new_root, self.noise, None, self.by_determinant)
        if self.by_determinant:
            return posterior, Q
        W = Q @ (Q.conj().T @ Q / 2) - root @ (Q.conj().T @ root).conj().T
        return posterior, np.concatenate([Q, W], axis=1)


def rows_times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, with each column of the result contiguous in memory."""
    flat = rows.reshape(-1, rows.shape[-1])
    if matrix.shape[1] == 2:  # This is twice as fast as a matrix product, which packs the rows.
        product = np.array([flat @ column for column in matrix.T.copy()]).T
    else:
        product = (matrix.T @ flat.T).T
    return product.reshape(*rows.shape[:-1], matrix.shape[1])


def _hermitian_products(left: Array, right: Array) -> Array:
    """Return the Hermitian part of left rightᴴ for each site: a number, or a group's matrix."""
    if left.ndim == 2:
        return np.asarray(np.einsum("ij,ij->i", left, right.conj()).real)
    if left.shape[2] <= 4:  # The matrix product would call BLAS once for each site.
        product = np.einsum("ngk,nhk->ngh", left, right.conj())
    else:
        product = left @ right.conj().mT
    return np.asarray(product if left is right else (product + product.conj().mT) / 2)


@dataclass(frozen=True)
class Gains:
    """The terms of each site's gain, which are cheap to update when a sensor is added.

    Attributes
    ----------
    numerators, variances
        f (FᴴF) fᴴ and f fᴴ for each site.
    initial
        Both terms before the first update, which bound the cancellation. None until then.
    """

    numerators: Array
    variances: Array
    noise: float
    initial: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, rows: Array, posterior: Posterior) -> Gains:
        """Compute the terms from the rows of B. A diagonalized posterior halves the work."""
        f = rows_times(rows, posterior.root)
        variances = _hermitian_products(f, f)
        if posterior.eigenvalues is None:
            with_field = rows_times(f, posterior.root.conj().T)
        else:
            with_field = np.multiply(f, np.sqrt(posterior.eigenvalues), out=f)
        return cls(_hermitian_products(with_field, with_field), variances, posterior.noise)

    @property
    def initial_terms(self) -> tuple[Array, Array]:
        return self.initial or (self.numerators, self.variances)

    def after(self, products: Array) -> Gains:
        """Apply an update of ``Posterior.after``, given the sites' rows times that update."""
        half = products.shape[-1] // 2
        with_q, with_w = products[..., :half], products[..., half:]
        numerators = self.numerators + 2 * _hermitian_products(with_q, with_w)
        variances = self.variances - _hermitian_products(with_q, with_q)
        return Gains(numerators, variances, self.noise, self.initial_terms)

    def keeping(self, positions: Indices) -> Gains:
        start = self.initial
        initial = None if start is None else (start[0][positions], start[1][positions])
        return Gains(self.numerators[positions], self.variances[positions], self.noise, initial)

    def values(self) -> tuple[Array, Array | float]:
        """Return the gains, and bounds on the errors that cancellation in the updates has left."""
        numerators, variances = self.initial_terms
        if variances.ndim == 1:
            inverse = 1 / (np.maximum(self.variances, 0) + self.noise)
            gains = np.maximum(self.numerators, 0) * inverse
            if self.initial is None:
                return gains, 0.0
            return gains, _ROUNDING * inverse * (numerators + gains * variances)
        numerators, variances = (np.linalg.diagonal(term).real for term in self.initial_terms)
        noise = self.noise + 50 * _ROUNDING * variances  # The rows of a group may be dependent.
        inverse = _inverses(self.variances + noise[:, :, None] * np.eye(variances.shape[1]))
        gains = np.maximum(np.einsum("ngh,nhg->n", inverse, self.numerators).real, 0)
        if self.initial is None:
            return gains, 0.0
        sizes = numerators + gains[:, None] * variances
        return gains, _ROUNDING * np.einsum("ng,ng->n", np.abs(np.linalg.diagonal(inverse)), sizes)


def _inverses(blocks: Array) -> Array:
    """Invert each block. The usual group is a pair of components, on which LAPACK is slow."""
    if blocks.shape[1] != 2:
        return np.linalg.inv(blocks)
    determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
    adjugates = blocks[:, ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]])
    return np.asarray(adjugates / determinants[:, None, None])


@dataclass(frozen=True)
class DeterminantGains:
    """The gains log det(I + f fᴴ / ν) of some groups, with the interface of ``Gains``.

    Attributes
    ----------
    blocks
        I + f fᴴ / ν, of shape (rows, rows, groups). Long last axes make small blocks fast.
    gains
        The logarithms of their determinants.
    errors
        Bounds on the errors that cancellation leaves in the gains, once they are ``updated``.
    """

    blocks: Array
    noise: float
    gains: Array
    errors: Array
    updated: bool = False

    @classmethod
    def of(cls, rows: Array, posterior: Posterior) -> DeterminantGains:
        f = rows_times(rows, posterior.root / math.sqrt(posterior.noise))
        size = f.shape[1]
        blocks = _block_products(f) + np.eye(size)[:, :, None]
        diagonals = np.diagonal(blocks).real
        gains = _log_determinants(blocks)
        # If a group's rows are nearly dependent, their products have lost the digits that ties
        # need. A QR factorization has not.
        if len(lost := np.flatnonzero(np.log(diagonals).sum(axis=1) - gains > _MOST_CANCELLED)):
            identities = np.broadcast_to(np.eye(size), (len(lost), size, size))
            r_factors = np.linalg.qr(np.concatenate([f[lost].mT, identities], axis=1), mode="r")
            gains[lost] = np.log(squares(np.linalg.diagonal(r_factors))).sum(axis=1)
        return cls(blocks, posterior.noise, gains, _ROUNDING * (diagonals - 1).sum(axis=1))

    def after(self, products: Array) -> DeterminantGains:
        """Apply an update of ``Posterior.after``, given the groups' rows times that update."""
        blocks = _block_products(products)
        blocks *= -1 / self.noise
        blocks += self.blocks
        return DeterminantGains(blocks, self.noise, _log_determinants(blocks), self.errors, True)

    def values(self) -> tuple[Array, Array | float]:
        return self.gains, self.errors if self.updated else 0.0


def _block_products(f: Array) -> Array:
    """Return f fᴴ for each group, with the groups along the last axis."""
    if f.shape[1] > _SMALL_GROUP:
        return np.moveaxis(f @ f.conj().mT, 0, -1)
    by_row = np.ascontiguousarray(f.transpose(1, 2, 0))
    return np.asarray(np.einsum("gkn,hkn->ghn", by_row, by_row.conj()))


def _log_determinants(blocks: Array) -> Array:
    """Eliminate in all blocks at once. They exceed the identity, so no pivot is truly below 1."""
    if len(blocks) > _SMALL_GROUP:
        return np.asarray(np.maximum(np.linalg.slogdet(np.moveaxis(blocks, -1, 0)).logabsdet, 0))
    determinants = np.ones(blocks.shape[-1])
    while len(blocks):
        pivots = np.maximum(blocks[0, 0].real, 1)
        determinants *= pivots
        blocks = blocks[1:, 1:] - blocks[1:, :1] * (blocks[:1, 1:] / pivots)
    return np.asarray(np.log(determinants))
