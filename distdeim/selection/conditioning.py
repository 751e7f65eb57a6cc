"""How well selected rows observe a basis, which need not be orthonormal."""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from distdeim.arrays import Array, Indices, Slab, squares
from distdeim.errors import warn
from distdeim.runtime.matrix import Matrix, lean
from distdeim.runtime.slabs import dense, double_dtype
from distdeim.runtime.tasks import add
from distdeim.selection.constraints import Constraints

#: How many leading columns, and about how many rows, are used to tell a basis from raw data.
_PROBED_COLS, _PROBED_ROWS = 8, 2000
#: Up to this condition number a Gram matrix gives η to about six digits.
_MOST_CONDITION = 1e5


def probe_direction(k: int) -> Array:
    """Return a fixed unit vector z with no small entry, so that every column counts in U z."""
    uniform = np.random.default_rng(0).uniform(-1, 1, k)
    direction: Array = uniform + np.sign(uniform)
    return direction / float(np.linalg.norm(direction))


@lean
def probe(slab: Slab, start: int, direction: Array) -> float:
    """The step that sums ‖U z‖². For a generic unit vector z, only an orthonormal U gives 1."""
    with np.errstate(all="ignore"):
        return float(squares(slab @ direction).sum())


def is_orthonormal(probed: float, dtype: np.dtype[np.generic]) -> bool:
    """Whether the sum that ``probe`` returned is 1, up to rounding."""
    return abs(probed - 1) <= max(1e-11, 4 * float(np.finfo(dtype.name).eps))


def error_constant(rows: Array) -> float:
    """Return η, the norm of the pseudoinverse of an orthonormal basis's selected rows."""
    smallest = float(np.linalg.svd(rows.astype(double_dtype(rows.dtype)), compute_uv=False)[-1])
    return 1 / smallest if smallest else math.inf


def _gram(slab: Slab, start: int, weights: Array) -> Array:
    """The step that sums the Gram matrix of ``slab @ weights``. A vector scales the columns."""
    if weights.ndim == 1 and 1e-50 < weights.min() <= weights.max() < 1e50:
        columns = dense(slab)  # No square can overflow, so scale the small product instead.
        return np.asarray(columns.conj().T @ columns * np.outer(weights, weights))
    columns = dense(slab) * weights if weights.ndim == 1 else slab @ weights
    return np.asarray(columns.conj().T @ columns)


def orthonormalised(basis: Matrix, rows: Array) -> tuple[Array, Array]:
    """Return the selected rows of an orthonormal basis of the same span, and a Gram matrix.

    The ``error_constant`` of those rows is ‖U U[s]⁺‖₂, the norm of the interpolation operator.
    The Gram matrix belongs to the given basis, with its columns scaled.
    """
    scales = 1 / np.abs(rows).max(axis=0)
    scaled_gram = basis.reduce(_gram, scales, merge=add)
    with suppress(np.linalg.LinAlgError):
        r_factor = cholesky(scaled_gram)
        if lapack.get_lapack_funcs("trcon", [r_factor])(r_factor)[0] * _MOST_CONDITION > 1:
            return solve_triangular(r_factor, (rows * scales).T, trans="T").T, scaled_gram
    # The Gram matrix has lost too many digits. U U[s]⁺ has the same span, and a better condition.
    orthonormal, r_factor = np.linalg.qr(rows * scales)
    gram = basis.reduce(_gram, scales[:, None] * np.linalg.inv(r_factor), merge=add)
    values, vectors = np.linalg.eigh(gram)
    # The selected rows alone contribute the identity, so no eigenvalue is truly below 1.
    return orthonormal @ vectors / np.sqrt(np.maximum(values, 1)), scaled_gram


def raw_data_cosine(basis: Matrix, gram: Array, picks: Indices) -> float:
    """Return the largest cosine between leading columns if they look like raw data, else zero.

    Large cosines alone do not prove that, so two kinds of basis are recognised and return zero:

    - A basis that is orthonormal under a stiffness matrix varies smoothly from row to row. Its
      columns are far from dependent, and do not each resemble the next.
    - A basis that is orthonormal under weights or a mass matrix has rows that point in every
      direction. So some non-negative weights make a sample of its rows orthonormal.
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
    pairs = dense(basis.leading(width).take(np.concatenate([sample, (sample + 1) % total])))
    rows, following = np.split(pairs / np.abs(pairs).max(axis=0), 2)
    smooth = squares(rows - following).sum() < squares(rows).sum()
    if smooth and np.diag(cosines.real, 1).min() < 0.5 and np.linalg.eigvalsh(cosines)[0] > 1e-4:
        return 0.0
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-8)
    # Seek row weights that make the Gram matrix diagonal, with any diagonal entries of 1 or more.
    products = (rows.conj()[:, :, None] * rows[:, None, :]).reshape(len(rows), -1).T
    identity = np.eye(width * width)[:, :: width + 1]
    system = np.hstack([products, -identity])
    wanted = np.concatenate([identity.sum(axis=1), np.zeros(width * width)])
    misfit = nnls(np.vstack([system.real, system.imag]), wanted, maxiter=100 * len(rows))[1]
    return cosine if misfit > 0.1 else 0.0


def warn_if_ill_conditioned(rows: Array, constraints: Constraints, total: int) -> None:
    """Warn if included rows spoil a selection. ``rows`` come from an orthonormal basis."""
    k, side = rows.shape[1], constraints.side
    if not (count := len(constraints.include)):
        return
    eta, included_eta = error_constant(rows), error_constant(rows[:count])
    # Some k rows always reach the first bound, and the methods stay well within the second.
    usual = min(3 * math.sqrt(1 + k * (total - k)), max(100, 5 * k) / np.linalg.norm(rows, 2))
    if eta > usual and 30 * included_eta > eta:
        remedy = "Include fewer" + ("." if constraints.suffix else ", or pass extra.")
        warn(
            f"The {side}s of include{constraints.suffix} see little of the basis, or nearly "
            f"repeat each other, so the selection is ill-conditioned: eta is {eta:.3g}. {remedy}"
        )
