"""What jobs, plans and results learn from the list of transforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from distdeim.job import Job, Settings
from distdeim.options import TransformOptions
from distdeim.preprocessing import (
    Fitted,
    Transformed,
    fitting_passes,
    inverse_of,
    options_needing_whole_rows,
)
from distdeim.runtime.missing import NOTHING_MISSING
from tests.matrices import gaussian

A, WEIGHTS = gaussian(40, 12) + 3, np.arange(1.0, 41)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("scale", [None, "rows", "columns"])
@pytest.mark.parametrize("center", [None, "rows", "columns"])
def test_the_inverse_gives_the_input_back(center, scale, transposed):
    options = TransformOptions(center=center, scale=scale, weights=WEIGHTS)
    with Job(Settings()) as job:
        raw = job.open_array(A.T if transposed else A, "A")
        data = Transformed(raw, NOTHING_MISSING, transposed, Fitted(weights=WEIGHTS)).fit_transform(
            options
        )
        transformed = data.matrix.gather()
    inverse = inverse_of(data.fitted, options)
    back = (transformed.T if transposed else transformed) / np.sqrt(inverse.weights)[:, None]
    if inverse.row_scale is not None:
        back *= inverse.row_scale[:, None]
    if inverse.col_scale is not None:
        back *= inverse.col_scale
    if inverse.row_means is not None:
        back += inverse.row_means[:, None]
    if inverse.col_means is not None:
        back += inverse.col_means
    assert_allclose(back, A)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({"weights": WEIGHTS}, 0),
        ({"scale": "rows"}, 1),
        ({"center": "rows", "scale": "variables"}, 1),
        ({"center": "rows", "scale": "columns"}, 2),
        ({"center": "rows", "gaps": "fill"}, 13),
    ],
)
def test_fitting_takes_passes_unless_the_parameters_are_known(options, passes):
    assert fitting_passes(TransformOptions(**options), Fitted()) == passes
    assert fitting_passes(TransformOptions(**options), Fitted(mean=np.zeros(40))) == 0


def test_only_filling_and_a_mass_matrix_rule_out_tiles():
    plain = TransformOptions(center="rows", scale="rows", weights=WEIGHTS)
    mass = Fitted(weights=sparse.csr_array(np.eye(40) + 0.1))
    assert options_needing_whole_rows(plain, Fitted(weights=WEIGHTS)) == {}
    assert options_needing_whole_rows(plain, mass) == {"weights": "a mass matrix as weights"}
    assert options_needing_whole_rows(TransformOptions(gaps="fill"), Fitted()) == {
        "gaps": "gaps='fill'"
    }
