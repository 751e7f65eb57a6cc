import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from distdeim.errors import InputError
from distdeim.runtime.source import LazyMatrix
from tests.io.reading import (
    dense,
    is_sparse,
    labels,
    matrix,
    open_source,
    read,
    refused,
    sparse_matrix,
)


def test_an_array_is_neither_copied_nor_promoted():
    A = np.arange(6, dtype=np.int8).reshape(2, 3)
    source = open_source(A)
    assert source.data is A
    assert open_source(source) is source


def test_opening_an_array_imports_no_heavy_library():
    code = (
        "import sys, numpy; from distdeim.io import open_source\n"
        "before = set(sys.modules); open_source(numpy.eye(3))\n"
        "print(sorted(set(sys.modules) - before), {'pandas', 'xarray', 'h5py'} & before)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[] set()\n"


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (np.ones(4), r"one-dimensional.*reshape\(-1, 1\)"),
        (pd.Series([1.0, 2.0]), "one-dimensional"),
        (scipy.sparse.coo_array(np.ones(4)), "one-dimensional"),
        (3.0, "single number"),
        (None, "NoneType is not a matrix"),
        (np.ones((0, 3)), "empty"),
        (pd.DataFrame(), "empty"),
        (da.ones((3, 0)), "empty"),
        ([[1, 2], [3]], "rows differ in length"),
        ([["a", "b"]], "not numbers"),
        (np.zeros((2, 2), "datetime64[s]"), "not numbers"),
        (np.zeros((2, 2), object), "not numbers"),
        (np.ones((2, 3, 4)), "3 dimensions.*row_dims"),
        (pd.DataFrame({"a": [1.0], "depth": ["2.5"]}), "'depth'.*to_numeric.*set_index"),
    ],
)
def test_what_is_no_matrix_is_refused_with_the_cause(data, pattern):
    refused(data, pattern)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"key": "A"}, "single array"),
        ({"key": 3}, "not a name"),
        ({"csv": {"header": False}}, "not a CSV"),
        ({"row_dims": "lat"}, "no dimension"),
        ({"row_dims": 2}, "no dimension"),
        ({"row_dims": 0.0}, "no dimension"),
        ({"row_dims": (0, -2)}, "twice"),
        ({"row_dims": (0, 1)}, "without columns"),
        ({"row_dims": ()}, "without rows"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, pattern):
    refused(matrix(), pattern, **options)


