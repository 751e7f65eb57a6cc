import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import distdeim
from distdeim.sklearn import CURSelector
from tests import serial
from tests.matrices import gaussian, with_spectrum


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
