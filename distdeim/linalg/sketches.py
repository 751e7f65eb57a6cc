"""A sketch of a matrix, and the singular triplets that it gives.

The sketch of A with a test matrix Ω is the sample Y = A Ω, and the projection of A on Y's range.
The SVD of that projection approximates the SVD of A (Halko, Martinsson and Tropp, 2011).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array
from distdeim.linalg.tsqr import whitening
from distdeim.linalg.vectors import combine, orthonormalize
from distdeim.runtime.matrix import Matrix


class Sketch(NamedTuple):
    """``sample`` = Q ``r_factor`` spans A Ω. The orthonormal Q need not have been formed."""

    sample: Matrix
    r_factor: Array
    #: AᴴQ, the adjoint of the projection QᴴA.
    projection: Matrix
    #: The Frobenius norm of A, or zero if it was not measured.
    norm: float = 0.0
    #: An upper estimate of the Frobenius norm of A − Q QᴴA, if the residual was measured.
    residual: float | None = None


@dataclass(frozen=True)
class Triplets:
    """A ≈ U diag(``values``) ``right``ᴴ, where U = ``sample`` ``weights`` is not formed yet."""

    sample: Matrix
    weights: Array
    values: Array
    right: Matrix
    #: The condition number of the sample. U is orthonormal to about as many rounding errors.
    condition: float = 1.0
    #: These two are the sketch's.
    norm: float = 0.0
    residual: float | None = None
    #: The precision of the products with A: "double", "single", or "mixed" if some rows got each.
    precision: str = "double"


def singular_triplets(sketch: Sketch) -> Triplets:
    """Return the SVD of the sketch's projection. A zero sketch gives no triplets."""
    weights, rotation, condition = whitening(sketch.r_factor)
    if not weights.size:
        return Triplets(sketch.sample, weights, np.empty(0), sketch.projection.leading(0))
    basis, r_factor = orthonormalize(sketch.projection)
    left, values, right = np.linalg.svd((r_factor @ rotation).conj().T, full_matrices=False)
    V = combine(basis, right.conj().T)
    return Triplets(
        sketch.sample, weights @ left, values, V, condition, sketch.norm, sketch.residual
    )
