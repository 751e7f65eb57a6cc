"""Reads a source back, the way the algorithms do."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from distdeim.errors import InputError
from distdeim.io import open_source as open_with_options
from distdeim.options import ReadOptions
from distdeim.runtime.source import LazyMatrix


def open_source(data, spill=None, **options):
    return open_with_options(data, ReadOptions(**options), spill)


def matrix(m=13, n=7, seed=0):
    return np.random.default_rng(seed).standard_normal((m, n))


def sparse_matrix(m=23, n=11, seed=0):
    return scipy.sparse.random_array((m, n), density=0.3, format="csr", rng=seed)


def is_sparse(source):
    data = source.data
    if isinstance(data, LazyMatrix):
        return data.nnz is not None
    return isinstance(getattr(data, "_meta", data), scipy.sparse.csr_array)


def _plain(block, source):
    """Check a block against the contract, and make it dense."""
    assert block.dtype == source.data.dtype
    if not is_sparse(source):
        assert type(block) is np.ndarray
        return block
    assert type(block) is scipy.sparse.csr_array
    assert block.has_canonical_format
    return block.toarray()


def dense(source):
    """Return all values. A lazy matrix is pickled first, and read in uneven windows."""
    data = source.data
    if isinstance(data, LazyMatrix):
        data = pickle.loads(pickle.dumps(data))
        data.check_visible()
        rows, cols = (
            [slice(a, b) for a, b in [(0, n // 3), (n // 3, n - 1), (n - 1, n)] if a < b]
            for n in source.shape
        )
        return np.block([[_plain(data.read(i, j), source) for j in cols] for i in rows])
    if hasattr(data, "dask"):
        assert all(size > 0 for sizes in data.chunks for size in sizes)
        blocks = data.to_delayed().tolist()
        return np.block([[_plain(b.compute(scheduler="sync"), source) for b in r] for r in blocks])
    return _plain(data, source)


def read(data, **options):
    return dense(open_source(data, **options))


def labels(axis):
    if axis is None:
        return None
    assert all(values.dtype.kind in "biufmMU" for values in axis.values)
    sizes = [len(values) for values in axis.values]
    return axis.take(np.arange(np.prod(sizes) if axis.grid else sizes[0]))


def refused(data, pattern, **options):
    """Assert that opening fails with one line that matches, and return that line."""
    with pytest.raises(InputError, match=pattern) as caught:
        open_source(data, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
