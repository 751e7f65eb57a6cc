"""MaxVol exchanges: B becomes ``B - outer(B[:, col], update)``."""

import numpy as np

from distdeim.arrays import Array, Indices, aligned_empty
from distdeim.kernels.library import compiled, stride_along
from distdeim.kernels.scores import TILE

_CACHED_ENTRIES = 2**15


def exchanged_maxima(coefficients: Array, col: int, update: Array) -> Array:
    """Make one exchange in place, and return each row's largest magnitude."""
    library, stride = compiled(), stride_along(coefficients, 0)
    if library is None or stride is None:
        columns = coefficients.T
        columns -= update[:, None] * columns[col]
        return np.asarray(np.abs(columns).max(axis=0))
    maxima, update = np.empty(len(coefficients)), np.ascontiguousarray(update, np.float64)
    where = (coefficients.ctypes.data, stride, col, update.ctypes.data, maxima.ctypes.data)
    library.exchange(*coefficients.shape, *where)
    return maxima


def first_exchanges(
    work: Array, picks: Indices, bar: float, tied: float, most: int
) -> tuple[Array, Array, Array]:
    """Begin MaxVol on ``work``, which stacks B on X[t]⁻¹, and update it and the picks in place.

    A kernel makes up to ``most`` exchanges whose coefficients reach ``bar``, and the caller makes
    the rest. Return those coefficients, X[t]⁻¹ before each, and each row's largest magnitude.
    """
    rows, width = len(work) - len(picks), len(picks)
    library, stride = compiled(), stride_along(work, 0)
    tops, inverses = np.zeros(most), np.empty((most, width, width))
    if library is None or stride is None or rows < TILE:
        return tops[:0], inverses[:0], exchanged_maxima(work, 0, np.zeros(width))
    maxima = np.empty(len(work))
    where = (each.ctypes.data for each in (picks, tops, inverses, maxima))
    library.maxvol(rows, width, work.ctypes.data, stride, bar, tied, most, *where)
    done = np.count_nonzero(tops)
    return tops[:done], inverses[:done].transpose(0, 2, 1), maxima


def chain_maxima(old: Array, cols: Indices, updates: Array, kept: int, out: Array) -> Array:
    """Apply the first ``kept`` exchanges to ``old``, writing to ``out``, and then try the others.

    ``maxima[0]`` has the largest magnitude in each row of ``out``, and ``maxima[i]`` has the same
    after i further exchanges. The result is ``maxima``.
    """
    rows, width = old.shape
    if kept == 0:  # The kernel keeps at least one exchange, so begin with one that does nothing.
        cols, updates, kept = np.insert(cols, 0, 0), np.vstack([np.zeros(width), *updates]), 1
    cols = np.ascontiguousarray(cols, np.int64)
    chain = aligned_empty((len(cols) + 1, width), old.dtype, "C")  # The last row is work space.
    chain[:-1] = updates
    maxima = np.empty((len(cols) - kept + 1, rows))
    library, strides = compiled(), (stride_along(old, 1), stride_along(out, 1))
    if library is not None and None not in strides:
        library.exchange_chain(
            *(rows, width, old.ctypes.data, strides[0]),
            *(len(cols), kept, cols.ctypes.data, chain.ctypes.data),
            *(out.ctypes.data, strides[1], maxima.ctypes.data, chain[-1].ctypes.data),
        )
        return maxima
    batch_size = max(8, _CACHED_ENTRIES // width)
    for low in range(0, rows, batch_size):
        work = np.array(old[low : low + batch_size], order="C")
        for step, col in enumerate(cols):
            work -= work[:, col, None] * chain[step]
            if step == kept - 1:
                out[low : low + batch_size] = work
            if step >= kept - 1:
                np.abs(work).max(axis=1, out=maxima[step - kept + 1, low : low + batch_size])
    return maxima
