"""Each public data file, against its dense equivalent read with another library."""

import functools
import warnings
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import distdeim
from tests.io.reading import dense, is_sparse, labels, open_source, refused

GRID = {"row_dims": ("latitude", "longitude")}


def unzipped(path, scratch):
    with zipfile.ZipFile(path) as archive:
        archive.extractall(scratch)
    return scratch


def market(path, scratch):
    return scipy.io.mmread(path).tocsr()


def matlab(path, scratch, key):
    value = scipy.io.loadmat(path, simplify_cells=True)
    return functools.reduce(dict.get, key.split("."), value)


def matlab_73(path, scratch, key):
    with h5py.File(path) as file:
        item = file[key]
        if isinstance(item, h5py.Dataset):
            return item[...].T
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        if "data" not in item:
            return scipy.sparse.csc_array(shape)
        data = item["data"][...]
        data = data["real"] + 1j * data["imag"] if data.dtype.names else data
        return scipy.sparse.csc_array((data, item["ir"][...], item["jc"][...]), shape)


def anndata(path, scratch, key="X"):
    with warnings.catch_warnings(action="ignore"):
        item = zarr.open_group(unzipped(path, scratch), mode="r", use_consolidated=False)[key]
    if isinstance(item, zarr.Array):
        return item[...]
    parts = tuple(item[part][...] for part in ("data", "indices", "indptr"))
    return scipy.sparse.csr_array(parts, tuple(item.attrs["shape"]))


def sst(path, scratch):
    with netCDF4.Dataset(path) as file:
        return file["sst"][:].filled(np.nan).reshape(50, -1).T


def bcsd(path, scratch, key):
    field = xr.open_zarr(unzipped(path, scratch) / "bcsd_v2.zarr")[key]
    return field.values.reshape(12, -1).T


def published(path, scratch):
    return np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(2, 3, 4, 5))


def case(name, reference, key=None, *, needs_key=True, **options):
    reference = functools.partial(reference, key=key) if key else reference
    options |= {"key": key} if key and needs_key else {}
    return pytest.param(name, reference, options, id=f"{name}-{key}" if key else name)


MATRICES = [
    case("jester_14116x100.npz", lambda path, _: np.load(path)["A"]),
    case("young1c.mtx", market),
    case("west0479.mtx", market),
    case("10x_v3_matrix.mtx.gz", market),
    case("494_bus.mat", matlab, "Problem.A", needs_key=False),
    case("burgers_shock.mat", matlab, "usol", needs_key=False),
    case("NLS.mat", matlab, "uu", needs_key=False),
    case("ALLAML.mat", matlab, "X", needs_key=False),
    case("v73_dense.mat", matlab_73, "var1"),
    case("v73_dense.mat", matlab_73, "var2"),
    case("v73_sparse.mat", matlab_73, "sparse_random"),
    case("v73_sparse.mat", matlab_73, "sparse_complex"),
    case("anndata_0.7.8.zarr.zip", anndata),
    case("anndata_0.7.8.zarr.zip", anndata, "raw/X"),
    case("10x_pbmc68k_reduced.zarr.zip", anndata),
    case("10x_pbmc68k_reduced.zarr.zip", anndata, "layers/counts"),
    case("sst_ndjfm_anom.nc", sst, **GRID),
    case("bcsd_v2.zarr.zip", bcsd, "tas", **GRID),
    case("bcsd_v2.zarr.zip", bcsd, "pr", **GRID),
]
#: Read like the others, but of exact ties, no rank, or scattered gaps.
DEGENERATE = [
    case("v73_sparse.mat", matlab_73, "sparse_eye"),
    case("v73_sparse.mat", matlab_73, "sparse_logical"),
    case("v73_sparse.mat", matlab_73, "sparse_zeros"),
    case("published.csv", published),
]


@pytest.mark.parametrize(("name", "reference", "options"), MATRICES + DEGENERATE)
def test_a_file_reads_as_its_dense_equivalent(data, tmp_path, name, reference, options):
    expected, source = reference(data / name, tmp_path), open_source(data / name, **options)
    assert is_sparse(source) == scipy.sparse.issparse(expected)
    assert_array_equal(dense(source), expected.toarray() if is_sparse(source) else expected)


