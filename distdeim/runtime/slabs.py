"""Slabs, and the arithmetic that works on every kind of them.

A *slab* is the block of consecutive rows that one call of a step sees. It is a NumPy array, a SciPy
sparse array, or an ``Implicit`` matrix, whose entries are never formed.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import norm

from distdeim import arrays
from distdeim.arrays import Array, DenseOrSparse, DType, Indices, Slab, SparseArray
from distdeim.errors import InputError
from distdeim.kernels.products import adjoint_product, tall_product
from distdeim.runtime.engine import all_threads

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: ``transform(slab, rows, cols)`` makes a new slab from one in double precision. ``rows`` and
#: ``cols`` locate the slab in the whole matrix. ``rows`` holds indices if single rows were fetched,
#: and ``cols`` covers all columns unless the slab is a tile.
SlabTransform = Callable[[Slab, slice | Indices, slice], Slab]
#: For functions that return a NumPy array if they are given one.
SlabT = TypeVar("SlabT", Array, Slab)

#: How many entries of a residual are formed at a time.
_RESIDUAL_ENTRIES = 2**17
#: How many columns of an operator are formed at a time.
_BLOCK_COLS = 32


class NonFiniteError(Exception):
    """A pass met NaN or infinity. ``find_missing`` then tells a mask from a fault in the data."""


def double_dtype(dtype: DTypeLike) -> DType:
    """Return float64 or complex128, the type in which all arithmetic is done."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def result_dtype(dtype: DTypeLike) -> DType:
    """Return the type of the results for an input of this type. Single precision stays single."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f" and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    if dtype.kind == "c" and dtype.itemsize == 8:
        return np.dtype(np.complex64)
    return double_dtype(dtype)


class Implicit(Slab):
    """A slab that is never formed. It multiplies, slices and transposes like a sparse array."""

    __array_ufunc__ = None  # Makes ``array @ self`` defer to ``__rmatmul__``.

    @abstractmethod
    def toarray(self) -> Array: ...
    @abstractmethod
    def scaled(self, rows: Array | None, cols: Array | None) -> Implicit: ...

    def row_squares(self) -> Array:
        """Return the squared norm of each row, by forming the shorter side in blocks."""
        rows, cols = self.shape
        if rows < cols:
            blocks = (dense(self.T[:, block]).T for block in column_blocks(rows))
            return np.concatenate([arrays.squared_norms(block) for block in blocks])
        blocks = (dense(self[:, block]) for block in column_blocks(cols))
        return np.asarray(sum(arrays.squared_norms(block) for block in blocks))

    def norm(self) -> float:
        """Return the Frobenius norm, without overflow, by forming the shorter side in blocks."""
        tall = self.T if self.shape[0] < self.shape[1] else self
        blocks = (dense(tall[:, block]) for block in column_blocks(tall.shape[1]))
        return math.hypot(*map(frobenius, blocks))


@dataclass(frozen=True)
class Shifted(Implicit):
    """``sparse - outer(left, right)``: a centred slab. ``sparse`` may also be an operator."""

    sparse: Slab
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> Shifted:
        return Shifted(self.sparse.T, self.right, self.left)

    def __matmul__(self, other: Array) -> Array:
        return np.asarray(self.sparse @ other - np.multiply.outer(self.left, self.right @ other))

    def __rmatmul__(self, other: Array) -> Array:
        return np.asarray(other @ self.sparse - np.multiply.outer(other @ self.left, self.right))

    def __getitem__(self, window: tuple[slice | Indices, slice | Indices]) -> Shifted:
        rows, cols = window
        return Shifted(self.sparse[rows, cols], self.left[rows], self.right[cols])

    def toarray(self) -> Array:
        return np.asarray(dense(self.sparse) - np.outer(self.left, self.right))

    def row_squares(self) -> Array:
        if is_operator(self):
            return super().row_squares()
        slab, unit = self.normalized()
        cross = (slab.left.conj() * (slab.sparse @ slab.right.conj())).real
        shift = arrays.squares(slab.left) * arrays.squares(slab.right).sum()
        return np.asarray(np.maximum(row_squares(slab.sparse) - 2 * cross + shift, 0) * unit * unit)

    def norm(self) -> float:
        if is_operator(self):
            return super().norm()
        slab, unit = self.normalized()
        cross = np.vdot(slab.left, slab.sparse @ slab.right.conj()).real
        shift = frobenius(slab.left) * frobenius(slab.right)
        return unit * math.sqrt(max(frobenius(slab.sparse) ** 2 - 2 * cross + shift**2, 0))

    def normalized(self) -> tuple[Shifted, float]:
        """Return ``(self / unit, unit)``, in a form whose squares neither cancel nor overflow.

        A mean can be far above the spread only in a row or a column without zeros. There the shift
        is subtracted from the stored entries, which adds no new ones. ``unit`` is a power of two,
        and is 1 for values of ordinary size.
        """
        sparse = as_sparse(self.sparse).tocsr()
        left, right = self.left, self.right
        counts = np.diff(sparse.indptr)
        full_rows = counts == len(right)
        full_cols = np.bincount(sparse.indices, minlength=len(right)) == len(left)
        if full_rows.any() or full_cols.any():
            rows, cols = np.repeat(np.arange(len(left)), counts), sparse.indices
            shift = np.where(full_rows[rows] | full_cols[cols], left[rows] * right[cols], 0)
            sparse = _with_values(sparse, sparse.data - shift)
            left, right = np.where(full_rows, 0, left), np.where(full_cols, 0, right)
        left_size, right_size = frobenius(left), frobenius(right)
        unit = unit_for(max(frobenius(sparse), left_size * right_size))
        if unit != 1:
            sparse = sparse / unit
        if left_size == 0 or right_size == 0:
            return Shifted(sparse, np.zeros_like(left), np.zeros_like(right)), unit
        return Shifted(sparse, left / left_size, right * left_size / unit), unit

    def scaled(self, rows: Array | None, cols: Array | None) -> Shifted:
        left = self.left if rows is None else self.left * rows
        right = self.right if cols is None else self.right * cols
        return Shifted(scaled(self.sparse, rows, cols), left, right)


@dataclass(frozen=True, eq=False)
class MatrixFree(Implicit):
    """A SciPy ``LinearOperator`` as a single slab, which is known by its products alone.

    The slab is ``diag(left) A diag(right)``. A is the operator, or its plain transpose if
    ``flipped`` is set.
    """

    operator: LinearOperator
    flipped: bool = False
    left: Array | None = None
    right: Array | None = None
    #: How many vectors were multiplied, and in how many calls. All views share one counter.
    counts: Counter[str] = field(default_factory=Counter)
    #: The planner treats an operator as a sparse matrix that stores nothing.
    nnz = 0

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = map(int, self.operator.shape)
        return (cols, rows) if self.flipped else (rows, cols)

    @property
    def dtype(self) -> DType:
        dtype: DType = np.dtype(self.operator.dtype)
        return dtype

    @property
    def T(self) -> MatrixFree:
        return replace(self, flipped=not self.flipped, left=self.right, right=self.left)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> MatrixFree:
        """Return the slab itself, since its products are always in double precision."""
        return self

    def scaled(self, rows: Array | None, cols: Array | None) -> MatrixFree:
        return replace(self, left=_combined(self.left, rows), right=_combined(self.right, cols))

    def __matmul__(self, other: Array) -> Array:
        block = scaled(other.reshape(len(other), -1), self.right, None)
        product = self._product(block) if block.size else np.empty((self.shape[0], 0))
        return scaled(product, self.left, None).reshape(self.shape[0], *other.shape[1:])

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T

    def _product(self, block: Array) -> Array:
        """Call the user's operator, and check what it returns."""
        self.counts.update(products=block.shape[1], block_products=1)
        # The operator may overwrite its argument and reuse its result, so both are copied.
        block = np.array(block, complex if block.dtype.kind == "c" else double_dtype(self.dtype))
        with all_threads():
            if self.flipped:
                product = self._adjoint(block.conj()).conj()
            else:
                product = np.asarray(self.operator.matmat(block))
        if product.dtype.kind == "c" and block.dtype.kind != "c":
            raise InputError(
                f"The operator has the dtype {self.dtype}, but its products are complex. "
                "Give it a complex dtype."
            )
        if product.shape != (self.shape[0], block.shape[1]):
            raise InputError(
                f"The operator's product with {block.shape[1]} vectors has shape {product.shape}, "
                f"not {(self.shape[0], block.shape[1])}. Correct its matmat and rmatmat."
            )
        if not np.isfinite(product).all():
            raise InputError("A product with the operator holds NaN or infinity. Correct it.")
        return np.array(product, block.dtype)

    def _adjoint(self, block: Array) -> Array:
        try:
            return np.asarray(self.operator.rmatmat(block))
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                "The operator has no working adjoint. Give it rmatmat, or at least rmatvec."
            ) from error

    def __getitem__(self, window: tuple[slice | Indices, slice | Indices]) -> Array:
        """Form the window's columns, or its rows if they are fewer. Each costs one product."""
        rows, cols = np.arange(self.shape[0])[window[0]], np.arange(self.shape[1])[window[1]]
        if len(rows) < len(cols):
            return self.T[cols, rows].T
        unit_vectors = np.zeros((self.shape[1], len(cols)))
        unit_vectors[cols, np.arange(len(cols))] = 1
        return (self @ unit_vectors)[window[0]]

    def toarray(self) -> Array:
        return self[:, :]

    def sum(self, axis: int) -> Array:
        return (self if axis == 1 else self.T) @ np.ones(self.shape[axis])


