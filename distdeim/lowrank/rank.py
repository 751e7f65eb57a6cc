"""The numerical rank: which singular values stand clear of rounding errors.

Two kinds of error make modes that the data does not have. Those of our own arithmetic, in double
precision, are relative to the norm of the matrix. Those of storing it in single precision are
relative to each entry, and nearly independent of each other. Independent errors of size δ make
singular values up to about δ (√m + √n), which is far below the worst case δ √(m n).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, squares
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.transforms.removed import Removed, ScaledVector

#: Rounding a value once errs by 0.14 to 0.29 of the machine epsilon, in the root mean square. The
#: mean of the data, or else its first mode, is allowed this many epsilons.
_OF_OFFSET = 0.75
#: The rest may have been summed from many terms in single precision, and is allowed this many.
_OF_VARIATION = 4.0

#: Singular vectors as an array, or as a chunked basis and the weights that combine its columns.
Vectors = Array | tuple[Matrix, Array]


class FactoredModes(NamedTuple):
    """Singular triplets whose vectors need not have been formed."""

    values: Array
    left: Vectors
    right: Vectors


def _epsilon(matrix: Matrix) -> float:
    return float(np.finfo(matrix.dtype.name).eps)


def arithmetic_tolerance(matrix: Matrix, largest: float, removed: Removed) -> float:
    """Return the singular value that arithmetic in double precision cannot tell from zero.

    Parameters
    ----------
    matrix : Matrix
        The transformed matrix.
    largest : float
        Its largest singular value.
    removed : Removed
        What centring subtracted from it.
    """
    relative = float(np.finfo(np.float64).eps) * (16 + math.sqrt(max(matrix.shape)))
    return relative * largest + relative * removed.norm


def pivot_tolerance(matrix: Matrix, largest: float, removed: Removed, side: int) -> float:
    """Return the norm that rounding can leave of a row or a column that depends on others.

    Parameters
    ----------
    matrix : Matrix
        The transformed matrix.
    largest : float
        The largest norm of a row or a column.
    removed : Removed
        What centring subtracted from the matrix.
    side : int
        0 for a row, and 1 for a column.
    """
    # The errors of the pivots add to its own.
    stored = _OF_VARIATION * largest + 2 * _OF_OFFSET * removed.largest_norm(side)
    return max(_epsilon(matrix) * stored, arithmetic_tolerance(matrix, largest, removed))


def all_zero(name: str, removed: Removed) -> InputError:
    """Return the error for a matrix of rank zero."""
    what = "zero once it is centred" if removed.norm else "zero"
    return InputError(f"All of {name} is {what}, so it has no singular vectors. Check the input.")


def numerical_rank(
    matrix: Matrix, modes: FactoredModes, k: int, name: str, removed: Removed
) -> int:
    """Return k, or the numerical rank if that is lower.

    The vectors are read only if one of the first k values is within the worst case of the input's
    own rounding. The matrix is never read.

    Parameters
    ----------
    matrix : Matrix
        The transformed matrix.
    modes : FactoredModes
        Its leading singular triplets.
    k : int
        The rank that is wanted.
    name : str
        The name of the input, for messages.
    removed : Removed
        What centring subtracted from the matrix.

    Raises
    ------
    InputError
        If the rank is zero.
    """
    values, largest = modes.values[:k], float(modes.values.max(initial=0))
    computed = values > arithmetic_tolerance(matrix, largest, removed)
    worst = _OF_VARIATION * _epsilon(matrix)
    real = computed & (values > worst * largest + worst * removed.norm)
    if (computed & ~real).any():
        real |= computed & (values > _rounding_levels(matrix, modes, removed)[:k])
    if not real.any():
        raise all_zero(name, removed)
    # A few noisy rows can make a mode of rounding errors that is larger than the last real one.
    return int(np.flatnonzero(real)[-1]) + 1


def _rounding_levels(matrix: Matrix, modes: FactoredModes, removed: Removed) -> Array:
    """Return, for each mode, the singular value that the rounding of the input could give it.

    A mode (u, v) sees errors of the variance Σᵢⱼ |uᵢ|² δᵢⱼ² |vⱼ|². The entries' sizes, and thus the
    δᵢⱼ, are taken from the means and the modes themselves.
    """
    count, sizes = len(modes.values), _OF_VARIATION * modes.values
    if removed.norm:
        sizes = np.append(sizes, _OF_OFFSET * removed.norm)
    else:
        sizes[0] = _OF_OFFSET * modes.values[0]
    overlaps = np.ones((len(sizes), count))
    for side, vectors in enumerate((modes.left, modes.right)):
        mean = (removed.vectors[side], removed.norms[side]) if removed.norm else None
        if isinstance(vectors, np.ndarray):
            overlaps *= _overlaps(vectors, 0, np.eye(vectors.shape[1], count), mean)
        else:
            overlaps *= vectors[0].reduce(_overlaps, vectors[1][:, :count], mean, merge=sum)
    errors = sizes.max() * np.sqrt(squares(sizes / sizes.max()) @ overlaps)
    return np.asarray(_epsilon(matrix) * errors * sum(map(math.sqrt, matrix.shape)))


def _overlaps(
    slab: Array, start: int, weights: Array, mean: tuple[ScaledVector, float] | None
) -> Array:
    """Return the inner products of the squared vectors with each other, and with the mean's."""
    shares = squares(slab @ weights)
    if mean is None:
        return np.asarray(shares.T @ shares)
    vector, norm = mean
    of_mean = squares(vector.sizes(slice(start, start + len(slab))) / norm)
    return np.vstack([shares.T @ shares, of_mean @ shares])
