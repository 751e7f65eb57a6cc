"""What a task sees of a matrix: slabs of rows, which are dense, sparse or implicit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm

from distdeim.arrays import Array, Indices, Slab, squared_norms, squares
from distdeim.kernels.products import adjoint_product, tall_product

#: Makes a new slab from one in double precision and the numbers of its rows in the whole matrix.
#: Those are a slice, or indices if a few rows are fetched: ``weights[rows]`` serves for both. Its
#: columns come last. They are all, unless the slab is a tile.
Transform = Callable[[Slab, slice | Indices, slice], Slab]
_TILE_ENTRIES = 2**17
#: How many columns of an operator are formed at a time.
_BLOCK_COLS = 32


class NonFiniteError(Exception):
    """A pass met NaN or infinity. A census then finds out whether that is a mask or a fault."""


def double(dtype: Any) -> np.dtype[Any]:
    """Return the type in which all arithmetic is done."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def precision(dtype: Any) -> np.dtype[Any]:
    """Return the type of the results for an input type: single stays single."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f" and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(np.complex64) if dtype.kind == "c" and dtype.itemsize == 8 else double(dtype)


class Implicit(ABC):
    """A slab that is never formed. It multiplies, slices and transposes as a sparse one does."""

    __array_ufunc__ = None  # Makes ``array @ self`` defer to ``__rmatmul__``.

    @abstractmethod
    def row_squares(self) -> Array: ...

    def norm(self) -> float:
        """Return the Frobenius norm, without overflow, by forming the shorter side."""
        slab: Slab = self
        tall = slab.T if slab.shape[0] < slab.shape[1] else slab
        return math.hypot(*(frobenius(dense(tall[:, x])) for x in column_blocks(tall.shape[1])))

    @abstractmethod
    def scaled(self, rows: Array | None, cols: Array | None) -> Implicit: ...


@dataclass(frozen=True)
class Shifted(Implicit):
    """``sparse - outer(left, right)``. An operator may stand in for the sparse array."""

    sparse: Any
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> Shifted:
        return Shifted(self.sparse.T, self.right, self.left)

    def __matmul__(self, other: Array) -> Any:
        return self.sparse @ other - np.multiply.outer(self.left, self.right @ other)

    def __rmatmul__(self, other: Array) -> Any:
        return other @ self.sparse - np.multiply.outer(other @ self.left, self.right)

    def __getitem__(self, window: tuple[Any, Any]) -> Shifted:
        rows, cols = window
        return Shifted(self.sparse[rows, cols], self.left[rows], self.right[cols])

    def toarray(self) -> Any:
        return dense(self.sparse) - np.outer(self.left, self.right)

    def row_squares(self) -> Array:
        if is_operator(self):
            return row_squares_by_blocks(self)
        slab, unit = self.normalized()
        cross = (slab.left.conj() * (slab.sparse @ slab.right.conj())).real
        shift = squares(slab.left) * squares(slab.right).sum()
        return np.asarray(np.maximum(row_squares(slab.sparse) - 2 * cross + shift, 0) * unit * unit)

    def norm(self) -> float:
        if is_operator(self):
            return super().norm()
        slab, unit = self.normalized()
        cross = np.vdot(slab.left, slab.sparse @ slab.right.conj()).real
        shift = frobenius(slab.left) * frobenius(slab.right)
        return unit * math.sqrt(max(frobenius(slab.sparse) ** 2 - 2 * cross + shift**2, 0))

    def normalized(self) -> tuple[Shifted, float]:
        """Return a sparse slab in a form whose squares neither cancel nor overflow.

        A mean can be far above the spread only in a row or a column without zeros. There the shift
        is subtracted from the stored entries, which adds no new ones.

        Returns
        -------
        slab : Shifted
            The same matrix, divided by ``unit``.
        unit : float
            A power of two, which is 1 for values of ordinary size.
        """
        sparse, left, right = self.sparse.tocsr(), self.left, self.right
        counts = np.diff(sparse.indptr)
        full_rows = counts == len(right)
        full_cols = np.bincount(sparse.indices, minlength=len(right)) == len(left)
        if full_rows.any() or full_cols.any():
            rows, cols = np.repeat(np.arange(len(left)), counts), sparse.indices
            shift = np.where(full_rows[rows] | full_cols[cols], left[rows] * right[cols], 0)
            sparse = type(sparse)((sparse.data - shift, cols, sparse.indptr), sparse.shape)
            left, right = np.where(full_rows, 0, left), np.where(full_cols, 0, right)
        left_size, right_size = frobenius(left), frobenius(right)
        unit = unit_for(max(frobenius(sparse), left_size * right_size))
        if unit != 1:
            sparse = sparse / unit
        if not (left_size and right_size):
            return Shifted(sparse, np.zeros_like(left), np.zeros_like(right)), unit
        return Shifted(sparse, left / left_size, right * left_size / unit), unit

    def scaled(self, rows: Array | None, cols: Array | None) -> Shifted:
        left = self.left if rows is None else self.left * rows
        right = self.right if cols is None else self.right * cols
        return Shifted(scaled(self.sparse, rows, cols), left, right)


def is_operator(slab: Slab) -> bool:
    """Whether each of a slab's rows or columns costs a product."""
    return is_operator(slab.sparse) if isinstance(slab, Shifted) else isinstance(slab, Implicit)