def _combined(first: Array | None, second: Array | None) -> Array | None:
    """Multiply two vectors of factors, where None stands for ones."""
    if first is None:
        return second
    return first if second is None else first * second


def _with_values(csr: SparseArray, values: Array) -> SparseArray:
    """Return a CSR array with the same sparsity pattern and other values."""
    constructor: Callable[..., SparseArray] = type(csr)
    return constructor((values, csr.indices, csr.indptr), csr.shape)


def as_sparse(slab: Slab) -> SparseArray:
    """Narrow the type of a slab that is known to be a SciPy sparse array."""
    if not arrays.is_scipy_sparse(slab):
        raise TypeError(f"A sparse slab was expected, not a {type(slab).__name__}.")
    return slab


def is_operator(slab: Slab) -> bool:
    """Whether the slab rests on a ``LinearOperator``, so that a row or column costs a product."""
    return is_operator(slab.sparse) if isinstance(slab, Shifted) else isinstance(slab, Implicit)


def scaled(slab: SlabT, rows: Array | None, cols: Array | None) -> SlabT:
    """Return ``diag(rows) @ slab @ diag(cols)``, where None stands for ones."""
    if rows is None and cols is None:
        return slab
    if isinstance(slab, np.ndarray):
        product = slab if rows is None else slab * rows[:, None]
        return np.asarray(product if cols is None else product * cols)
    if isinstance(slab, Implicit):
        return slab.scaled(rows, cols)
    csr = as_sparse(slab).tocsr()
    values = csr.data if rows is None else csr.data * np.repeat(rows, np.diff(csr.indptr))
    return _with_values(csr, values if cols is None else values * cols[csr.indices])


