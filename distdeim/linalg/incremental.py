"""The incremental SVD: merge the modes of some columns with further columns.

A partial SVD keeps B = A V, whose orthogonal columns have the singular values as their norms. To
add the columns X, it takes the leading right singular vectors E of [B X], and sets B to [B X] E
(Brand, 2002; Himpe, Leibner and Rave, 2018). X is a batch, or the B of another partial SVD.

V stays orthonormal and B stays A V, however rough E is. So the norm of what the merges drop is the
exact error of A ≈ B Vᴴ. B is in the input's units, and the weights enter only the Gram matrices.

If the rows are centred, each side is centred on its own means, and one more column, the difference
of those means, makes up for that (Ross, Lim, Lin and Yang, 2008).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from distdeim.arrays import Array, DType, Indices, SparseArray
from distdeim.linalg.range_finder import errors_by_rank
from distdeim.linalg.solvers import incremental_size
from distdeim.preprocessing.batches import Batch, InPass, Mask
from distdeim.runtime.batches import BatchReader
from distdeim.runtime.slabs import double_dtype, frobenius, require_finite, unit_for
from distdeim.runtime.tall import Tall, put, window
from distdeim.runtime.tasks import add, hypot

#: A Gram matrix resolves an eigenvalue above this many rounding errors of its trace.
_RESOLVED = 2.0
#: A singular value below this share of the largest is a rounding error of double precision.
_NEGLIGIBLE = 1e-15


class Columns(NamedTuple):
    """What is known of each column of the matrix."""

    #: V, and as a last column 1 where the matrix has data and 0 where it is missing throughout.
    right: Array
    #: What was subtracted from the column, and what it was divided by.
    means: Array
    divisors: Array


class _Addition(NamedTuple):
    """Some columns as a merge left them, and what that merge multiplied all earlier V by."""

    columns: Columns
    rotation: Array


@dataclass(frozen=True)
class PartialSvd:
    """The leading modes of the columns from ``first`` to ``stop``."""

    first: int
    stop: int
    #: B is its leading columns, one for each of the singular ``values``.
    left: Tall
    values: Array
    #: The Frobenius norm of all that the merges have dropped.
    dropped: float
    #: The number of columns with data, their mask, and their row means if those are subtracted.
    count: int
    mask: Mask | None
    row_means: Array | None
    #: Rotating all of V in each merge would take quadratic time, so that waits for ``columns``.
    additions: tuple[_Addition, ...]
    #: How many of its merges were in single precision, and how many in double.
    merges: tuple[int, int] = (0, 0)

    @classmethod
    def empty(cls, first: int, rows: int, mask: Mask | None = None) -> PartialSvd:
        return cls(first, first, np.empty((rows, 0)), np.empty(0), 0.0, 0, mask, None, ())

    @staticmethod
    def additions_of(columns: Columns) -> tuple[_Addition, ...]:
        """Return the ``additions`` of a partial SVD whose V is at hand."""
        return (_Addition(columns, np.empty((0, columns.right.shape[1]))),)

    def columns(self) -> Columns:
        rotation, pieces = np.eye(len(self.values) + 1), []
        for addition in reversed(self.additions):
            pieces.append(addition.columns._replace(right=addition.columns.right @ rotation))
            rotation = addition.rotation @ rotation
        return Columns(*map(np.concatenate, zip(*reversed(pieces), strict=True)))

    def fill(self, rows: slice | Indices, out: Array) -> None:
        """Write some rows of B to ``out``."""
        if len(self.values):
            out[...] = window(self.left, rows, slice(0, len(self.values)))

    @property
    def precision(self) -> str:
        single, double = self.merges
        return "mixed" if single and double else "single" if single else "double"

    def __sizeof__(self) -> int:
        """Dask goes by this size when it decides which of two results to move."""
        return self.left.nbytes if isinstance(self.left, np.ndarray) else 0


@dataclass(frozen=True)
class Truncation:
    """How many modes a merge keeps."""

    #: This many, or more if ``tol`` needs a higher rank.
    size: int
    tol: float | None = None
    #: The highest rank that ``tol`` may ask for, and the most modes that fit in memory.
    cap: int = 0
    most: int = 0

    def wanted_rank(self, values: Array, dropped: float) -> tuple[int, Array]:
        """Return the lowest rank that meets ``tol``, or else the highest, and each rank's error."""
        assert self.tol is not None
        errors = errors_by_rank(values, math.hypot(frobenius(values), dropped) or 1.0, dropped)
        return min(int((errors > self.tol).sum()), len(values), self.cap), errors

    def kept(self, values: Array, dropped: float) -> int:
        """With ``tol``, the columns seen so far meet it. So do all columns then, in the end."""
        size = self.size
        if self.tol is not None:
            wanted = incremental_size(self.wanted_rank(values, dropped)[0])
            size = min(max(size, wanted), self.most)
        return min(size, int((values > _NEGLIGIBLE * values.max(initial=0)).sum()))


