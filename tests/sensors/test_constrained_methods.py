"""The paper's methods under spacing, quota and group, against a plain serial version."""

import re

import numpy as np
import pytest
import xarray as xr

import distdeim
from distdeim import InputError
from distdeim.store.output import Output
from tests import serial
from tests.allocations import peak_of
from tests.matrices import stored
from tests.sensors.plain import flat, globe, kilometres, snapshots

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:.*held-out error")

FIELD, GRID = globe(), {"row_dims": ("lat", "lon")}
PLAIN = {"noise": 0.01, "solver": "exact"}
X = flat(FIELD)
SEA = np.flatnonzero(~np.isnan(X[:, 0]))
APART = kilometres(*np.meshgrid(FIELD.lat, FIELD.lon, indexing="ij"))
ROWS = np.arange(288)
REGIONS, GROUPS = ROWS // 96, ROWS // 48 * 24 + ROWS % 24
CASES = {
    "spacing": {"spacing": "2000km"},
    "quota": {"quota": (REGIONS, {1: 1, 2: 3})},
    "group": {"group": ROWS // 16},
    "all": {"spacing": "1000km", "quota": (REGIONS, {2: 3}), "group": GROUPS, "exclude": [250]},
}


def modes(data):
    anomalies = np.nan_to_num(data - data.mean(axis=1, keepdims=True))
    return np.linalg.svd(anomalies, full_matrices=False).U


def allowed(picks, spacing="0km", quota=(REGIONS, {}), group=ROWS, exclude=()):
    """Return a mask of the rows that may follow the picks, one rule after the other."""
    read = SEA[np.isin(group[SEA], group[list(picks)])]
    near = SEA[(APART[np.ix_(SEA, read)] < float(spacing[:-2])).any(axis=1)]
    free = np.isin(ROWS, SEA) & ~np.isin(group, group[[*read, *near, *exclude]])
    regions, limits = quota
    for region, limit in limits.items():
        if (regions[list(picks)] == region).sum() >= limit:
            free &= regions != region
    return free


def read_by(picks, group=ROWS, **others):
    return [row for pick in picks for row in SEA[group[SEA] == group[pick]]]


def best_allowed(U, width, options):
    """Each pivot is the allowed row of largest residual. Width 1 is DEIM, and k is QDEIM."""
    picks = []
    for j in range(0, U.shape[1], width):
        block = U[:, j : j + width]
        block = block - U[:, :j] @ np.linalg.solve(U[picks, :j], block[picks])
        for _ in range(block.shape[1]):
            norms = np.linalg.norm(block, axis=1)
            picks.append(serial.first_max(norms * allowed(picks, **options)))
            unit = block[picks[-1]] / norms[picks[-1]]
            block = block - np.outer(block @ unit.conj(), unit)
    return picks


def sensors(net):
    return [rows.tolist() for _, rows in net.to_frame().groupby("sensor")["index"]]


def assert_constraints_hold(net, options, included=0):
    firsts = [rows[0] for rows in sensors(net)]
    assert net.indices.tolist() == read_by(firsts, **options)
    for number in range(included, len(firsts)):
        assert allowed(firsts[:number], **options)[firsts[number]]


@pytest.mark.sampled(5)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "width"), [("deim", 1), ("block-qr", 5), ("qdeim", 14)])
def test_each_pivot_is_the_best_allowed_row(method, width, case):
    U, options = modes(X)[:, :14], CASES[case]
    expected = best_allowed(U, width, options)
    assert expected != best_allowed(U, width, {})
    net = distdeim.place(FIELD, 14, method=method, b=5, **options, **PLAIN, **GRID)
    assert net.indices.tolist() == read_by(expected, **options)
    assert len(net) == 14


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_wide_block_takes_the_best_allowed_rows_too(tmp_path, dtype):
    data = snapshots(288, 50, dtype=dtype)
    data[np.isnan(X)] = np.nan
    options = {"quota": (REGIONS, {0: 2, 2: 6}), "group": GROUPS}
    expected = read_by(best_allowed(modes(data)[:, :30], 30, options), **options)
    for source in (data, stored(tmp_path / "X.zarr", data, (37, 50))):
        net = distdeim.place(source, 30, method="qdeim", **options, **PLAIN)
        assert net.indices.tolist() == expected


@pytest.mark.sampled(4)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", serial.METHODS)
def test_random_constraints_hold_on_any_chunking(method, seed):
    rng = np.random.default_rng([seed, serial.METHODS.index(method)])
    field, count = globe(seed=seed), int(rng.choice([6, 13, 26]))
    options = {
        "spacing": f"{rng.integers(3000, 6000) / np.sqrt(count):.0f}km",
        "quota": (REGIONS, {int(rng.integers(3)): int(rng.integers(2, 4))}),
        "exclude": rng.choice(SEA[SEA > 48], 9).tolist(),
    }
    if rng.random() < 0.5:
        options["group"] = GROUPS
    include = [3, 15][: rng.integers(3)]
    call = {"method": method, "b": int(rng.choice([3, 10])), "include": include} | PLAIN | GRID
    net = distdeim.place(field, count, **options, **call)
    assert len(net) == count
    assert [rows[0] for rows in sensors(net)[: len(include)]] == include
    assert_constraints_hold(net, options, len(include))
    chunked = distdeim.place(field.chunk(lat=int(rng.integers(1, 6))), count, **options, **call)
    assert chunked.indices.tolist() == net.indices.tolist()


