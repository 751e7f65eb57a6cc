"""The relative error of a CUR factorization. No m × n array is ever formed.

The residual E = A − A[:, cols] (M R) is computed, not inferred from a difference of norms, so
errors far below 1e-8 are measured correctly.
"""

import math
from typing import Literal

import numpy as np
from scipy.linalg import block_diag, eigh

from distdeim.arrays import Array, DType, Indices
from distdeim.errors import warn
from distdeim.linalg.operator import MEASURING, Operator
from distdeim.linalg.vectors import combine, conjugated, weighted_sum
from distdeim.runtime.layout import Demand
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import double_dtype
from distdeim.runtime.tasks import add

_MOST_PASSES = 300
#: With this few columns, one pass for the whole Gram matrix beats iterating.
_DIRECT_COLS = 256


def error_demand(cols: int, k: int, dtype: DType) -> Demand:
    """Return the memory that either norm needs, for a CUR factorization of rank k."""
    block = cols if cols <= _DIRECT_COLS else Operator.lanczos_block
    vectors = max(k, 2 * block)
    return Demand(cols, vectors, cols * vectors * double_dtype(dtype).itemsize)


def relative_error(
    A: Operator, cols: Indices, product: Matrix, norm: Literal[2, "fro"], size: float = 1.0
) -> float:
    """Return ‖E‖ / ‖A‖, where ``product`` is (M R)ᵀ.

    The Frobenius norm takes one pass. For the spectral norm, two Lanczos iterations find the
    largest eigenvalues of EᴴE and of AᴴA, and share their passes. They need the rough ``size`` of
    ‖A‖, to keep those squares in range.
    """
    if norm == "fro":
        return A.skeleton_residual(cols, product)
    roundoff = 1e-15 * (1 + float(product.reduce(_absolute_sums, merge=add).max()))
    of_residual = Lanczos(A.shape[1], A.lanczos_block, roundoff)
    of_matrix = Lanczos(A.shape[1], A.lanczos_block, roundoff)
    with A.matrix.space.progress.stage(MEASURING, 1):
        for _ in range(_MOST_PASSES):
            running = [each for each in (of_residual, of_matrix) if not each.converged]
            if not running:
                break
            block = np.hstack([each.block for each in running], dtype=double_dtype(product.dtype))
            size_of_block = running[0].block.shape[1]
            # E = A (I − P M R), where P takes the columns. The residual's block comes first.
            if not of_residual.converged:
                block[cols, :size_of_block] -= weighted_sum(product, of_residual.block).T
            images = np.hsplit(A.apply_normal(block, 1 / size), len(running))
            if not of_residual.converged:
                images[0] = images[0] - combine(conjugated(product), images[0][cols]).gather()
            for each, image in zip(running, images, strict=True):
                each.advance(image)
    if not (of_residual.converged and of_matrix.converged):
        warn(
            f"The spectral norm had not converged after {_MOST_PASSES} passes, and may be too low."
        )
    return math.sqrt(of_residual.largest / of_matrix.largest)


def _absolute_sums(slab: Array, start: int) -> Array:
    return np.asarray(np.abs(slab).sum(axis=0))


class Lanczos:
    """Block Lanczos for the largest eigenvalue of a positive semidefinite matrix G.

    The caller multiplies ``block`` by G and passes the result to ``advance``, until ``converged``.
    Only two blocks are kept. The loss of orthogonality to earlier blocks repeats eigenvalues, but
    does not change the largest (Paige, 1980).
    """

    def __init__(self, length: int, block_size: int, roundoff: float) -> None:
        """The products with G err by about ``roundoff`` times the root of its norm."""
        if block_size > 1 and length <= _DIRECT_COLS:
            self.block: Array = np.eye(length)
        else:
            random = np.random.default_rng(0).standard_normal((length, block_size))
            self.block = np.linalg.qr(random).Q
        self.largest, self.converged = -1.0, False
        # A single vector converges more slowly than a block, so it settles for fewer digits.
        self._tolerance = 1e-5 if block_size > 1 else 1e-4
        self._roundoff = roundoff
        self._previous: Array = np.empty((length, 0))
        #: The lower half of the block tridiagonal projection of G, and its next subdiagonal block.
        self._tridiagonal: Array = np.empty((0, 0))
        self._coupling: Array = np.empty((self.block.shape[1], 0))

    def advance(self, image: Array) -> None:
        """Take G times ``block``, update the estimate, and make the next block."""
        (length, size), known = self.block.shape, len(self._tridiagonal)
        diagonal = self.block.conj().T @ image
        tridiagonal = block_diag(self._tridiagonal, (diagonal + diagonal.conj().T) / 2)
        tridiagonal[known:, known - self._coupling.shape[1] : known] = self._coupling
        last = len(tridiagonal) - 1
        values, vectors = eigh(tridiagonal, subset_by_index=(last, last))
        before, self.largest = self.largest, max(float(values[0]), 0.0)
        if size == length or abs(self.largest - before) <= 1e-11 * self.largest:
            self.converged = True
            return
        # The second round restores the orthogonality that cancellation has cost the first.
        recent, coupling = np.hstack([self._previous, self.block]), np.eye(size)
        for _ in range(2):
            image, r_factor = np.linalg.qr(image - recent @ (recent.conj().T @ image))
            coupling = r_factor @ coupling
        # The error of the eigenvalue is about the square of this residual.
        residual = float(np.linalg.norm(coupling @ vectors[known:, 0]))
        noise = self._roundoff * math.sqrt(self.largest)
        self.converged = not self.largest or residual <= self._tolerance * self.largest + noise
        self._tridiagonal, self._coupling = tridiagonal, coupling
        self._previous, self.block = self.block, image