def dense(slab: Slab) -> Array:
    """Return a slab as a NumPy array."""
    if isinstance(slab, np.ndarray):
        return slab
    return slab.toarray() if isinstance(slab, Implicit) else as_sparse(slab).toarray()


def stack(slabs: Sequence[Slab]) -> DenseOrSparse:
    """Join slabs from top to bottom. Sparse arrays stay sparse, and implicit slabs are formed."""
    if isinstance(slabs[0], np.ndarray | Implicit):
        return np.concatenate([dense(slab) for slab in slabs])
    import scipy.sparse

    return as_sparse(scipy.sparse.vstack(slabs, format="csr"))


def times(slab: Slab, weights: Array, out: Array | None = None) -> Array:
    """Return ``slab @ weights``."""
    if isinstance(slab, np.ndarray):
        return tall_product(slab, weights, out)
    if out is None:
        return np.asarray(slab @ weights)
    out[...] = slab @ weights
    return out


def adjoint_times(basis: Array, slab: Slab) -> Array:
    """Return ``basis.conj().T @ slab``."""
    return adjoint_product(basis, slab) if isinstance(slab, np.ndarray) else basis.conj().T @ slab


def row_squares(slab: Slab) -> Array:
    """Return the squared norm of each row."""
    if isinstance(slab, np.ndarray):
        return arrays.squared_norms(slab)
    if isinstance(slab, Implicit):
        return slab.row_squares()
    return np.asarray(abs(as_sparse(slab)).power(2).sum(axis=1))


