"""Matrices and their chunked forms, for the options that go beyond the paper."""

import dask.array as da
import numpy as np
import scipy.sparse
from hypothesis import strategies as st

from tests.matrices import gaussian, with_spectrum

SEEDS = st.integers(0, 10**6)


def decaying(rows, cols, last, seed=0, dtype=np.float64):
    """Singular values fall geometrically from 1 to ``last``."""
    return with_spectrum(rows, cols, np.geomspace(1, last, min(rows, cols)), seed, dtype)


def scattered(rows, cols, seed=0, dtype=np.float64, density=0.2):
    """A sparse matrix whose rows and columns differ in size."""
    rng = np.random.default_rng(seed)
    values = gaussian(rows, cols, seed, dtype) * (rng.random((rows, cols)) < density)
    sizes = np.outer(rng.lognormal(0, 0.5, rows), rng.lognormal(0, 0.7, cols))
    return scipy.sparse.csr_array(values * sizes)


def pulses(rows, cols):
    """Snapshots of a spreading pulse. Neighbouring rows, and columns, are nearly equal."""
    x, t = np.linspace(0, 1, rows)[:, None], np.linspace(0, 1, cols)
    return np.exp(-(((x - 0.15 - 0.6 * t) / (0.04 + 0.05 * t)) ** 2)) * (1 + t)


def chunked(matrix, chunks):
    if isinstance(matrix, np.ndarray):
        return da.from_array(matrix, chunks)
    return da.from_array(matrix, chunks, asarray=False, meta=scipy.sparse.csr_array((0, 0)))


def values(matrix, center=None):
    """Return the dense matrix that ``cur`` factors."""
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return matrix - matrix.mean(int(center == "rows"), keepdims=True) if center else matrix


def indices(result):
    return result.rows.tolist(), result.cols.tolist()


@st.composite
def problems(draw):
    """A matrix of any kind, a chunked copy of it, and a centring."""
    shape = draw(st.sampled_from([(300, 110), (90, 240), (130, 130), (400, 30)]))
    seed, dtype = draw(SEEDS), draw(st.sampled_from([np.float64, np.complex128]))
    last = draw(st.sampled_from([None, 0.3, 1e-4, 1e-14]))
    matrix = scattered(*shape, seed, dtype) if last is None else decaying(*shape, last, seed, dtype)
    chunks = tuple(draw(st.integers(length // 4, length)) for length in shape)
    return matrix, chunked(matrix, chunks), draw(st.sampled_from([None, "columns", "rows"]))


def constraints(seed, length, included, share):
    """Return some indices to include, and a share of the others to exclude."""
    order = np.random.default_rng(seed).permutation(length)
    return order[:included], order[included : included + int(share * length)]