def scaled(slab: Slab, rows: Array | None, cols: Array | None) -> Slab:
    """Return a slab with its rows and columns multiplied by these factors, where there are any."""
    if rows is None and cols is None:
        return slab
    if isinstance(slab, Implicit):
        return slab.scaled(rows, cols)
    if isinstance(slab, np.ndarray):
        slab = slab if rows is None else slab * rows[:, None]
        return slab if cols is None else slab * cols
    slab = slab.tocsr()
    values = slab.data if rows is None else slab.data * np.repeat(rows, np.diff(slab.indptr))
    values = values if cols is None else values * cols[slab.indices]
    return type(slab)((values, slab.indices, slab.indptr), slab.shape)


def dense(slab: Slab) -> Array:
    """Return a slab, or a few of its columns, as a NumPy array."""
    return slab if isinstance(slab, np.ndarray) else np.asarray(slab.toarray())


def stack(slabs: list[Slab]) -> Slab:
    """Join slabs from top to bottom. Only plain sparse ones stay sparse."""
    if isinstance(slabs[0], np.ndarray | Implicit):
        return np.concatenate([dense(slab) for slab in slabs])
    import scipy.sparse

    return scipy.sparse.vstack(slabs, format="csr")


def times(slab: Slab, weights: Array, out: Array | None = None) -> Array:
    """Return ``slab @ weights``."""
    if isinstance(slab, np.ndarray):
        return tall_product(slab, weights, out)
    if out is None:
        return np.asarray(slab @ weights)
    out[...] = slab @ weights
    return out


def along(basis: Array, slab: Slab) -> Array:
    """Return ``basis.conj().T @ slab``."""
    return adjoint_product(basis, slab) if isinstance(slab, np.ndarray) else basis.conj().T @ slab


def row_squares(slab: Slab) -> Array:
    """Return the squared norm of each row."""
    if isinstance(slab, Implicit):
        return slab.row_squares()
    if not isinstance(slab, np.ndarray):
        return np.asarray(abs(slab).power(2).sum(axis=1))
    return squared_norms(slab)


def column_blocks(cols: int) -> Iterator[slice]:
    """Yield the groups in which the columns of an operator are formed, if all are needed."""
    return (slice(low, min(low + _BLOCK_COLS, cols)) for low in range(0, cols, _BLOCK_COLS))


def row_squares_by_blocks(slab: Slab) -> Array:
    """Return the squared norm of each row of an operator, by forming its shorter side."""
    rows, cols = slab.shape
    if rows < cols:
        return np.concatenate([squared_norms(dense(slab.T[:, x]).T) for x in column_blocks(rows)])
    return np.asarray(sum(squared_norms(dense(slab[:, x])) for x in column_blocks(cols)))


def unit_for(size: float) -> float:
    """Return a divisor that keeps the squares of values of this size in range.

    It is 1 for ordinary sizes, and otherwise a power of two, which changes no digit.
    """
    if 1e-60 < size < 1e60:
        return 1.0
    return math.ldexp(1, min(max(math.frexp(size)[1], -1000), 1000))


def row_norms(rows: Array) -> Array:
    """Return the norm of each row of an array, without overflow or underflow."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        norms = np.sqrt(squared_norms(rows))
        if len(doubtful := np.flatnonzero((norms < 1e-140) | (norms > 1e140))):
            sizes = np.abs(rows[doubtful])
            largest = sizes.max(axis=1, initial=np.finfo(float).tiny)
            norms[doubtful] = largest * np.sqrt(squared_norms(sizes / largest[:, None]))
    return np.asarray(norms)


def frobenius(slab: Slab) -> float:
    """Return the Frobenius norm, without overflow."""
    if isinstance(slab, Implicit):
        return slab.norm()
    values = (slab if isinstance(slab, np.ndarray) else slab.data).ravel(order="K")
    with np.errstate(all="ignore"):
        total = float(np.vdot(values, values).real)
    # The plain sum is several times faster than LAPACK's scaled one.
    limit = 1e20 if values.dtype == np.float32 else 1e200
    return total**0.5 if 1 / limit < total < limit else float(norm(values, check_finite=False))


def residual_tiles(slab: Slab, left: Array, right: Array) -> Iterator[Array]:
    """Yield ``slab - left @ right``, a few rows at a time."""
    tile = max(8, _TILE_ENTRIES // slab.shape[1])
    for low in range(0, slab.shape[0], tile):
        yield dense(slab[low : low + tile, :]) - left[low : low + tile] @ right


def require_finite(slab: Slab) -> None:
    """Raise ``NonFiniteError`` if the slab holds NaN or infinity."""
    if isinstance(slab, Implicit):  # An operator checks its products.
        return
    if not np.isfinite(slab if isinstance(slab, np.ndarray) else slab.data).all():
        raise NonFiniteError


def within(indices: Indices, start: int, rows: int) -> Indices:
    """Return the positions in a slab of those ascending indices that fall in it."""
    low, high = np.searchsorted(indices, (start, start + rows))
    return indices[low:high] - start