@pytest.mark.parametrize("method", serial.METHODS)
def test_constraints_that_the_free_choice_meets_change_nothing(method):
    call = {"method": method, "b": 4, "include": [30]} | PLAIN | GRID
    free = distdeim.place(FIELD, 12, **call).indices
    nearest = APART[np.ix_(free, free)][np.triu_indices(12, 1)].min()
    limits = dict(enumerate(np.bincount(REGIONS[free], minlength=3).tolist()))
    tight = {"spacing": f"{nearest - 0.01:.3f}km", "quota": (REGIONS, limits), "group": ROWS}
    assert distdeim.place(FIELD, 12, **tight, **call).indices.tolist() == free.tolist()


@pytest.mark.sampled(2)
@pytest.mark.parametrize("method", ["deim", "maxvol"])
def test_sensors_beyond_the_modes_keep_the_constraints(method):
    call = {"method": method, "modes": 5} | PLAIN | GRID
    net = distdeim.place(FIELD, 12, **CASES["all"], **call)
    assert_constraints_hold(net, CASES["all"])
    chunked = distdeim.place(FIELD.chunk(lat=1), 12, **CASES["all"], **call)
    assert chunked.indices.tolist() == net.indices.tolist()
    free, loose = (distdeim.place(FIELD, 12, **more, **call) for more in ({}, {"spacing": "1m"}))
    assert loose.indices.tolist() == free.indices.tolist()


def test_included_stations_use_up_the_quota_and_keep_others_away():
    options = {"spacing": "3000km", "quota": (REGIONS, {2: 2})}
    net = distdeim.place(FIELD, 8, method="qdeim", include=[200, 280], **options, **GRID)
    assert net.indices[:2].tolist() == [200, 280]
    assert_constraints_hold(net, options, included=2)


def test_one_sensor_reads_both_variables():
    both = xr.Dataset({"u": FIELD, "v": globe(seed=5)})
    net = distdeim.place(both, 6, key=["u", "v"], group="variable", method="block-qr", **GRID)
    assert len(net) == 6
    assert all(v == u + 288 for u, v in sensors(net))
    assert net.curve.held_out[6] < 1


@pytest.mark.sampled(5)
@pytest.mark.parametrize("method", ["deim", "qdeim", "adaptive-maxvol"])
@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({"spacing": "9000km"}, None),
        ({"spacing": "50000km", "include": [7]}, 1),
        ({"quota": (REGIONS, 2)}, 6),
        ({"group": ROWS % 9}, 9),
    ],
)
def test_what_cannot_be_met_says_how_many_fit_and_that_many_do(method, options, fitting):
    with pytest.raises(InputError, match=r"^Only \d+ sensors? fits? .* count=24") as refusal:
        distdeim.place(FIELD, 24, method=method, **options, **GRID)
    told = int(re.search(r"\d+", str(refusal.value))[0])
    assert told == (fitting or told)
    assert len(distdeim.place(FIELD, told, method=method, **options, **GRID)) == told


def test_allowed_rows_that_never_vary_still_fill_the_count():
    data = np.vstack([snapshots(40, 30), np.full((10, 30), 3.0)])
    net = distdeim.place(data, 6, method="qdeim", quota=(np.arange(50) < 40, 3))
    assert (net.indices < 40).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("options", "name"),
    [({"tol": 0.1}, "tol"), ({"cost": 2}, "cost"), ({"cost": 2, "budget": 9}, "budget")],
)
def test_the_options_of_the_greedy_design_are_refused_by_name(options, name):
    with pytest.raises(InputError, match=f"^{name} needs method='greedy', not 'deim'"):
        distdeim.place(X, 5, method="deim", **options)


@pytest.mark.parametrize("method", ["block-qr", "adaptive-maxvol"])
def test_an_interrupted_placement_resumes_to_the_same_sensors(tmp_path, monkeypatch, method):
    call = {"method": method, "b": 4, "include": [3]} | CASES["all"] | PLAIN | GRID
    expected = distdeim.place(FIELD, 16, **call).indices.tolist()
    remember, saved = Output.remember, []

    def interrupting(self, name, arrays):
        remember(self, name, arrays)
        if name.endswith("rows-so-far"):
            saved.append(len(arrays["indices"]))
            if len(saved) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(Output, "remember", interrupting)
    with pytest.raises(KeyboardInterrupt):
        distdeim.place(FIELD, 16, **call, out=tmp_path / "net.zarr")
    assert distdeim.place(FIELD, 16, **call, out=tmp_path / "net.zarr").indices.tolist() == expected
    assert saved == sorted(set(saved))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["block-maxvol", "qdeim"])
def test_a_cluster_places_the_same_sensors(client, method):
    call = {"method": method, "modes": 22} | CASES["all"] | PLAIN | GRID
    remote = distdeim.place(FIELD.chunk(lat=3), 25, **call, client=client)
    assert remote.indices.tolist() == distdeim.place(FIELD, 25, **call).indices.tolist()


@pytest.mark.slow
def test_a_large_field_stays_within_its_memory(tmp_path):
    values = snapshots(300_000, 40).T.reshape(40, 600, 500)
    coords = {"time": range(40), "lat": np.linspace(-80, 80, 600), "lon": np.arange(500) * 0.72}
    field = xr.DataArray(values, coords, name="sst")
    field.chunk(lat=20).to_zarr(path := tmp_path / "field.zarr", consolidated=False)
    call = {"method": "qdeim", "spacing": "2500km", "solver": "exact"} | GRID
    expected = distdeim.place(field, 24, **call, out=tmp_path / "whole.zarr")
    run = {"memory": "48MB", "out": tmp_path / "net.zarr"}
    net, peak = peak_of(lambda: distdeim.place(path, 24, **call, **run))
    assert peak < 48e6 < values.nbytes
    assert net.indices.tolist() == expected.indices.tolist()
