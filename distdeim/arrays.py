"""The types of the arrays that the package passes around, and a few functions on plain arrays."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray
    from typing_extensions import TypeIs

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Indices: TypeAlias = NDArray[np.int64]
#: A factor of a result: a NumPy array, or a Dask array if that would be too large for memory.
Factor: TypeAlias = "Array | DaskArray"
#: An entry for each row or for each column of a matrix.
Vector: TypeAlias = "Array | DaskArray"


class Slab(Protocol):
    """Some consecutive rows of a matrix in memory, as one step of a pass sees them.

    It is a NumPy array, a SciPy sparse array, or an ``Implicit`` matrix that is never formed.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def T(self) -> Slab: ...
    def __getitem__(self, window: tuple[slice | Indices, slice | Indices], /) -> Slab: ...
    def __matmul__(self, other: Array, /) -> Array: ...
    def __rmatmul__(self, other: Array, /) -> Array: ...


class SparseArray(Slab, Protocol):
    """What the package uses of SciPy's compressed sparse arrays, which come without types."""

    data: Array
    indices: Array
    indptr: Array

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> DType: ...
    @property
    def nnz(self) -> int: ...
    @property
    def T(self) -> SparseArray: ...
    def __getitem__(self, window: object, /) -> SparseArray: ...
    def __truediv__(self, divisor: float, /) -> SparseArray: ...
    def __abs__(self) -> SparseArray: ...
    def power(self, exponent: int, /) -> SparseArray: ...
    def copy(self) -> SparseArray: ...
    def conj(self) -> SparseArray: ...
    def astype(self, dtype: DTypeLike, copy: bool = ...) -> SparseArray: ...
    def sum(self, axis: int) -> Array: ...
    def diagonal(self) -> Array: ...
    def toarray(self) -> Array: ...
    def tocsr(self) -> SparseArray: ...
    def tocsc(self) -> SparseArray: ...
    def tocoo(self) -> Any: ...


#: Part of a matrix whose entries are in memory, as a reader returns it.
DenseOrSparse: TypeAlias = Array | SparseArray

NO_ROWS: Indices = np.empty(0, np.int64)


def squares(values: Array) -> Array:
    """Return the squared moduli of the entries."""
    if values.dtype.kind == "c":
        return np.asarray(values.real**2 + values.imag**2)
    return np.square(values)


def squared_norms(rows: Array) -> Array:
    """Return the squared norm of each row, without a temporary as large as ``rows``."""
    total: Array = np.einsum("ij,ij->i", rows.real, rows.real)
    if rows.dtype.kind == "c":
        total += np.einsum("ij,ij->i", rows.imag, rows.imag)
    return total


def aligned_empty(shape: tuple[int, int], dtype: DTypeLike, order: Literal["C", "F"]) -> Array:
    """Like ``np.empty``, but starting on a cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    aligned: Array = raw[offset : offset + size].view(dtype)
    return aligned.reshape(shape, order=order)


def is_instance(data: object, module: str, *names: str) -> bool:
    """Whether ``data`` is of one of these classes of a library, without importing the library."""
    library = sys.modules.get(module)
    return any(isinstance(data, getattr(library, name, ())) for name in names)


def is_scipy_sparse(data: object) -> TypeIs[SparseArray]:
    return is_instance(data, "scipy.sparse", "sparray", "spmatrix")


def is_sparse(data: object) -> bool:
    """Whether ``data`` is a sparse array of SciPy or of the ``sparse`` package."""
    return is_scipy_sparse(data) or is_instance(data, "sparse", "SparseArray")


def is_dask(data: object) -> TypeIs[DaskArray]:
    return is_instance(data, "dask.array", "Array")


def random_rows(rows: Indices, width: int, seed: int, dtype: DTypeLike = np.float64) -> Array:
    """Return some rows of a matrix that depends on the seed alone: uniform in ±1, and never zero.

    Each row is a hash of its number (Steele, Lea and Flood's SplitMix), so a task can make just
    the rows that it needs.
    """
    words = -(-width // 4)
    state = rows.astype(np.uint64)[:, None] * np.uint64(words) + np.arange(words, dtype=np.uint64)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    odd = state.astype("<u8", copy=False).view("<i2")[:, :width] | np.int16(1)
    return np.asarray(np.multiply(odd, 2.0**-15, dtype=dtype))
