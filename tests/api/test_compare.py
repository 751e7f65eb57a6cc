import logging
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distdeim
from tests import serial
from tests.matrices import stored, with_spectrum

matplotlib.use("agg")
A = with_spectrum(50, 16, 0.7 ** np.arange(16))


@pytest.mark.parametrize("norm", [2, "fro"])
def test_the_table_holds_each_methods_serial_figures(norm):
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    table = distdeim.compare(A, [7, 3, 7], b=2, norm=norm).to_frame()
    assert table[["method", "k"]].values.tolist() == [
        [method, k] for method in serial.METHODS for k in (3, 7)
    ]
    for line in table.itertuples():
        rows, cols = (serial.select(basis, line.k, 2, line.method) for basis in (U, Vh.T))
        assert line.error == pytest.approx(serial.cur_error(A, rows, cols, norm))
        assert line.eta_rows == pytest.approx(np.linalg.norm(np.linalg.inv(U[rows, : line.k]), 2))
        assert line.eta_cols == pytest.approx(np.linalg.norm(np.linalg.inv(Vh[: line.k, cols]), 2))
        assert line.seconds > 0


def test_one_svd_serves_every_run(tmp_path, caplog):
    path = stored(tmp_path / "A.zarr", A, (20, 16))
    with caplog.at_level(logging.INFO, "distdeim"):
        first = distdeim.compare(path, [2, 4], ["deim", "qdeim"], svd="streaming", center="rows")
        again = distdeim.compare(path, 4, "qdeim", svd=first.svd)
    assert sum(message.startswith("SVD: pass 1") for message in caplog.messages) == 1
    assert again.to_frame().error.item() == pytest.approx(first.to_frame().error.iloc[-1])


def test_jesters_published_errors_are_reproduced(data):
    published = pd.read_csv(data / "published.csv").query("matrix == 'jester' and k == 10")
    found = distdeim.compare(data / "jester_14116x100.npz", 10, b=5, center="columns", svd="exact")
    both = found.to_frame().merge(published, on="method")
    assert len(both) == 7
    assert_allclose(both.error, both.relative_error, atol=1e-6)


def test_the_plot_shows_the_table_and_a_method_without_an_svd_has_no_eta():
    found = distdeim.compare(A, [2, 5], ["deim", "pivoted-qr"], center="columns", seed=1)
    table, figure = found.to_frame(), found.plot()
    plt.close(figure)
    alone = distdeim.cur(A, 5, method="pivoted-qr", center="columns")
    assert table.error[3] == pytest.approx(alone.error(2))
    assert table.eta_rows.isna().tolist() == [False, False, True, True]
    assert (table.seconds > 0).all()
    columns = table.error, table.eta_rows + table.eta_cols, table.seconds
    for panel, column in zip(figure.axes, columns, strict=True):
        assert_allclose(np.concatenate([line.get_ydata() for line in panel.lines[:2]]), column)
    s = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    assert_allclose(figure.axes[0].lines[2].get_ydata(), s[[2, 5]] / s[0])
    assert found.to_csv().startswith('"method","k","error","eta_rows","eta_cols","seconds"\n')


def test_gaps_and_a_low_rank_are_each_reported_once():
    low = with_spectrum(20, 9, [3, 2, 1])
    low[4] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = distdeim.compare(low, [2, 5, 6], ["deim", "maxvol"])
    assert [str(warning.message)[:8] for warning in caught] == ["Left out", "The nume"]
    assert found.to_frame().k.tolist() == [2, 3, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ks": []}, "names nothing"),
        ({"ks": None}, "names nothing"),
        ({"ks": [2, 17]}, "k=17 exceeds"),
        ({"ks": [2.5]}, "not an integer"),
        ({"methods": ["deim", "qr"]}, "'qr' is unknown"),
        ({"methods": "deim", "b": "auto"}, "does not suit"),
        ({"norm": 1}, "norm=1"),
        ({"out": "a.zarr"}, "no option 'out'"),
        ({"solver": "exact"}, "no option 'solver'.*svd"),
    ],
)
def test_a_bad_request_is_refused_before_the_svd(arguments, cause, caplog):
    with caplog.at_level(logging.INFO, "distdeim"), pytest.raises(distdeim.InputError, match=cause):
        distdeim.compare(A, **{"ks": 2} | arguments)
    assert caplog.messages == []