def test_a_symmetric_pattern_is_mirrored(data):
    found = open_source(data / "pkustk02.mtx").data
    assert found.nnz == 810_000
    assert (found != market(data / "pkustk02.mtx", None)).nnz == 0


@pytest.mark.parametrize(
    ("name", "key", "cells"), [("sst_ndjfm_anom.nc", None, 90), ("bcsd_v2.zarr.zip", "tas", 593)]
)
def test_masked_cells_are_missing_throughout(data, name, key, cells):
    missing = np.isnan(dense(open_source(data / name, key=key, **GRID)))
    assert missing.all(axis=1).sum() == missing.any(axis=1).sum() == cells


def test_anndata_labels_are_its_indices(data, tmp_path):
    source = open_source(data / "10x_pbmc68k_reduced.zarr.zip")
    for axis, table in [(source.row_axis, "obs"), (source.col_axis, "var")]:
        expected = anndata(data / "10x_pbmc68k_reduced.zarr.zip", tmp_path, f"{table}/index")
        assert labels(axis) == expected.tolist()


def test_a_real_choice_is_left_to_the_user(data):
    refused(data / "bcsd_v2.zarr.zip", r"'pr' \(12 x 33 x 81\), 'tas'")
    refused(data / "sst_ndjfm_anom.nc", "row_dims, such as latitude,longitude")
    refused(data / "v73_dense.mat", "'var1'.*'var2'")
    refused(data / "v73_sparse.mat", "empty", key="sparse_empty")
    refused(data / "jester_dataset_1_1.zip", r"\.xls'.*Unpack it, and save the sheet as CSV")


@pytest.mark.parametrize(("name", "reference", "options"), MATRICES)
def test_a_file_cut_in_half_is_refused(data, tmp_path, name, reference, options):
    whole = (data / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    refused(tmp_path / name, "truncated", **options)


@pytest.mark.parametrize(("name", "reference", "options"), MATRICES)
def test_a_file_gives_the_cur_of_its_clean_dense_equivalent(
    data, tmp_path, name, reference, options
):
    A = reference(data / name, tmp_path)
    A = A.toarray() if scipy.sparse.issparse(A) else A
    present = np.flatnonzero(~np.isnan(A).all(axis=1))
    # young1c has σ_4 to σ_7 nearly equal, so only the span of their vectors breaks ties alike.
    k, b = (7, 7) if name == "young1c.mtx" else (min(6, min(A.shape) - 1), 3)
    expected = distdeim.cur(A[present], k, b, svd="exact")
    with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
        found = distdeim.cur(data / name, k, b, svd="exact", **options)
    assert_array_equal(found.rows, present[expected.rows])
    assert_array_equal(found.cols, expected.cols)
    assert found.error("fro") == pytest.approx(expected.error("fro"), rel=1e-4)


@pytest.mark.parametrize("method", ["deim", "qdeim", "block-qr", "adaptive-maxvol"])
@pytest.mark.parametrize(("name", "reference", "options"), MATRICES[-3:-1])
def test_no_masked_cell_is_ever_selected(data, tmp_path, name, reference, options, method):
    masked = np.isnan(reference(data / name, tmp_path)).any(axis=1)
    with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
        by_rows = distdeim.cur(data / name, 11, 4, method=method, **options)
        by_cols = distdeim.cur(data / name, 11, 4, method=method, **options | {"row_dims": "time"})
    assert len(by_rows.rows) == len(by_cols.cols) == 11
    assert not masked[by_rows.rows].any()
    assert not masked[by_cols.cols].any()


@pytest.mark.slow
def test_pkustk02_gives_the_error_of_the_same_matrix_read_by_scipy(data):
    found = distdeim.cur(data / "pkustk02.mtx", 20)
    expected = distdeim.cur(market(data / "pkustk02.mtx", None), 20)
    assert_array_equal(found.rows, expected.rows)
    assert found.error("fro") == pytest.approx(expected.error("fro"))