@dataclass(frozen=True)
class RowProduct:
    """The inner product xᴴ F M F y of columns, for diagonal ``factors`` F and a ``mass`` M."""

    factors: Array | None = None
    mass: SparseArray | None = None


@dataclass(frozen=True)
class _Stack:
    """The columns [B X d] of one merge, which exist only a block of rows at a time."""

    reader: BatchReader
    product: RowProduct
    old: PartialSvd
    new: Batch | PartialSvd
    new_cols: int
    #: The factor of the difference of the means in d. If it is zero, there is no d.
    shift: float = 0.0
    #: Gram matrices are those of the columns divided by this, which keeps the squares in range.
    unit: float = 1.0

    @property
    def width(self) -> int:
        return len(self.old.values) + self.new_cols + bool(self.shift)

    def block(self, rows: slice | Indices, dtype: DType) -> Array:
        height = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        block, old_cols = np.empty((height, self.width), dtype, "F"), len(self.old.values)
        self.old.fill(rows, block[:, :old_cols])
        if self.new_cols:
            self.new.fill(rows, block[:, old_cols : old_cols + self.new_cols])
        if self.shift:
            assert self.new.row_means is not None
            assert self.old.row_means is not None
            block[:, -1] = self.shift * (self.new.row_means[rows] - self.old.row_means[rows])
        return block

    def _weighted(self, rows: slice | Indices, dtype: DType, times: Array | None = None) -> Array:
        block = self.block(rows, dtype)
        if self.product.factors is not None:
            block *= self.product.factors[rows, None].astype(block.real.dtype)
        if self.unit != 1:
            block /= self.unit
        return block if times is None else block @ times

    def _gram_of_block(self, dtype: DType, known: int, times: Array | None, rows: slice) -> Array:
        block = self._weighted(rows, dtype, times)
        adjoint = block[:, known:].conj().T
        if (mass := self.product.mass) is not None:
            touched = np.unique(mass[rows].indices)
            return np.asarray(
                adjoint @ (mass[rows][:, touched] @ self._weighted(touched, dtype, times))
            )
        # NumPy sees that the second product is symmetric, which halves its work.
        products = adjoint @ block[:, :known], adjoint @ block[:, known:]
        return np.concatenate(products, axis=1, dtype=double_dtype(dtype))

    def gram(self, dtype: DType, *, trusting: bool = False, times: Array | None = None) -> Array:
        """Return the Gram matrix of the stack, or of its product with ``times``.

        Each block is multiplied in ``dtype``, and the blocks are summed in double precision.
        ``trusting`` takes the columns of B to be orthogonal, and multiplies only the new ones.
        """
        known = len(self.old.values) if trusting else 0
        lower = self.reader.reduce(partial(self._gram_of_block, dtype, known, times), add)
        with np.errstate(all="ignore"):
            diagonal = np.diag(np.square(self.old.values[:known] / self.unit))
        return np.vstack([np.hstack([diagonal, lower[:, :known].conj().T]), lower])

    def in_range(self) -> _Stack:
        """Return the stack with a unit that suits its norm."""
        dtype = double_dtype(self.reader.matrix.dtype)
        norm = self.reader.reduce(lambda rows: frobenius(self._weighted(rows, dtype)), hypot)
        require_finite(np.array(norm))
        return replace(self, unit=unit_for(norm))

    def multiply(self, weights: Array, out: Tall, rows: slice) -> None:
        block = self.block(rows, weights.dtype)
        if isinstance(out, np.ndarray) and out.dtype == block.dtype:
            np.matmul(block, weights, out=out[rows, : weights.shape[1]])
        else:
            put(out, rows.start, 0, (weights.T @ block.T).T)


