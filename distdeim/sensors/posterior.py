"""What readings leave unknown of a field, and what one more sensor would gain.

The field is B z, where the modes B are orthonormal and z has the covariance Σ = L Lᴴ. So F = B L,
and reading the rows f of F lowers the total variance by tr((f fᴴ + ν I)⁻¹ f (FᴴF) fᴴ).
The rows of some sites are an array of shape (sites, modes), or (sites, rows, modes) for groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices

#: The rounding errors of some dozens of updates, relative to what they started from.
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Posterior:
    """Σ by its root, whose updates lose half as many digits as those of Σ would."""

    root: Array
    #: ν, which is above zero.
    noise: float
    #: The squared norms of the root's columns, if those are orthogonal.
    variances: Array | None = None

    @classmethod
    def of(cls, vectors: Array, variances: Array, noise: float) -> Posterior:
        """Return the prior that has these eigenvectors and eigenvalues."""
        return cls(vectors * np.sqrt(variances), noise, variances)

    @property
    def total(self) -> float:
        return float(np.vdot(self.root, self.root).real)

    def upright(self) -> Posterior:
        """Return the same Σ, with orthogonal columns in its root."""
        if self.variances is not None:
            return self
        variances, rotation = np.linalg.eigh(self.root.conj().T @ self.root)
        return Posterior(self.root @ rotation, self.noise, variances.clip(0))

    def after(self, rows: Array) -> tuple[Posterior, Array]:
        """Read some rows of B. Return the posterior, and the change [Q, W] that ``Gains`` needs.

        Σ loses Q Qᴴ, and Σ² gains Q Wᴴ + W Qᴴ. The update of the root is Andrews' (1968).
        """
        root, deviation = self.root, math.sqrt(self.noise)
        seen = rows.reshape(-1, len(root)) @ root
        if len(seen) == 1:
            size = math.sqrt(np.vdot(seen, seen).real + self.noise)
            lost = root @ seen.conj().T / size
            shrunk = lost * (seen / -(size + deviation))
        else:
            floor = deviation * np.eye(len(seen))
            basis, triangle = np.linalg.qr(np.vstack([seen.conj().T, floor]))
            signs = np.sign(triangle.diagonal().real)
            lost = root @ (basis[: root.shape[1]] * signs)
            shrunk = lost @ np.linalg.solve(triangle.conj().T * signs + floor, -seen)
        squared = lost @ (lost.conj().T @ lost / 2) - root @ (lost.conj().T @ root).conj().T
        shrunk += root
        return Posterior(shrunk, self.noise), np.concatenate([lost, squared], axis=1)


def products(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, with each of its columns contiguous."""
    lines = rows.reshape(-1, rows.shape[-1])
    if matrix.shape[1] == 2:  # Twice as fast as a product of matrices, which packs the rows.
        flat = np.array([lines @ column for column in matrix.T.copy()]).T
    else:
        flat = (matrix.T @ lines.T).T
    return flat.reshape(*rows.shape[:-1], matrix.shape[1])


def _paired(left: Array, right: Array) -> Array:
    """Return the Hermitian part of left rightᴴ, for each site."""
    if left.ndim == 2:
        return np.asarray(np.einsum("ij,ij->i", left, right.conj()).real)
    if left.shape[2] <= 4:  # BLAS would be called for each site.
        product = np.einsum("ngk,nhk->ngh", left, right.conj())
    else:
        product = left @ right.conj().swapaxes(1, 2)
    return np.asarray(product if left is right else (product + product.conj().swapaxes(1, 2)) / 2)


@dataclass(frozen=True)
class Gains:
    """The two terms of each site's gain. They follow a change at the cost of its few columns."""

    #: f (FᴴF) fᴴ and f fᴴ.
    reach: Array
    own: Array
    noise: float
    #: The two as they were before any change, or None if there has been none.
    first: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, rows: Array, posterior: Posterior) -> Gains:
        """It takes half the work if the posterior is upright."""
        seen = products(rows, posterior.root)
        own = _paired(seen, seen)
        if posterior.variances is None:
            far = products(seen, posterior.root.conj().T)
        else:
            far = np.multiply(seen, np.sqrt(posterior.variances), out=seen)
        reach = _paired(far, far)
        return cls(reach, own, posterior.noise)

    def after(self, changed: Array) -> Gains:
        """``changed`` holds the sites' rows times a change."""
        half = changed.shape[-1] // 2
        lost, squared = changed[..., :half], changed[..., half:]
        reach, own = self.reach + 2 * _paired(lost, squared), self.own - _paired(lost, lost)
        return replace(self, reach=reach, own=own, first=self.first or (self.reach, self.own))

    def keeping(self, positions: Indices) -> Gains:
        first = self.first and (self.first[0][positions], self.first[1][positions])
        return Gains(self.reach[positions], self.own[positions], self.noise, first)

    def values(self) -> tuple[Array, Any]:
        """Return the gains, and how far cancellation may have put each off."""
        reach, own = self.first or (self.reach, self.own)
        if own.ndim == 1:
            inverse = 1 / (np.maximum(self.own, 0) + self.noise)
            gains = np.maximum(self.reach, 0) * inverse
            return gains, _ROUNDING * inverse * (reach + gains * own) if self.first else 0.0
        reach, own = (np.einsum("ngg->ng", each).real for each in (reach, own))
        floor = self.noise + 50 * _ROUNDING * own  # The rows of a group may be dependent.
        inverse = _inverses(self.own + floor[:, :, None] * np.eye(own.shape[1]))
        gains = np.maximum(np.einsum("ngh,nhg->n", inverse, self.reach).real, 0)
        if not self.first:
            return gains, 0.0
        sizes = np.abs(np.einsum("ngg->ng", inverse))
        return gains, _ROUNDING * np.einsum("ng,ng->n", sizes, reach + gains[:, None] * own)


def _inverses(blocks: Array) -> Array:
    """The pair of a vector's components is the usual group, and LAPACK is slow on pairs."""
    if blocks.shape[1] != 2:
        return np.linalg.inv(blocks)
    determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
    adjugates = blocks[:, ::-1, ::-1].swapaxes(1, 2) * np.array([[1, -1], [-1, 1]])
    return np.asarray(adjugates / determinants[:, None, None])
