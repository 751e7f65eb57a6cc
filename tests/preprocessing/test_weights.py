"""Cell sizes and mass matrices: against pyMOR and plain NumPy, in every form, and bad ones."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, splu

import distdeim
from distdeim import InputError
from tests.faults.problem import write_job
from tests.matrices import gaussian, stored, with_spectrum
from tests.preprocessing.plain import Plain, mass_matrix

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning", "ignore:Left out")

A, SIZES, MASS = gaussian(24, 9), np.linspace(1, 50, 24), mass_matrix(24)
GRID = {"row_dims": ("lat", "lon")}
COORDS = {"lat": [-60.0, -10, 30, 80], "lon": 7.0 * np.arange(6)}
FIELD = xr.DataArray(A.reshape(4, 6, 9), {**COORDS, "time": np.arange(9) * 0.5}, name="sst")
AREA = xr.DataArray(SIZES.reshape(4, 6), COORDS, name="area")


def assert_weighted_by(dec, weights, values=A):
    plain, k = Plain(values, weights=weights), len(dec.s)
    assert_allclose(dec.s, plain.s[:k])
    assert_allclose((plain.root @ dec.U).conj().T @ plain.root @ dec.U, np.eye(k), atol=1e-12)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("options", [{}, {"solver": "streaming", "memory": "4MB"}])
def test_the_modes_of_the_driven_cavity_are_pymors(data, options):
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.operators.numpy import NumpyMatrixOperator

    path = data / "drivencavity__mats_NV3042_Re1.mat"
    file = scipy.io.loadmat(path, variable_names=["M", "A", "B"])
    M, snapshots = file["M"], [np.zeros(3042)]
    step = splu(scipy.sparse.csc_array(M + 0.002 * file["A"]))
    for t in np.linspace(0, 3, 80):  # Implicit Euler for diffusion, driven by the six controls.
        snapshots.append(step.solve(M @ snapshots[-1] + file["B"] @ np.sin(t**2 * np.arange(1, 7))))
    snapshots, product = np.transpose(snapshots), NumpyMatrixOperator(M)
    vectors = product.source.from_numpy(snapshots)
    modes, values, *_ = pod(vectors, product=product, modes=10, method="qr_svd")

    dec = distdeim.svd(snapshots, 10, weights=f"{path}:M", **options)
    assert_allclose(dec.s, values, rtol=1e-9)
    assert_allclose(abs(dec.U.T @ M @ modes.to_numpy()), np.eye(10), atol=1e-7)
    assert_array_equal(distdeim.select(dec, method="deim").indices, deim(modes, pod=False)[0])
    assert len(distdeim.select(dec)) == 10


@pytest.mark.parametrize(
    "given",
    [SIZES, list(SIZES), AREA.values, AREA, AREA.T[::-1, ::-1], scipy.sparse.diags_array(SIZES)],
    ids=["flat", "list", "grid", "labelled", "reordered", "diagonal"],
)
def test_cell_sizes_come_in_any_form(given):
    assert_weighted_by(distdeim.svd(FIELD, 4, weights=given, **GRID), SIZES)


def test_sizes_along_one_dimension_and_of_a_table_are_matched_by_label():
    bands = AREA.isel(lon=0, drop=True)
    dec = distdeim.svd(FIELD, 4, weights=bands[::-1], **GRID)
    assert_weighted_by(dec, np.repeat(bands.values, 6))
    names = [f"cell {n}" for n in range(24)]
    dec = distdeim.svd(pd.DataFrame(A, names), 4, weights=pd.Series(SIZES, names).sort_index())
    assert_weighted_by(dec, SIZES)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "lil", "dense"])
def test_a_mass_matrix_comes_in_any_form_and_is_not_changed(form):
    given = MASS.toarray() if form == "dense" else MASS.asformat(form, copy=True)
    assert_weighted_by(distdeim.svd(A, 4, weights=given), MASS)
    assert not (given != MASS).sum()


def test_a_wide_matrix_and_an_ill_conditioned_product_lose_nothing():
    stiffness = scipy.sparse.diags_array([-1.0, 2, -1], offsets=(-1, 0, 1), shape=(900, 900))
    values = with_spectrum(900, 1000, np.logspace(0, -5, 8))
    dec = distdeim.svd(values, 8, weights=stiffness)
    assert_weighted_by(dec, stiffness, values)


def changed(values, place, value):
    values = values.tolil() if scipy.sparse.issparse(values) else values.copy()
    values[place] = value
    return values


RING = scipy.sparse.diags_array([1.0, 1.9, 1.0], offsets=(-1, 0, 1), shape=(24, 24))
LAPLACE = scipy.sparse.diags_array([-1.0, 2, -1], offsets=(-1, 0, 1), shape=(24, 24))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (changed(SIZES, 7, -1), r"holds -1.0 for row 7 \(\(-10.0, 7.0\)\)"),
        (changed(SIZES, 7, np.nan), "holds nan for row 7"),
        (changed(SIZES, 7, np.inf), "holds inf for row 7"),
        (np.ma.masked_less(SIZES, 2), "holds nan for row 0"),
        (0 * SIZES, "All weights are zero"),
        (SIZES[:9], "weights"),
        (SIZES + 0j, "type complex"),
        (["a"] * 24, "has the type"),
        (AREA.assign_coords(lat=AREA.lat + 1), "lat"),
        ("cos", "neither 'coslat' nor a file"),
        (MASS[:9, :9], r"shape \(9, 9\), but there are 24 rows"),
        (scipy.sparse.triu(MASS), "not symmetric"),
        (changed(MASS, (3, 3), np.nan), "NaN or infinity"),
        (-MASS, "not positive definite: its diagonal"),
        (RING, "not positive definite"),
        (changed(changed(LAPLACE, (0, 0), 1), (23, 23), 1), "not positive definite"),
        (1j * MASS, "type complex"),
        (aslinearoperator(MASS), "is an operator"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur])
def test_bad_weights_are_refused(function, weights, message):
    with pytest.raises(InputError, match=message):
        function(FIELD, 3, weights=weights, **GRID)


@pytest.mark.parametrize("cols", [9, 90])
def test_masked_rows_alone_need_no_weight(tmp_path, cols):
    values, land = gaussian(24, cols), [0, 7]
    values[land] = np.nan
    path, sizes = stored(tmp_path / "A", values, (5, 5)), changed(SIZES, land, np.nan)
    dec, plain = distdeim.svd(path, 4, weights=sizes), Plain(values, weights=SIZES)
    assert_weighted_by(dec, SIZES, values)
    assert not dec.U[land].any()
    assert dec.info["passes"] <= distdeim.svd(path, 4).info["passes"] + 0.5
    for how in ({}, {"svd": dec}, {"svd": "streaming"}, {"refine": True}):
        found = distdeim.cur(values, 4, weights=sizes, **how)
        assert found.error() == pytest.approx(plain.error(plain.cur(found.rows, found.cols), 2))
    with pytest.raises(InputError, match="holds nan for row 9"):
        distdeim.svd(path, 4, weights=changed(sizes, 9, np.nan))
    with pytest.raises(InputError, match="All weights are zero or NaN where there is data"):
        distdeim.svd(path, 4, weights=np.isnan(sizes))


@pytest.mark.parametrize("seed", range(20))
def test_a_mass_matrix_is_accepted_just_if_its_eigenvalues_are_positive(seed):
    rng = np.random.default_rng(seed)
    edges = scipy.sparse.random_array((300, 300), density=0.01, rng=rng)
    least = np.linalg.eigvalsh((edges := edges + edges.T).toarray())[0]
    margin = (-1) ** seed * 10 ** rng.uniform(-8, 0)
    weights, values = edges + (margin - least) * scipy.sparse.eye_array(300), gaussian(300, 5)
    if margin > 0:
        assert_weighted_by(distdeim.svd(values, 3, weights=weights), weights, values)
    else:
        with pytest.raises(InputError, match="not positive definite"):
            distdeim.svd(values, 3, weights=weights)


def test_coslat_finds_the_latitude_or_says_what_it_lacks():
    cosines = np.repeat(np.cos(np.radians(COORDS["lat"])), 6)
    degrees = xr.broadcast(AREA.lat, AREA.lon)[0].values
    curved = xr.DataArray(FIELD.values, {"nav_lat": (("y", "x"), degrees)}, ("y", "x", "t"))
    radians = FIELD.assign_coords(lat=("lat", np.radians(COORDS["lat"]), {"units": "radians"}))
    for field, dims in ((FIELD, ("lat", "lon")), (curved, ("y", "x")), (radians, ("lat", "lon"))):
        assert_weighted_by(distdeim.svd(field, 4, weights="coslat", row_dims=dims), cosines)
    for field, dims, message in (
        (A, None, "has none"),
        (FIELD.drop_vars("lat"), ("lat", "lon"), "has none"),
        (FIELD, "time", "along the columns. Name 'lat' in row_dims"),
        (FIELD.assign_coords(lat=FIELD.lat + 90), ("lat", "lon"), "holds 120"),
    ):
        with pytest.raises(InputError, match=message):
            distdeim.svd(field, 4, weights="coslat", row_dims=dims)


FILES = {
    "area.npy": lambda: np.save("area.npy", AREA.values),
    "area.nc": lambda: AREA.T[::-1].to_netcdf("area.nc"),
    "grid.nc:area": lambda: xr.Dataset({"area": AREA, "depth": -AREA}).to_netcdf("grid.nc"),
    "grid.zarr:area": lambda: AREA[::-1].to_zarr("grid.zarr", consolidated=False),
    "area.txt": lambda: np.savetxt("area.txt", SIZES),
    "area.mat:area": lambda: scipy.io.savemat("area.mat", {"area": SIZES, "M": MASS}),
    "mass.mat:M": lambda: scipy.io.savemat("mass.mat", {"area": SIZES, "M": MASS}),
    "mass.npz": lambda: scipy.sparse.save_npz("mass.npz", MASS),
    "mass.mtx": lambda: scipy.io.mmwrite("mass.mtx", MASS, symmetry="symmetric"),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", FILES)
def test_the_command_and_job_files_read_weights_from_a_file(command, tmp_path, monkeypatch, name):
    FILES[name]()
    FIELD.to_netcdf("sst.nc")
    plain = Plain(A, "rows", "rows", MASS if "mass" in name else SIZES)
    line = f"svd sst.nc --row-dims lat,lon --tol 0.5 --center rows --scale rows --weights {name}"
    assert_allclose(command.json(line)["s"], plain.s[: plain.rank_for(0.5)])
    options = {"k": 3, "center": "rows", "scale": "rows", "weights": name, "gaps": "fill", **GRID}
    job = write_job(tmp_path / "job.toml", task="cur", input="sst.nc", out="out", options=options)
    monkeypatch.chdir(tmp_path.parent)
    command(f"run {job}")
    found = distdeim.load(tmp_path / "out")
    assert found.error(2) == pytest.approx(plain.error(plain.cur(found.rows, found.cols), 2))


def test_no_output_replaces_the_weights(command):
    np.save("A.npy", A)
    np.savetxt("area.csv", SIZES)
    command("svd A.npy -k 2 --weights area.csv --export area.csv --overwrite", status=2)
    assert_array_equal(np.loadtxt("area.csv"), SIZES)


@pytest.mark.parametrize("weights", [SIZES, MASS], ids=["sizes", "mass"])
def test_a_store_and_a_given_svd_belong_to_their_weights(tmp_path, weights):
    dec = distdeim.svd(A, 3, weights=weights, out=tmp_path / "out")
    assert distdeim.svd(A, 3, weights=weights.copy(), out=tmp_path / "out").info == dec.info
    for other in (None, 2 * weights):
        with pytest.raises(InputError, match="weights"):
            distdeim.svd(A, 3, weights=other, out=tmp_path / "out")
    with pytest.raises(InputError, match="weights"):
        distdeim.cur(A, 3, weights=2 * weights, svd=dec)
    assert distdeim.cur(A, 3, svd=dec).error() == pytest.approx(
        distdeim.cur(A, 3, weights=weights).error()
    )