def _graded_factor(gram: Array) -> Array:
    """Return an R with RᴴR = ``gram``, to the precision of each column's own size."""
    sizes = np.sqrt(np.abs(gram.diagonal()))
    divisors = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    return np.asarray(np.sqrt(values.clip(0))[:, None] * vectors.conj().T * sizes)


def _is_in_range(gram: Array, dtype: DType) -> bool:
    limit = 1e25 if np.finfo(dtype.name).bits == 32 else 1e200
    with np.errstate(all="ignore"):
        return bool(np.isfinite(gram).all() and 1 / limit < gram.trace().real < limit)


def _resolves(dtype: DType, values: Array, count: int) -> bool:
    """Whether a Gram matrix in this precision gives the first ``count`` singular values."""
    share = math.sqrt(_RESOLVED * float(np.finfo(dtype.name).eps))
    return not count or bool(values[count - 1] > share * frobenius(values))


@dataclass(frozen=True)
class Merger:
    """Everything that the merges of one job share."""

    truncation: Truncation
    in_pass: InPass
    product: RowProduct
    #: Whether the modes serve only to select from, so that double input may be merged in single.
    rough: bool = False

    def decompose(self, reader: BatchReader, cols: slice, mask: Mask | None = None) -> PartialSvd:
        """Read some columns, or as many as a stream has, and return their partial SVD."""
        svd = PartialSvd.empty(cols.start, reader.matrix.rows, mask)
        while svd.stop < cols.stop:
            # A merge is cheapest if it adds about as many columns as it keeps.
            width = reader.layout.batch_cols * max(1, len(svd.values) // self.truncation.size)
            raw = reader.read(svd.stop, min(svd.stop + width, cols.stop))
            if not raw.width:
                break
            svd = self.merge(reader, svd, Batch(raw, svd.mask, self.in_pass, reader))
        return svd

    def merge(
        self, reader: BatchReader, old: PartialSvd, new: Batch | PartialSvd, in_place: bool = True
    ) -> PartialSvd:
        """Return the partial SVD of both sets of columns, perhaps in the memory of ``old``."""
        mask = Mask.common(old.mask, new.mask)
        added, new_basis = self._operand(new)
        count = old.count + new.count
        shift = 0.0
        if self.in_pass.centres_rows and old.count and new.count:
            shift = math.sqrt(old.count * new.count / count)
        stack = _Stack(reader, self.product, old, new, len(new_basis), shift)
        basis = block_diag(np.eye(len(old.values)), new_basis, np.eye(int(bool(shift))))
        dropped, merges = old.dropped, np.array(old.merges)
        if isinstance(new, PartialSvd):
            dropped, merges = math.hypot(dropped, new.dropped), merges + new.merges

        values, weights = self._singular_pairs(stack, basis, dropped)
        kept = weights.shape[1]
        left = old.left
        if not in_place or left.shape[1] < kept or left.dtype != reader.matrix.dtype:
            size = max(kept, self.truncation.size)
            left = reader.space.new((reader.matrix.rows, size), reader.matrix.dtype)
        if kept:
            reader.reduce(partial(stack.multiply, weights, left), None)
            merges[int(weights.dtype == double_dtype(weights.dtype))] += 1

        row_means = old.row_means if old.count else new.row_means
        if shift:
            assert old.row_means is not None
            assert new.row_means is not None
            row_means = old.row_means + new.count / count * (new.row_means - old.row_means)
        of_old, of_new = _rotations(stack, weights)
        addition = _Addition(added._replace(right=added.right @ of_new), of_old)
        return PartialSvd(
            old.first,
            old.stop + len(added.right),
            left,
            values[:kept],
            math.hypot(dropped, frobenius(values[kept:])),
            count,
            mask,
            row_means,
            (*old.additions, addition),
            (int(merges[0]), int(merges[1])),
        )

    def _operand(self, new: Batch | PartialSvd) -> tuple[Columns, Array]:
        """Return the columns that X stands for, and a basis of the combinations that X allows."""
        if isinstance(new, PartialSvd):
            return new.columns(), np.eye(len(new.values))
        right = np.column_stack([np.eye(len(new.present))[:, new.present], new.present])
        # Centring leaves only the combinations whose weights add up to zero.
        centred = self.in_pass.centres_rows and new.count
        basis = helmert(new.count).T if centred else np.eye(new.count)
        return Columns(right, new.col_means, new.col_divisors), basis

    def _singular_pairs(self, stack: _Stack, basis: Array, dropped: float) -> tuple[Array, Array]:
        """Return the singular values of ``stack @ basis``, and the weights of the modes to keep.

        A Gram matrix squares the spectrum. The input's own precision is tried first, then double
        precision. If that does not resolve the last mode either, the stack is rotated by the rough
        singular vectors. The Gram matrix of those graded columns resolves each to its own size.
        """
        own, old = stack.reader.matrix.dtype, stack.old.values
        precise = double_dtype(own)
        # With fewer modes, the rounding errors could later pass for further ones.
        if self.rough and own == np.float64 and len(old) >= self.truncation.size:
            own = np.dtype(np.float32)
        if not basis.size:
            return np.empty(0), np.empty((len(basis), 0), precise)
        trusted = stack.new_cols > 0 and _resolves(own, old, len(old))
        for dtype in dict.fromkeys([own, precise] if trusted else [precise]):
            gram = stack.gram(dtype, trusting=trusted and dtype == own)
            if not _is_in_range(gram, dtype):
                if dtype != precise:
                    continue
                stack = stack.in_range()
                gram = stack.gram(dtype)
            squares, vectors = np.linalg.eigh(basis.T @ gram @ basis)
            values = stack.unit * np.sqrt(squares[::-1].clip(0))
            weights = basis @ vectors[:, ::-1]
            kept = self.truncation.kept(values, dropped)
            # A zero eigenvalue may hide a small singular value, so all that could be kept count.
            if _resolves(dtype, values, max(kept, min(self.truncation.size, len(values)))):
                return values, weights[:, :kept].astype(dtype)
        _, values, right = np.linalg.svd(_graded_factor(stack.gram(precise, times=weights)))
        values *= stack.unit
        return values, weights @ right[: self.truncation.kept(values, dropped)].conj().T

    def r_factor(self, reader: BatchReader, svd: PartialSvd) -> Array:
        """Return the R factor of B. The merges have made its columns only nearly orthogonal."""
        stack = _Stack(reader, self.product, svd, svd, 0, unit=unit_for(svd.values[0]))
        gram = stack.gram(double_dtype(reader.matrix.dtype))
        require_finite(gram)
        return stack.unit * _graded_factor(gram)


def _rotations(stack: _Stack, weights: Array) -> tuple[Array, Array]:
    """Return what turns ``Columns.right`` of the old and of the new columns into the merged one.

    The right vector of d is constant on each side's columns with data, and has the sum zero.
    """
    old_cols, kept = len(stack.old.values), weights.shape[1]
    sides = np.split(weights[: old_cols + stack.new_cols], [old_cols])
    rotations = []
    for side, count in zip(sides, (-stack.old.count, stack.new.count), strict=True):
        rotation = np.zeros((len(side) + 1, kept + 1), double_dtype(weights.dtype))
        rotation[:-1, :-1], rotation[-1, -1] = side, 1
        if stack.shift:
            rotation[-1, :-1] = stack.shift / count * weights[-1].astype(rotation.dtype)
        rotations.append(rotation)
    return rotations[0], rotations[1]