def test_masked_entries_become_nan_and_the_input_is_unchanged():
    A = np.ma.masked_equal([[1, 99], [3, 4]], 99)
    for data in (A, list(A), da.from_array(A, chunks=1, asarray=False)):
        assert_array_equal(read(data), [[1, np.nan], [3, 4]])
    assert A.data[0, 1] == 99


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("family", [scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_every_sparse_layout_stays_sparse(layout, family):
    A = sparse_matrix()
    source = open_source(family(A).asformat(layout))
    assert is_sparse(source)
    assert_array_equal(dense(source), A.toarray())
    assert_array_equal(read(family(A).asformat(layout), row_dims=1), A.toarray().T)


def test_duplicate_sparse_entries_are_summed_in_a_copy():
    A = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert_array_equal(read(A), [[2, 5]])
    assert A.indices.tolist() == [1, 0, 1]


def test_unknown_and_empty_dask_chunks_are_resolved_without_changing_the_input():
    A = matrix(20)
    keep = np.arange(20) // 5 != 1
    lazy = da.from_array(A, chunks=(5, (3, 0, 4)))[da.from_array(keep, chunks=5)]
    assert_array_equal(read(lazy), A[keep])
    assert np.isnan(lazy.shape[0])


@pytest.mark.parametrize("kind", ["csr_array", "csr_matrix", "csc_array", "pydata"])
def test_sparse_dask_chunks_become_csr_arrays(kind):
    convert = getattr(scipy.sparse, kind, None) or sparse.COO.from_numpy
    A = sparse_matrix().toarray()
    lazy = da.from_array(A, chunks=((10, 0, 13), 6)).map_blocks(convert)
    assert is_sparse(open_source(lazy))
    assert_array_equal(read(lazy), A)
    assert_array_equal(read(lazy, row_dims=1), A.T)


def test_chunks_that_differ_from_their_declaration_are_never_misread():
    def lazy(block):
        return da.from_delayed(dask.delayed(block, traverse=False), (1, 2), block.dtype)

    assert_array_equal(read(lazy(np.ma.masked_equal([[1.0, 1e20]], 1e20))), [[1, np.nan]])
    with pytest.raises(InputError, match="masked"):
        read(lazy(np.ma.masked_equal([[1, 99]], 99)))
    with pytest.raises(InputError, match="meta="):
        read(lazy(scipy.sparse.csr_array([[1.0, 0.0]])))


def test_a_frame_gives_its_labels_and_its_missing_values():
    frame = pd.DataFrame(
        {"a": pd.array([1, None], "Int64"), "<b>": [True, False], 3: np.array([None, 2.5], object)},
        index=pd.Index(["x", "=1+1"], name="gene"),
    )
    source = open_source(frame)
    assert_array_equal(dense(source), [[1, 1, np.nan], [np.nan, 0, 2.5]])
    assert source.row_axis.names == ("gene",)
    assert labels(source.row_axis) == ["x", "=1+1"]
    assert labels(source.col_axis) == ["a", "<b>", "3"]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(2), None),
        (pd.RangeIndex(5, 7), [5, 6]),
        (
            pd.to_datetime(["2020-01-01", "2020-01-02"]),
            list(np.arange(18262, 18264).astype("M8[D]")),
        ),
        (pd.period_range("2020-01", periods=2, freq="M"), ["2020-01", "2020-02"]),
        (pd.CategoricalIndex(["u", "v"]), ["u", "v"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["n", "n"]), [("a", 1), ("b", 2)]),
    ],
)
def test_every_kind_of_index_becomes_plain_labels(index, expected):
    assert labels(open_source(pd.DataFrame(matrix(2), index)).row_axis) == expected


def test_a_sparse_frame_stays_sparse():
    A = sparse_matrix().toarray()
    source = open_source(pd.DataFrame(A).astype(pd.SparseDtype(float, 0)))
    assert is_sparse(source)
    assert_array_equal(dense(source), A)


def test_a_dask_frame_stays_lazy_and_keeps_its_labels():
    import dask.dataframe as dd

    frame = pd.DataFrame(matrix(6, 2), list("abcdef"), ["u", "v"])
    source = open_source(dd.from_pandas(frame, npartitions=2))
    assert source.data.chunks == ((3, 3), (2,))
    assert_array_equal(dense(source), frame)
    assert labels(source.row_axis) == list("abcdef")


@pytest.fixture
def field():
    values = np.arange(24.0).reshape(2, 3, 4)
    times = xr.date_range("2001-02-28", periods=2, calendar="360_day", use_cftime=True)
    return xr.DataArray(values, {"time": times, "lat": [10, 20, 30]}, ("time", "lat", "lon"), "t")


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize("row_dims", [("lon", "lat"), "lon,lat", [2, 1], ["2", "-2"]])
def test_a_field_is_flattened_as_xarray_stacks_it(field, chunks, row_dims):
    source = open_source(field.chunk(chunks) if chunks else field, row_dims=row_dims)
    stacked = field.stack(cell=("lon", "lat")).T
    assert_array_equal(dense(source), stacked)
    assert source.row_axis.grid
    assert source.row_axis.names == ("lon", "lat")
    assert labels(source.row_axis) == stacked.cell.values.tolist()
    assert labels(source.col_axis) == ["2001-02-28 00:00:00", "2001-02-29 00:00:00"]
    assert labels(open_source(stacked).row_axis) == labels(source.row_axis)


def test_a_variable_that_xarray_left_in_its_file_is_not_loaded(field, tmp_path):
    field.to_netcdf(tmp_path / "t.nc")
    with xr.open_dataset(tmp_path / "t.nc") as dataset:
        source = open_source(dataset, row_dims=("lat", "lon"))
        assert isinstance(source.data, LazyMatrix)
        assert_array_equal(dense(source), field.values.reshape(2, 12).T)
        assert not dataset.t.variable._in_memory


