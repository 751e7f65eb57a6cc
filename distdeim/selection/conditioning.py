"""How well selected rows observe a basis, which need not be orthonormal."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from distdeim.arrays import Array, Indices, Slab, squares
from distdeim.errors import warn
from distdeim.matrix.chunked import Matrix, lean
from distdeim.selection.constraints import Constraints
from distdeim.slabs import dense, double

#: The leading columns by which a basis is told from raw data, and about as many rows.
_PROBED_COLS, _PROBED_ROWS = 8, 2000
#: Up to this condition number a Gram matrix gives η to about six digits.
_MOST_CONDITION = 1e5


def probe_direction(k: int) -> Array:
    """Return a unit vector in which every column counts."""
    uniform = np.random.default_rng(0).uniform(-1, 1, k)
    direction: Array = uniform + np.sign(uniform)
    return direction / float(np.linalg.norm(direction))


@lean
def probe(slab: Slab, start: int, direction: Array) -> float:
    """The step that sums ‖U z‖². For a z of no special direction, only an orthonormal U gives 1."""
    with np.errstate(all="ignore"):
        return float(squares(slab @ direction).sum())


def is_orthonormal(probed: float, dtype: np.dtype[np.generic]) -> bool:
    return abs(probed - 1) <= max(1e-11, 4 * float(np.finfo(dtype.name).eps))


def error_constant(rows: Array) -> float:
    """Return η, the norm of the pseudoinverse of an orthonormal basis's selected rows."""
    smallest = float(np.linalg.svd(rows.astype(double(rows.dtype)), compute_uv=False)[-1])
    return 1 / smallest if smallest else math.inf


def _gram(slab: Slab, start: int, weights: Array) -> Array:
    if weights.ndim == 1 and 1e-50 < weights.min() <= weights.max() < 1e50:
        columns = dense(slab)  # No square leaves the range, so the scales can wait.
        return np.asarray(columns.conj().T @ columns * np.outer(weights, weights))
    columns = dense(slab) * weights if weights.ndim == 1 else slab @ weights
    return np.asarray(columns.conj().T @ columns)


def orthonormalised(basis: Matrix, rows: Array) -> tuple[Array, Array]:
    """Return the selected rows of an orthonormal basis of the same span, and a Gram matrix.

    Their ``error_constant`` is ‖U U[s]⁺‖₂, the norm of the interpolation. The Gram matrix is that
    of the basis's scaled columns.
    """
    scales = 1 / np.abs(rows).max(axis=0)
    plain = basis.reduce(_gram, scales, merge=sum)
    with suppress(np.linalg.LinAlgError):
        triangle = cholesky(plain)
        if lapack.get_lapack_funcs("trcon", [triangle])(triangle)[0] * _MOST_CONDITION > 1:
            return solve_triangular(triangle, (rows * scales).T, trans="T").T, plain
    # Squaring has cost too many digits, but U U[s]⁺ is well conditioned.
    orthonormal, triangle = np.linalg.qr(rows * scales)
    gram = basis.reduce(_gram, scales[:, None] * np.linalg.inv(triangle), merge=sum)
    values, vectors = np.linalg.eigh(gram)
    # It holds the selected rows' own Gram matrix, which is the identity.
    return orthonormal @ vectors / np.sqrt(np.maximum(values, 1)), plain


def raw_data_cosine(basis: Matrix, gram: Array, picks: Indices) -> float:
    """Return the largest cosine between leading columns if they look like raw data, else zero.

    A basis that is orthonormal under weights, or a mass matrix, may have large cosines too. But
    unlike snapshots, its rows point every way, so that some weights make a sample orthonormal.
    One that is orthonormal under a stiffness matrix need not be so. But it varies smoothly from
    row to row, and its columns are neither nearly dependent nor each like the next.
    """
    total, width = basis.shape[0], min(len(gram), _PROBED_COLS)
    lengths = np.sqrt(gram.diagonal().real[:width])
    cosines = gram[:width, :width] / np.outer(lengths, lengths)
    cosine = float(np.abs(np.triu(cosines, 1)).max())
    # Unrelated columns of length m have cosines of about 1/√m.
    if cosine <= min(0.9, 0.2 + 4 / math.sqrt(total)):
        return 0.0
    from scipy.optimize import nnls

    sample = np.union1d(picks, np.arange(0, total, total // _PROBED_ROWS + 1))
    pairs = basis.leading(width).take(np.concatenate([sample, (sample + 1) % total]))
    rows, following = np.split(pairs / np.abs(pairs).max(axis=0), 2)
    smooth = squares(rows - following).sum() < squares(rows).sum()
    if smooth and np.diag(cosines.real, 1).min() < 0.5 and np.linalg.eigvalsh(cosines)[0] > 1e-4:
        return 0.0
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-8)
    # The columns' lengths are free: weights that leave the sum of each at 1 or more will do.
    products = (rows.conj()[:, :, None] * rows[:, None, :]).reshape(len(rows), -1).T
    identity = np.eye(width * width)[:, :: width + 1]
    system = np.hstack([products, -identity])
    wanted = np.concatenate([identity.sum(axis=1), np.zeros(width * width)])
    misfit = nnls(np.vstack([system.real, system.imag]), wanted, maxiter=100 * len(rows))[1]
    return cosine if misfit > 0.1 else 0.0


def warn_if_ill_conditioned(rows: Array, constraints: Constraints, total: int) -> None:
    """Warn if included rows spoil a selection. ``rows`` are those of an orthonormal basis."""
    count, k, side = len(constraints.include), rows.shape[1], constraints.side
    if not count:
        return
    eta, own = error_constant(rows), error_constant(rows[:count])
    # Some k rows always reach the first bound, and the methods stay well within the second.
    usual = min(3 * math.sqrt(1 + k * (total - k)), max(100, 5 * k) / np.linalg.norm(rows, 2))
    if eta > usual and 30 * own > eta:
        remedy = "Include fewer" + ("." if constraints.suffix else ", or pass extra.")
        warn(
            f"The {side}s of include{constraints.suffix} see little of the basis, or nearly "
            f"repeat each other, so the selection is ill-conditioned: eta is {eta:.3g}. {remedy}"
        )
