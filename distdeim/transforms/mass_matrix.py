"""Check that a mass matrix is symmetric and positive definite, if possible with no factor."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from distdeim.errors import InputError
from distdeim.slabs import scaled

#: A finite-element mass matrix needs under a hundred.
_MOST_STEPS = 500
#: An eigenvalue below this, of the matrix with a unit diagonal, is zero but for rounding.
_SINGULAR = 1e-13


def is_mass(weights: Any) -> bool:
    """Whether checked weights are a mass matrix, and not a vector or None."""
    return weights is not None and weights.ndim == 2


def checked_mass(given: Any, rows: int) -> Any:
    """Return a canonical CSR copy that is exactly symmetric, or refuse the matrix."""
    from scipy.sparse import csr_array

    if tuple(given.shape) != (rows, rows):
        raise InputError(
            f"The mass matrix in weights has shape {given.shape}, but there are {rows} rows. "
            f"Pass one of {rows} x {rows}."
        )
    if given.dtype.kind not in "biuf":
        raise InputError(f"The mass matrix has the type {given.dtype}. Pass a real one as weights.")
    mass = csr_array(given.tocsr() if hasattr(given, "tocsr") else np.asarray(given), copy=True)
    mass = mass.astype(float, copy=False)
    if not np.isfinite(mass.data).all():
        raise InputError("The mass matrix in weights holds NaN or infinity. Correct it.")
    if len(bad := np.flatnonzero(mass.diagonal() <= 0)):
        raise InputError(
            f"The mass matrix in weights is not positive definite: its diagonal holds "
            f"{mass.diagonal()[bad[0]]:g} in row {bad[0]}. Correct it."
        )
    unit = with_unit_diagonal(mass)
    skew = abs(unit - unit.T).tocoo()
    single = given.dtype.kind == "f" and given.dtype.itemsize <= 4
    if skew.nnz and skew.data.max() > (1e-5 if single else 1e-10):
        row, col = (int(side[skew.data.argmax()]) for side in skew.coords)
        raise InputError(
            f"The mass matrix in weights is not symmetric: it holds {mass[row, col]:g} at ({row}, "
            f"{col}), but {mass[col, row]:g} at ({col}, {row}). Pass both of its triangles."
        )
    del unit, skew
    mass = csr_array((mass + mass.T) / 2)
    mass.eliminate_zeros()
    mass.sort_indices()
    least_eigenvalue(with_unit_diagonal(mass))
    return mass


def with_unit_diagonal(mass: Any) -> Any:
    """Return D^-½ M D^-½, for the diagonal D of M. The transforms apply D^½ to the rows."""
    roots = 1 / np.sqrt(mass.diagonal())
    return scaled(mass, roots, roots)


def least_eigenvalue(unit: Any) -> float:
    """Return about that of a symmetric matrix with a unit diagonal. Raise unless it is positive."""
    least = _by_conjugate_gradients(unit)
    least = _by_factoring(unit) if least is None else least
    if not least > _SINGULAR:
        raise InputError(
            "The mass matrix in weights is not positive definite, so it gives no inner product. "
            "Correct it."
        )
    return least


def _by_conjugate_gradients(unit: Any) -> float | None:
    """From a random start they converge only once they have seen all of the spectrum."""
    residual = np.random.default_rng(0).standard_normal(unit.shape[0])
    direction, size = residual.copy(), float(residual @ residual)
    steps, ratios = list[float](), list[float]()
    for _ in range(_MOST_STEPS):
        image = unit @ direction
        if (curvature := direction @ image) <= _SINGULAR * (direction @ direction):
            return 0.0
        steps.append(size / curvature)
        residual -= steps[-1] * image
        size, before = float(residual @ residual), size
        if size < 1e-16:  # Each eigenvector's share was about 1. The steps give Lanczos's matrix.
            alphas, betas = np.array(steps), np.array(ratios)
            middle = 1 / alphas + np.concatenate([[0], betas / alphas[:-1]])
            return float(eigvalsh_tridiagonal(middle, np.sqrt(betas) / alphas[:-1])[0])
        ratios.append(size / before)
        direction = residual + ratios[-1] * direction
    return None


def _by_factoring(unit: Any) -> float:
    """For an ill-conditioned one, such as a stiffness matrix: the pivots, and inverse iteration."""
    from scipy.sparse.linalg import splu

    with suppress(RuntimeError):  # It is singular.
        symmetric = {"SymmetricMode": True}
        factors = splu(unit.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric)
        if (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all():
            vector = np.random.default_rng(0).standard_normal(unit.shape[0])
            for _ in range(20):
                vector = factors.solve(vector / np.linalg.norm(vector))
            return float(1 / np.linalg.norm(vector))
    return 0.0