@pytest.mark.parametrize("chunks", [None, 1])
def test_attributes_that_xarray_has_not_applied_are_applied(chunks):
    attrs = {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 10}
    packed = xr.DataArray(np.array([[2, -1]], np.int16), attrs=attrs)
    assert_array_equal(read(packed.chunk(chunks) if chunks else packed), [[11, np.nan]])


def test_several_matrices_are_listed_and_chosen_by_key():
    arrays = {"u": matrix(3, 2), "v": matrix(3, 2, seed=1)}
    for data in (arrays, xr.Dataset({key: (("x", "y"), A) for key, A in arrays.items()})):
        refused(data, r"'u' \(3 x 2\), 'v' \(3 x 2\). Choose one with key")
        refused(data, "key='w'. Choose from 'u'", key="w")
        assert_array_equal(read(data, key="v"), arrays["v"])


@pytest.mark.parametrize(
    "wrap",
    [
        np.asfortranarray,
        scipy.sparse.csr_array,
        pd.DataFrame,
        zarr.array,
        lambda A: da.from_array(A, chunks=4, name="fixed") + 1,
    ],
)
def test_a_fingerprint_follows_the_values(wrap):
    A, B = matrix(), matrix()
    B[5, 3] += 1e-9
    first, again, changed = (open_source(wrap(X)).fingerprint() for X in (A, A.copy(), B))
    assert first == again != changed
    assert open_source(wrap(A), row_dims=1).fingerprint() != first


@pytest.mark.slow
@pytest.mark.parametrize("through", ["dask", "xarray"])
def test_a_dask_fingerprint_notices_its_store_and_holds_across_processes(tmp_path, through):
    path = str(tmp_path / "a.zarr")
    xr.Dataset({"A": (("x", "y"), matrix())}).to_zarr(path, consolidated=False)
    opening = {
        "dask": f"da.from_zarr({path!r}, 'A')",
        "xarray": f"xr.open_zarr({path!r}, consolidated=False).A",
    }[through]
    code = (
        "import dask.array as da, xarray as xr; from distdeim.io import open_source\n"
        f"print(open_source({opening} * 2).fingerprint())"
    )
    source = open_source(eval(opening) * 2)
    before = source.fingerprint()
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == before
    zarr.open_group(path)["A"][0, 0] = 5
    assert source.fingerprint() != before


def test_a_merged_dask_frame_keeps_each_row_with_its_label():
    import dask.dataframe as dd

    frame = pd.DataFrame(matrix(2000, 2), columns=["u", "v"]).assign(k=range(2000))
    left, right = (dd.from_pandas(frame[["k", column]], 12) for column in "uv")
    source = open_source(left.merge(right, on="k").set_index("k", sort=False))
    expected = frame.loc[labels(source.row_axis), ["u", "v"]]
    assert_array_equal(source.data.compute(scheduler="threads"), expected)


def test_a_dask_frame_whose_rows_move_between_passes_is_refused():
    import dask.dataframe as dd

    frame, steps = pd.DataFrame(matrix(20, 3)), iter(range(99))
    moving = dd.from_pandas(frame, 1).map_partitions(
        lambda part: part.iloc[np.roll(np.arange(20), next(steps))], meta=frame[:0]
    )
    with pytest.raises(InputError, match=r"in another order.*persist"):
        dense(open_source(moving))


@pytest.mark.parametrize("value", [0.5, np.nan])
def test_a_dask_frame_that_declares_integers_keeps_its_fractions_and_gaps(value):
    import dask.dataframe as dd

    frame = pd.DataFrame(np.arange(12).reshape(6, 2))
    lazy = dd.from_pandas(frame, 2).replace(11, value)
    assert set(lazy.dtypes) == {np.dtype(int)}
    assert_array_equal(read(lazy), frame.replace(11, value))
