"""The manual's table of refused combinations is the code's, and a refusal names its cause."""

import re
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import distdeim
from tests.matrices import with_spectrum

SMALL = with_spectrum(40, 30, 0.5 ** np.arange(30))
LARGE = with_spectrum(520, 450, 0.5 ** np.arange(60))
TILES = "a budget that needs tiles"
INCREMENTAL = '`svd="incremental"`'


def mass(rows):
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(rows, rows)).tocsr()


#: Each feature under its name in the manual, with its arguments of ``cur`` for a given matrix.
FEATURES = {
    TILES: lambda A: {"memory": "700kB"},
    "sparse input": lambda A: {"matrix": scipy.sparse.csr_array(np.where(abs(A) > 0.01, A, 0))},
    "a `LinearOperator`": lambda A: {"matrix": aslinearoperator(A)},
    '`svd="exact"`': lambda A: {"svd": "exact"},
    '`svd="dask-ml"`': lambda A: {"svd": "dask-ml"},
    INCREMENTAL: lambda A: {"svd": "incremental"},
    '`method="pivoted-qr"`': lambda A: {"method": "pivoted-qr"},
    "`tol`": lambda A: {"tol": 0.1},
    "`refine`": lambda A: {"refine": True},
    "`center`": lambda A: {"center": "rows"},
    "`scale`": lambda A: {"scale": "rows"},
    "`weights`": lambda A: {"weights": np.linspace(1, 2, len(A))},
    "a mass matrix": lambda A: {"weights": mass(len(A))},
    '`gaps="fill"`': lambda A: {"gaps": "fill"},
    "`include_rows`": lambda A: {"include_rows": [3]},
}


def documented():
    manual = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text("utf-8")
    section = manual.split("## Refused combinations")[1].split("\n## ")[0]
    lines = [line.split(" | ") for line in re.findall(r"^\| (.*) \|$", section, re.M)][1:]
    return {
        frozenset((first, second)) for first, others, _ in lines for second in others.split(", ")
    }


def is_refused(pair):
    values = LARGE if TILES in pair else SMALL
    first, second = (FEATURES[name](values) for name in pair)
    # The incremental solver holds no whole rows, so it never needs tiles.
    if first.keys() & second.keys() or set(pair) == {TILES, INCREMENTAL}:
        return False
    try:
        with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
            found = distdeim.cur(**{"matrix": values, "k": 6, "b": 3, **first, **second})
    except distdeim.InputError:
        return True
    assert bool(found.info["plan"]["tile_cols"]) == (TILES in pair)
    return False


@pytest.mark.slow
def test_the_manual_lists_exactly_the_pairs_that_are_refused():
    assert {
        frozenset(pair) for pair in combinations(FEATURES, 2) if is_refused(pair)
    } == documented()


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("function", "options", "label", "field"),
    [
        (distdeim.cur, {"svd": "exact"}, "svd='exact'", "svd"),
        (distdeim.cur, {"svd": "dask-ml"}, "svd='dask-ml'", "svd"),
        (distdeim.svd, {"solver": "exact"}, "solver='exact'", "solver"),
        (distdeim.cur, {"method": "pivoted-qr"}, "method='pivoted-qr'", "method"),
        (distdeim.svd, {"gaps": "fill"}, "gaps='fill'", "gaps"),
        (distdeim.cur, {"weights": mass(520)}, "a mass matrix as weights", "weights"),
        (distdeim.svd, {"n_oversamples": 200}, "n_oversamples=200", "n_oversamples"),
        (
            distdeim.cur,
            {"svd": "exact", "gaps": "fill"},
            "svd='exact' and gaps='fill'",
            "svd and gaps",
        ),
    ],
)
def test_a_refusal_names_the_option_without_which_the_job_runs(function, options, label, field):
    harmless = {"center": "rows", "memory": "700kB"}
    message = f"^With {label}, this job .* needs .* Raise memory, or leave out {field}, so that"
    with pytest.raises(distdeim.InputError, match=message):
        function(LARGE, 6, **options, **harmless)
    assert function(LARGE, 6, **harmless).info["plan"]["tile_cols"]


def test_no_option_is_blamed_if_the_rank_is_at_fault():
    with pytest.raises(distdeim.InputError, match=r"^This job .* Raise memory, or lower k\.$"):
        distdeim.cur(LARGE, 200, svd="exact", refine=True, memory="700kB")
    with pytest.raises(distdeim.InputError, match=r"^A LinearOperator is never cut into tiles"):
        distdeim.svd(aslinearoperator(LARGE), 6, memory="700kB")
