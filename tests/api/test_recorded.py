"""Every route through the numerical core gives what an earlier commit gave."""

import json

import dask
import numpy as np
import pytest

from tests.api.recorded import CASES, FIXTURES, THREADS, record

RECORDED = json.loads((FIXTURES / "recorded-b4b57f3.json").read_text())
#: A CUR in tiles takes as long as thirty other cases, so only the plainest is a quick test.
NAMES = [
    pytest.param(name, marks=pytest.mark.slow) if name.startswith("cur: tiles, ") else name
    for name in CASES
]


def test_every_case_is_recorded():
    assert list(RECORDED) == list(CASES)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", NAMES)
def test_a_call_gives_what_was_recorded(name, tmp_path):
    case, expected = CASES[name], RECORDED[name]
    with dask.config.set(THREADS):
        found = record(case, case.run(tmp_path))
    assert found["equal"] == expected["equal"]
    assert found["close"].keys() == expected["close"].keys()
    for figure, values in expected["close"].items():
        relative, absolute = tolerances(case, figure)
        np.testing.assert_allclose(
            found["close"][figure], values, relative, absolute, err_msg=figure
        )


def tolerances(case, figure):
    """Return the relative and the absolute difference that rounding can explain."""
    if case.matrix == "float32" or case.matrix.startswith("large"):
        return 1e-4, 1e-6 if figure == "vectors" else 1e-12
    if figure == "2":  # An iteration finds the spectral norm, and stops early.
        return 1e-5, 1e-13
    if figure in ("eta", "bound"):  # The last vectors err by ε σ₁ / σ_k, large for a tiny tol.
        return 1e-6, 1e-13
    return 1e-8, 1e-9 if figure == "vectors" else 1e-13
