"""The numerical rank: which singular values stand clear of rounding errors.

Two kinds of error make modes that the data does not have. Those of our own arithmetic, in double
precision, are relative to the norm of the matrix. Those of storing it in single precision are
relative to each entry, and nearly independent of each other. Independent errors of size δ make
singular values up to about δ (√m + √n), which is far below the worst case δ √(m n).
"""

import math

import numpy as np

from distdeim.arrays import Array, squares
from distdeim.errors import InputError
from distdeim.linalg.operator import Operator
from distdeim.linalg.sketches import Triplets
from distdeim.preprocessing.transform import ScaledVector
from distdeim.runtime.tasks import add

#: Rounding a value once errs by 0.14 to 0.29 of the machine epsilon, in the root mean square. The
#: mean of the data, or else its first mode, is allowed this many epsilons.
_OF_OFFSET = 0.75
#: The rest may have been summed from many terms in single precision, and is allowed this many.
_OF_VARIATION = 4.0


def _epsilon(A: Operator) -> float:
    return float(np.finfo(A.dtype.name).eps)


def arithmetic_tolerance(A: Operator, largest: float) -> float:
    """Return the singular value that double precision cannot tell from zero, given the largest."""
    relative = float(np.finfo(np.float64).eps) * (16 + math.sqrt(max(A.shape)))
    return relative * largest + relative * A.removed.norm


def pivot_tolerance(A: Operator, largest: float, side: int) -> float:
    """Return the norm that rounding can leave of a row (side 0) or column that depends on others.

    ``largest`` is the largest norm of a row or a column.
    """
    # The errors of the pivots add to the row's own errors.
    stored = _OF_VARIATION * largest + 2 * _OF_OFFSET * A.removed.largest_norm(side)
    return max(_epsilon(A) * stored, arithmetic_tolerance(A, largest))


def numerical_rank(A: Operator, triplets: Triplets, k: int) -> int:
    """Return k, or the numerical rank if that is lower. Refuse a matrix of rank zero.

    The vectors are read only if one of the first k values is within the worst case of the input's
    own rounding. The matrix is never read. Each mode is judged by the rounding of the entries that
    it covers, so a few nearly constant rows under ``scale="rows"`` do not lower the others' rank.
    """
    values, largest = triplets.values[:k], float(triplets.values.max(initial=0))
    resolved = values > arithmetic_tolerance(A, largest)
    worst = _OF_VARIATION * _epsilon(A)
    real = resolved & (values > worst * largest + worst * A.removed.norm)
    if (resolved & ~real).any():
        real |= resolved & (values > _rounding_levels(A, triplets)[:k])
    if not real.any():
        what = "zero once it is centred" if A.removed.norm else "zero"
        raise InputError(
            f"All of {A.name} is {what}, so it has no singular vectors. Check the input."
        )
    # A few noisy rows can make a mode of rounding errors that is larger than the last real one.
    return int(np.flatnonzero(real)[-1]) + 1


def _rounding_levels(A: Operator, triplets: Triplets) -> Array:
    """Return, for each mode, the singular value that the rounding of the input could give it.

    A mode (u, v) sees errors of the variance Σᵢⱼ |uᵢ|² δᵢⱼ² |vⱼ|². The entries' sizes, and thus the
    δᵢⱼ, are taken from the means and the modes themselves.
    """
    removed, count = A.removed, min(len(triplets.values), triplets.right.shape[1])
    sizes = _OF_VARIATION * triplets.values[:count]
    if removed.norm:
        sizes = np.append(sizes, _OF_OFFSET * removed.norm)
    else:
        sizes[0] = _OF_OFFSET * triplets.values[0]
    left = triplets.sample, triplets.weights[:, :count]
    right = triplets.right, np.eye(triplets.right.shape[1], count)
    overlaps = np.ones((len(sizes), count))
    for side, (vectors, weights) in enumerate((left, right)):
        mean = (removed.vectors[side], removed.norms[side]) if removed.norm else None
        overlaps *= vectors.reduce(_overlaps, weights, mean, merge=add)
    errors = sizes.max() * np.sqrt(squares(sizes / sizes.max()) @ overlaps)
    return np.asarray(_epsilon(A) * errors * sum(map(math.sqrt, A.shape)))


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
