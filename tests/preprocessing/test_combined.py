"""Seeded mixes of all the options, on every kind of storage, against a plain NumPy version."""

import warnings
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import distdeim
from distdeim.runtime.slabs import dense
from tests import serial
from tests.matrices import gaussian, stored, with_spectrum
from tests.preprocessing.plain import Plain, mass_matrix

LABELLED = ["dataset", "files", "group"]
STORAGE = ["array", "zarr", "dask", "sparse", "operator", *LABELLED]


def drawn(seed, folder):
    """Return a matrix, an input that holds it, options, and the plain version of those."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    storage = STORAGE[seed % len(STORAGE)]
    gaps = storage not in ("sparse", "operator") and rng.random() < 0.3
    lats, cols = pick((12, 40), (20, 70), (8 if gaps else 3, 90))
    options = {"center": pick(None, "rows", "columns")}
    options["scale"] = pick(None, "rows", "columns", "variables")
    ends = [5 * lats, 5 * lats + 4 * (lats + 1)] if storage in LABELLED else [9 * lats]
    rows, dtype = ends[-1], float if storage == "files" else pick(float, float, complex)
    values = 0.6 ** np.arange(3 if gaps else 26)  # Only a matrix of low rank has one right fill.
    A = with_spectrum(rows, cols, values, seed, dtype) + 0.1 * gaussian(rows, 1, seed)
    A[: ends[0] // 2] *= 3
    if storage not in ("sparse", "operator") and rng.random() < 0.5:
        A[rng.choice(rows, 3, replace=False)] = np.nan
        A[:, rng.integers(cols, size=pick(0, 1))] = np.nan
    holed = np.where(gaps & (rng.random(A.shape) < 0.15), np.nan, A)
    grids = {"u": np.linspace(-90, 60, lats), "v": np.linspace(-80, 80, lats + 1)}
    sizes = rng.uniform(0.1, 9, rows)
    weights = options["weights"] = pick(
        None, sizes, sizes * (rng.random(rows) > 0.1), mass_matrix(rows, seed)
    )
    if storage in LABELLED and rng.random() < 0.4:
        lat = np.concatenate([np.repeat(grids["u"], 5), np.repeat(grids["v"], 4)])
        weights, options["weights"] = np.cos(np.radians(lat)) * (abs(lat) < 90), "coslat"
    plain = Plain(A, options["center"], options["scale"], weights, ends)
    options |= {"gaps": "fill" if gaps else None, "memory": pick(None, "3MB")}
    chunks = pick(7, 40, rows), pick(9, cols)
    if storage in LABELLED:
        data = labelled(storage, holed, grids, chunks, folder)
        options |= {"key": ["u", "v"], "row_dims": ["lat_u", "lon_u", "lat_v", "lon_v"]}
    else:
        data = {
            "array": lambda: holed,
            "zarr": lambda: stored(folder / "A", holed, chunks),
            "dask": lambda: da.from_array(holed, chunks),
            "sparse": lambda: scipy.sparse.csr_array(A),
            "operator": lambda: aslinearoperator(A),
        }[storage]()
    solvers = ["auto", "exact", "streaming"]
    solver = pick(*solvers, *["dask-ml"] * (dtype is float and storage not in STORAGE[3:5]))
    out = pick(None, folder / "out")
    return SimpleNamespace(**locals())


def labelled(storage, A, grids, chunks, folder):
    variables, coords = {}, {"time": np.arange(A.shape[1]) * 10.0}
    parts = np.split(A, [5 * len(grids["u"])])
    for (name, lat), part in zip(grids.items(), parts, strict=True):
        dims = "time", f"lat_{name}", f"lon_{name}"
        variables[name] = dims, part.T.reshape(A.shape[1], len(lat), -1)
        coords[dims[1]] = lat
    dataset = xr.Dataset(variables, coords)
    if storage == "group":
        dataset.chunk(time=chunks[1], lat_u=2).to_zarr(folder / "group.zarr", consolidated=False)
        return folder / "group.zarr"
    if storage == "files":
        for low in range(0, A.shape[1], 25):
            dataset.isel(time=slice(low, low + 25)).to_netcdf(folder / f"step{900 - low}.nc")
        return str(folder / "step*.nc")
    return dataset


def run(function, case, *arguments, **more):
    with warnings.catch_warnings():
        warnings.filterwarnings("error")
        warnings.filterwarnings("ignore", "Left out")
        result = function(case.data, *arguments, **case.options, **more)
    return distdeim.load(more["out"]) if more.get("out") else result


def check_svd(case, client=None):
    plain, close = case.plain, 1e-5 if case.gaps else 1e-7
    goal = (
        case.pick({"k": 3}, {"tol": 0.3})
        if case.gaps
        else case.pick({"k": 6}, {"tol": 0.02}, {"tol": 2e-5})
    )
    k = goal.get("k") or plain.rank_for(goal["tol"])
    dec = run(distdeim.svd, case, **goal, solver=case.solver, out=case.out, client=client)
    U, V = np.asarray(dec.U), np.asarray(dec.V)
    assert len(dec.s) == k
    assert_allclose(dec.s, plain.s[:k], atol=close * plain.s[0])
    shares = plain.s**2 / sum(plain.s**2)
    # 32 probes estimate the rest of an operator, with a standard deviation of at most a quarter.
    estimated = sum(shares[k:]) / 2 if case.storage == "operator" else 0
    assert_allclose(dec.explained_variance_ratio, shares[:k], atol=close + estimated)
    assert_allclose(U * dec.s @ V.conj().T, plain.best(k), atol=close * abs(plain.centred).max())
    by_columns = case.options["scale"] == "columns"
    left = plain.root @ (U if by_columns else U / plain.scale)
    right = V / plain.scale.T if by_columns else V
    for basis in (left, right):
        assert_allclose(basis.conj().T @ basis, np.eye(k), atol=10 * close)
    if case.options["scale"]:
        assert_allclose(dec.scale, plain.scale.ravel(), rtol=close)
    if case.options["center"]:
        assert_allclose(dec.mean, plain.mean.ravel(), atol=close)


def check_cur(case, client=None):
    plain, close, k = case.plain, 1e-4 if case.gaps else 1e-7, 2 if case.gaps else 6
    more = case.pick(
        {}, {}, {"refine": True}, {"method": "pivoted-qr"}, {"tol": 0.05}, {"given": True}
    )
    solver = {} if "method" in more else {"svd": case.solver}
    if more.pop("given", False):
        solver = {"svd": run(distdeim.svd, case, k + 1, solver="exact", client=client)}
    k = None if "tol" in more else k
    res = run(distdeim.cur, case, k, 2, **solver, **more, out=case.out, client=client)
    if case.solver == "exact" and not more and not case.gaps:
        for picks, basis in zip((res.rows, res.cols), plain.bases(k), strict=True):
            assert_array_equal(picks, serial.select(basis, k, 2, "block-qr"))
    C, R = (dense(x) if scipy.sparse.issparse(x) else np.asarray(x) for x in (res.C, res.R))
    size, expected = abs(plain.centred).max(), plain.cur(res.rows, res.cols)
    assert scipy.sparse.issparse(res.C) == (case.storage == "sparse" and not case.options["center"])
    assert_allclose(C, plain.centred[:, res.cols], atol=close * size)
    assert_allclose(R, plain.centred[res.rows], atol=close * size)
    assert_allclose(C @ res.M @ R, expected, atol=10 * close * size)
    whole = np.where(np.isnan(case.A), 0, expected + plain.mean)
    assert_allclose(res.reconstruct(), whole, atol=10 * close * size)
    again = {"matrix": case.data} if case.storage in ("dask", "operator", "dataset") else {}
    for norm in (2, "fro"):
        assert res.error(norm, **again) == pytest.approx(plain.error(expected, norm), abs=close)
    assert res.error("fro") <= more.get("tol", np.inf)
    assert res.bound is None or res.error(2) <= res.bound + close


@pytest.mark.sampled(3)
@pytest.mark.parametrize("check", [check_svd, check_cur])
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 112))]
)
def test_the_options_combine(tmp_path, seed, check):
    check(drawn(seed, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("check", [check_svd, check_cur])
@pytest.mark.parametrize("seed", range(200, 216))
def test_they_combine_on_a_cluster(tmp_path, client, seed, check):
    check(drawn(seed, tmp_path), client)