def column_blocks(cols: int) -> Iterator[slice]:
    """Yield the groups in which the columns of an operator are formed, if all are needed."""
    return (slice(low, min(low + _BLOCK_COLS, cols)) for low in range(0, cols, _BLOCK_COLS))


def unit_for(size: float) -> float:
    """Return a divisor that keeps the squares of values of this size in range.

    The divisor is 1 for ordinary sizes, and otherwise a power of two, which changes no digit.
    """
    if 1e-60 < size < 1e60:
        return 1.0
    return math.ldexp(1, min(max(math.frexp(size)[1], -1000), 1000))


def row_norms(rows: Array) -> Array:
    """Return the norm of each row of an array, without overflow or underflow."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        norms = np.sqrt(arrays.squared_norms(rows))
        if len(extreme := np.flatnonzero((norms < 1e-140) | (norms > 1e140))):
            sizes = np.abs(rows[extreme])
            largest = sizes.max(axis=1, initial=np.finfo(float).tiny)
            norms[extreme] = largest * np.sqrt(arrays.squared_norms(sizes / largest[:, None]))
    return np.asarray(norms)


def _stored_values(slab: Slab) -> Array:
    return slab if isinstance(slab, np.ndarray) else as_sparse(slab).data


def frobenius(slab: Slab) -> float:
    """Return the Frobenius norm, without overflow."""
    if isinstance(slab, Implicit):
        return slab.norm()
    values = _stored_values(slab).ravel(order="K")
    with np.errstate(all="ignore"):
        total = float(np.vdot(values, values).real)
    # The plain sum of squares is several times faster than LAPACK's scaled sum.
    limit = 1e20 if values.dtype == np.float32 else 1e200
    return total**0.5 if 1 / limit < total < limit else float(norm(values, check_finite=False))


def residual_tiles(slab: Slab, left: Array, right: Array) -> Iterator[Array]:
    """Yield ``slab - left @ right``, a few rows at a time."""
    height = max(8, _RESIDUAL_ENTRIES // slab.shape[1])
    for low in range(0, slab.shape[0], height):
        yield dense(slab[low : low + height, :]) - left[low : low + height] @ right


def require_finite(slab: Slab) -> None:
    """Raise ``NonFiniteError`` if the slab holds NaN or infinity. An operator checks itself."""
    if not isinstance(slab, Implicit) and not np.isfinite(_stored_values(slab)).all():
        raise NonFiniteError


def zero_rows(zeroed: Indices, slab: Slab, rows: slice | Indices, cols: slice) -> Array:
    """The slab transform that puts zeros in some rows, given their ascending numbers."""
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    kept = zeroed[np.searchsorted(zeroed, numbers).clip(max=len(zeroed) - 1)] != numbers
    return np.where(kept[:, None], dense(slab), 0)


def within(indices: Indices, start: int, rows: int) -> Indices:
    """Return the ascending ``indices`` that fall in a slab, counted from its row ``start``."""
    low, high = np.searchsorted(indices, (start, start + rows))
    return indices[low:high] - start
