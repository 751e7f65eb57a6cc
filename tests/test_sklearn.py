import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import distdeim
from distdeim.sklearn import CURSelector, SensorSelector
from tests import serial
from tests.matrices import gaussian, with_spectrum
from tests.sensors.plain import Dense, snapshots


@pytest.mark.filterwarnings("ignore::distdeim.DistdeimWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"k": 2},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"k": 1, "center": "rows"}, marks=pytest.mark.slow),
        pytest.param(
            {"k": 3, "center": "columns", "method": "maxvol", "svd": "streaming"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_estimator_checks_pass(options):
    outcomes = check_estimator(CURSelector(**options), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_the_features_are_those_of_the_serial_method(shape, form):
    X = gaussian(*shape) + 3
    V = np.linalg.svd(X - X.mean(axis=0)).Vh.T
    expected = serial.select(V, 5, 2, "block-maxvol")
    selector = CURSelector(5, b=2, method="block-maxvol", center="columns").fit(form(X))
    assert_array_equal(selector.indices_, expected)
    assert_array_equal(selector.get_support(indices=True), np.sort(expected))
    assert scipy.sparse.issparse(selector.transform(form(X))) == (form is not np.asarray)


def test_a_pipeline_keeps_names_and_predicts_from_features_that_span_the_rest():
    X = pd.DataFrame(with_spectrum(60, 10, [3, 2, 1]), columns=list("abcdefghij"))
    y = X @ np.arange(10)
    model = make_pipeline(CURSelector(3).set_output(transform="pandas"), LinearRegression())
    assert model.fit(X, y).score(X, y) == pytest.approx(1)
    assert list(model[1].feature_names_in_) == sorted(distdeim.cur(X, 3).col_labels)


def test_k_features_are_kept_whatever_the_rank():
    X = np.hstack([gaussian(3, 4), np.zeros((3, 4))])
    with pytest.warns(distdeim.DistdeimWarning, match="rank 3"):
        kept = CURSelector(6).fit(X).indices_
    assert len(set(kept)) == 6
    assert set(kept[:4]) == {0, 1, 2, 3}
    with pytest.warns(distdeim.DistdeimWarning, match="all are kept"):
        assert CURSelector(9).fit(X).get_support().all()


@pytest.mark.parametrize("center", [None, "columns"])
def test_refined_features_are_those_of_a_refined_cur_and_explain_more(center):
    X = with_spectrum(40, 300, 0.95 ** np.arange(40)) + 0.01
    plain, refined = (CURSelector(8, refine=x, center=center).fit(X) for x in (False, True))
    assert_array_equal(refined.indices_, distdeim.cur(X, 8, refine=True, center=center).cols)
    X = X - X.mean(axis=0) * bool(center)
    errors = [np.linalg.lstsq(X[:, each.indices_], X)[1].sum() for each in (plain, refined)]
    assert errors[1] < errors[0]


def test_refined_genes_leave_less_than_those_of_scikit_matter(data):
    X = scipy.io.loadmat(data / "ALLAML.mat")["X"]
    kept = CURSelector(30, refine=True).fit_transform(X)
    assert np.sqrt(np.linalg.lstsq(kept, X)[1].sum()) / np.linalg.norm(X) < 0.56  # Theirs: 0.570.


@pytest.mark.filterwarnings("ignore::distdeim.DistdeimWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"count": 2},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"count": 1, "noise": 0.1, "scale": "rows"}, marks=pytest.mark.slow),
        pytest.param({"count": 2, "method": "qdeim"}, marks=pytest.mark.slow),
    ],
)
def test_the_estimator_checks_pass_for_sensors(options):
    outcomes = check_estimator(SensorSelector(**options), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_the_sensors_and_what_they_rebuild_are_those_of_the_dense_version(form):
    X, new = np.split(snapshots(80, 60).T, [50])
    selector, dense = SensorSelector(7, modes=20, noise=0.01).fit(form(X)), Dense(X.T, 20, 0.01)
    assert selector.indices_.tolist() == dense.greedy(7)
    expected = dense.predict(selector.indices_, new.T[selector.indices_]).T
    assert_allclose(selector.inverse_transform(selector.transform(form(new))), expected)
    assert_allclose(selector.predict(form(new), return_std=True)[0], expected)
    unexplained = np.sum((new - expected) ** 2) / np.sum((new - dense.mean.T) ** 2)
    assert selector.score(form(new)) == pytest.approx(1 - unexplained)


def test_named_sensors_are_matched_by_name():
    X = pd.DataFrame(snapshots(30, 50).T).add_prefix("well ")
    selector = SensorSelector(4, include=["well 3"]).set_output(transform="pandas").fit(X)
    readings = selector.transform(X)
    assert "well 3" in readings
    assert_allclose(selector.inverse_transform(readings.iloc[:, ::-1]), selector.predict(X))


def test_coordinates_are_matched_by_label_and_masked_values_are_dead_sensors():
    cells = pd.MultiIndex.from_product(
        [[0.5, 10, 20, 30, 40], 10.0 * np.arange(6)], names=["lat", "lon"]
    )
    X = pd.DataFrame(snapshots(30, 50).T, columns=cells)
    selector, turned = SensorSelector(4, spacing="1500km").fit(X), X.iloc[:, ::-1]
    assert selector.score(turned) == selector.score(X)
    assert_array_equal(selector.transform(turned), selector.transform(X))
    assert_allclose(
        selector.inverse_transform(X.iloc[:, selector.indices_]), selector.predict(turned)
    )
    masked = np.ma.masked_array(X.values, np.tile(np.arange(30) == selector.indices_[0], (50, 1)))
    assert_allclose(selector.predict(masked), selector.predict(masked.filled(np.nan)))


def test_a_grid_search_prefers_more_sensors_and_a_noise_near_the_truth():
    grid = {"count": [3, 12], "noise": [1e-2, 1e2]}
    search = GridSearchCV(SensorSelector(), grid, cv=3, error_score="raise").fit(snapshots(80).T)
    assert search.best_params_ == {"count": 12, "noise": 1e-2}


@pytest.mark.parametrize(
    "columns",
    [None, list("abcdef"), np.arange(6) / 2, pd.MultiIndex.from_product([[0.0, 5], [1, 2, 3]])],
)
def test_inverse_transform_takes_the_frame_that_transform_gives_in_any_order(columns):
    X = gaussian(30, 6)
    plain = SensorSelector(3).fit(X)
    expected = plain.inverse_transform(plain.transform(X))
    frame = pd.DataFrame(X, columns=columns)
    selector = SensorSelector(3).set_output(transform="pandas").fit(frame)
    readings = selector.transform(frame)
    assert_allclose(selector.inverse_transform(readings), expected)
    assert_allclose(selector.inverse_transform(readings.iloc[:, ::-1]), expected)
