"""Products of a tall array with a narrow one."""

import numpy as np

from distdeim.arrays import Array, aligned_empty
from distdeim.kernels.library import compiled, load, stride_along

#: BLAS is faster for weights with more columns, entries or (if ``tall`` lies by columns) rows.
_MOST_COLS, _MOST_ENTRIES, _MOST_ROWS = 96, 48_000, 256
#: With AVX-512, the kernels stay ahead for weights this many times as large.
_WIDE_REACH = 6
#: The rows that ``adjoint_product`` sums in one call, so that they stay in the cache.
_SUMMED_ROWS = 128
#: The entries that are converted to another dtype at a time, so that they stay in the cache.
_CAST_ENTRIES = 2**16


def tall_product(tall: Array, weights: Array, out: Array | None = None) -> Array:
    """Return ``tall @ weights``, by default with contiguous columns.

    NaN in ``tall`` may go unnoticed where all of its weights are zero.
    """
    rows, cols = len(tall), weights.shape[1]
    dtype = np.result_type(tall, weights)
    if out is None:
        out = aligned_empty((rows, cols), dtype, "F")
    if dtype == np.float64 and rows >= 16 and weights.size and _try_kernel(tall, weights, out):
        return out
    if not out.dtype == tall.dtype == weights.dtype:
        step = max(16, _CAST_ENTRIES // max(1, tall.shape[1]))
        for low in range(0, rows, step):
            out[low : low + step] = tall[low : low + step] @ weights
    elif out.strides[0] == out.itemsize:  # BLAS writes in place only along the last axis.
        np.matmul(weights.T, tall.T, out=out.T)
    else:
        np.matmul(tall, weights, out=out)
    return out


def adjoint_product(narrow: Array, tall: Array) -> Array:
    """Return ``narrow.conj().T @ tall``."""
    (rows, cols), width = tall.shape, narrow.shape[1]
    pays = _has_avx512() and cols >= 128 and 16 <= width <= _WIDE_REACH * _MOST_COLS
    # Rows a multiple of 2 KiB apart would fall on the same few lines of the cache.
    if not (pays and narrow.dtype == np.float64 and (stride_along(tall, 1) or 0) % 256):
        return np.asarray(narrow.conj().T @ tall)
    total, part = np.zeros((cols, width), order="F"), aligned_empty((cols, width), np.float64, "F")
    for low in range(0, rows, _SUMMED_ROWS):
        block = slice(low, low + _SUMMED_ROWS)
        total += tall_product(tall[block].T, narrow[block], part)
    return total.T


def _has_avx512() -> bool:
    return compiled() is not None and compiled() is load(8)


def _try_kernel(tall: Array, weights: Array, out: Array) -> bool:
    """Multiply into ``out`` with a compiled kernel, if one applies. Return whether one did."""
    (rows, inner), cols = tall.shape, weights.shape[1]
    library, out_stride = compiled(), stride_along(out, 0)
    if library is None or out_stride is None:
        return False
    reach = _WIDE_REACH if _has_avx512() else 1
    if cols > reach * _MOST_COLS or weights.size > reach * _MOST_ENTRIES:
        return False
    if weights.shape[0] != inner or out.shape != (rows, cols):
        raise ValueError(f"Cannot multiply {tall.shape} by {weights.shape} into {out.shape}.")
    weights = np.ascontiguousarray(weights, np.float64)
    before, after = (rows, inner, cols, tall.ctypes.data), (out.ctypes.data, out_stride)
    if (stride := stride_along(tall, 0)) is not None and inner <= _MOST_ROWS:
        library.multiply_columns(*before, stride, weights.ctypes.data, *after)
    elif (stride := stride_along(tall, 1)) is not None:
        work = aligned_empty((inner, cols + 23), np.float64, "C")
        library.multiply_rows(*before, stride, weights.ctypes.data, *after, work.ctypes.data)
    else:
        return False
    return True
