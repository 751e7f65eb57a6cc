"""Seeded mixes of storage, budget, transforms, ``tol`` and ``refine``, against plain NumPy."""

import warnings
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import distdeim
from tests.api.checks import dense
from tests.matrices import gaussian, stored, with_spectrum
from tests.preprocessing.plain import Plain, mass_matrix

STORAGE = ["numpy", "zarr by rows", "zarr by columns", "sparse", "operator"]
#: With this shape, the budgets hold tiles of real values, but not the summaries of whole rows.
TILED_SHAPE = (520, 450)
TILE_BUDGETS = {"svd": 620_000, "cur": 800_000}
SMALL_SHAPE = (130, 50)


@dataclass(frozen=True)
class Mix:
    seed: int
    function: str
    storage: str
    tiles: bool
    wide: bool
    dtype: type
    center: str | None
    scale: str | None
    weights: str | None
    mask: bool
    gaps: bool
    tol: float | None
    refine: bool
    solver: str

    def __str__(self):
        flags = [name for name, value in vars(self).items() if value is True]
        tol = ["tol"] if self.tol else []
        return "-".join([str(self.seed), self.function, self.storage, *flags, *tol])


def draw(seed):
    """Return a mix that is not refused: tiles rule out operators, gaps and mass matrices."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    function, storage = ("svd", "cur")[seed % 2], STORAGE[seed % len(STORAGE)]
    tiles = storage != "operator" and seed // 10 % 2 == seed % 3 % 2
    may_hold_nan = storage not in ("sparse", "operator")
    weights = [None, "sizes", "some zero"] if tiles else [None, "sizes", "some zero", "mass matrix"]
    return Mix(
        seed,
        function,
        storage,
        tiles,
        wide=pick(True, False),
        dtype=pick(float, float, complex),
        center=pick(None, "rows", "columns"),
        scale=pick(None, None, "rows", "columns"),
        weights=pick(*weights),
        mask=may_hold_nan and pick(True, False, False),
        gaps=may_hold_nan and not tiles and pick(True, False, False),
        tol=pick(None, None, 0.2, 0.05),
        refine=function == "cur" and pick(True, False),
        solver="auto" if tiles else pick("auto", "streaming"),
    )


QUICK, SLOW = [draw(seed) for seed in range(30)], [draw(seed) for seed in range(30, 100)]


def values_of(mix):
    """Return a dense array whose spectrum falls so fast that the randomized solvers find it."""
    rng = np.random.default_rng([mix.seed, 1])
    shape = TILED_SHAPE if mix.tiles else SMALL_SHAPE
    rows, cols = reversed(shape) if mix.wide else shape
    if mix.storage == "sparse":
        left, right = (gaussian(n, 20, mix.seed + n, mix.dtype) for n in (rows, cols))
        for factor in (left, right):
            factor[rng.random(factor.shape) > 16 / len(factor)] = 0
        return left * 0.7 ** np.arange(20) @ right.T
    rank = 3 if mix.gaps else 24  # Only a matrix of low rank has one right fill.
    A = with_spectrum(rows, cols, 0.6 ** np.arange(rank), mix.seed, mix.dtype)
    A += gaussian(rows, 1, mix.seed + 1) / np.sqrt(rows * cols)
    if mix.mask:
        A[rng.choice(rows, 3, replace=False)] = np.nan
        A[:, rng.integers(cols)] = np.nan
    return A


def weights_of(mix, rows):
    rng = np.random.default_rng([mix.seed, 2])
    if mix.weights == "mass matrix":
        return mass_matrix(rows, mix.seed)
    sizes = rng.uniform(0.1, 9, rows)
    if mix.weights == "some zero":
        sizes[rng.random(rows) < 0.1] = 0
    return sizes if mix.weights else None


def input_of(mix, A, folder):
    if mix.gaps:
        A = np.where(np.random.default_rng([mix.seed, 3]).random(A.shape) < 0.1, np.nan, A)
    if mix.storage == "zarr by rows":
        return stored(folder / "A", A, (15, A.shape[1]), compressors=None)
    if mix.storage == "zarr by columns":
        return stored(folder / "A", A, (A.shape[0], 15), compressors=None)
    if mix.storage == "sparse":
        return scipy.sparse.csr_array(A)
    return aslinearoperator(A) if mix.storage == "operator" else A


class Problem:
    """A mix with its input, and with the same transforms in NumPy."""

    def __init__(self, mix, folder):
        A = values_of(mix)
        weights = weights_of(mix, len(A))
        transforms = {"center": mix.center, "scale": mix.scale, "weights": weights}
        self.mix, self.data = mix, input_of(mix, A, folder)
        self.plain = Plain(A, **transforms)
        self.options = transforms | {"gaps": "fill" if mix.gaps else None, "tol": mix.tol}
        tile_budget = TILE_BUDGETS[mix.function] * (2 if mix.dtype is complex else 1)
        self.options["memory"] = tile_budget if mix.tiles else "1GiB"
        self.k = 2 if mix.gaps else 5
        if mix.tol:  # A cap above the matrix's rank, or none.
            self.k = 26 if mix.seed % 4 < 2 else None
        self.close = 1e-4 if mix.gaps else 1e-7
        self.size = np.abs(self.plain.centred).max()

    def run(self, function, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("error")
            warnings.filterwarnings("ignore", "Left out")
            result = function(self.data, self.k, **self.options, **options)
        assert bool(result.info["plan"]["tile_cols"]) == self.mix.tiles
        return result


def check_svd(problem):
    mix, plain, close = problem.mix, problem.plain, problem.close
    found = problem.run(distdeim.svd, solver=mix.solver)
    k = plain.rank_for(mix.tol) if mix.tol else problem.k
    assert len(found.s) == k
    assert_allclose(found.s, plain.s[:k], rtol=0, atol=close * plain.s[0])
    approximation = dense(found.U) * found.s @ dense(found.V).conj().T
    assert_allclose(approximation, plain.best(k), rtol=0, atol=close * problem.size)
    assert plain.error(approximation) <= (mix.tol or 1)


def check_cur(problem):
    mix, plain, close = problem.mix, problem.plain, problem.close
    found = problem.run(distdeim.cur, b=2, svd=mix.solver, refine=mix.refine)
    rows, cols = found.rows, found.cols
    assert len(set(rows)) == len(set(cols)) == len(found.M)
    assert mix.tol or len(rows) == problem.k
    C, R = dense(found.C), dense(found.R)
    assert_allclose(C, plain.centred[:, cols], rtol=0, atol=close * problem.size)
    assert_allclose(R, plain.centred[rows], rtol=0, atol=close * problem.size)
    best = plain.cur(rows, cols)
    assert_allclose(C @ found.M @ R, best, rtol=0, atol=10 * close * problem.size)
    error = plain.error(best)
    assert found.error("fro") == pytest.approx(error, abs=close)
    assert found.error(2) == pytest.approx(plain.error(best, 2), rel=1e-5, abs=close)
    assert error <= (mix.tol or 1)
    if mix.refine:
        start = problem.run(distdeim.cur, b=2, svd=mix.solver)
        start_error = plain.error(plain.cur(start.rows, start.cols))
        assert len(start.rows) == len(rows)
        assert found.info["start_error"] == pytest.approx(start_error, abs=close)
        assert error <= start_error + close


@pytest.mark.parametrize(
    "mix", [*QUICK, *(pytest.param(mix, marks=pytest.mark.slow) for mix in SLOW)], ids=str
)
def test_a_mix_gives_what_numpy_gives(mix, tmp_path):
    check = check_svd if mix.function == "svd" else check_cur
    with dask.config.set(num_workers=2):  # Each thread holds a tile.
        check(Problem(mix, tmp_path))


@pytest.mark.parametrize("mixes", [QUICK, SLOW], ids=["quick", "slow"])
def test_tiles_are_drawn_often_and_with_every_option(mixes):
    """``Problem.run`` asserts that each of these mixes does use tiles."""
    tiled = [mix for mix in mixes if mix.tiles]
    assert len(tiled) >= len(mixes) / 3
    assert {mix.storage for mix in tiled} == set(STORAGE) - {"operator"}
    assert {mix.function for mix in tiled if mix.tol} == {"svd", "cur"}
    assert {mix.dtype for mix in tiled} == {float, complex}
    for option in ("wide", "center", "scale", "weights", "mask", "refine"):
        assert {bool(getattr(mix, option)) for mix in tiled} == {True, False}, option
    assert any(mix.gaps for mix in mixes)
    assert any(mix.weights == "mass matrix" for mix in mixes)
