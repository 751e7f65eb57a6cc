"""The kinds of array that the package passes around."""

import sys
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.int64]
#: Some rows of a matrix in memory: a NumPy array, a SciPy sparse array, or an ``Implicit`` one.
Slab: TypeAlias = Any
#: An entry for each row or column: a NumPy array, or a Dask array if that would be too long.
Vector: TypeAlias = Any

NO_ROWS: Indices = np.empty(0, np.int64)


def squares(values: Array) -> Array:
    """Return the squared moduli of the entries."""
    if values.dtype.kind == "c":
        return np.asarray(values.real**2 + values.imag**2)
    return np.square(values)


def squared_norms(rows: Array) -> Array:
    """Return the squared norm of each row, without a temporary of their size."""
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    total: Array = np.einsum("ij,ij->i", parts[0], parts[0])
    for part in parts[1:]:
        total += np.einsum("ij,ij->i", part, part)
    return total


def aligned_empty(shape: tuple[int, int], dtype: Any, order: Literal["C", "F"]) -> Array:
    """Like ``np.empty``, but starting on a cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    aligned: Array = raw[offset : offset + size].view(dtype)
    return aligned.reshape(shape, order=order)


def is_instance(data: Any, module: str, *names: str) -> bool:
    """An object cannot belong to a library that was never imported."""
    library = sys.modules.get(module)
    return library is not None and any(
        isinstance(data, getattr(library, name, ())) for name in names
    )


def is_sparse(data: Any) -> bool:
    return is_instance(data, "scipy.sparse", "sparray", "spmatrix") or is_instance(
        data, "sparse", "SparseArray"
    )


def is_dask(data: Any) -> bool:
    return is_instance(data, "dask.array", "Array")


def random_rows(rows: Indices, width: int, seed: int, dtype: Any = np.float64) -> Array:
    """Return some rows of a matrix that depends on the seed alone: uniform in ±1, and never zero.

    Each is a hash of its number (Steele, Lea and Flood's SplitMix), so a task makes what it needs.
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
