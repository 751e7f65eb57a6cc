"""Calls on every route through the numerical core, and a recorder of what they give.

It uses the public interface alone, so that it runs on any commit. See tests/fixtures/README.md.
"""

import functools
import json
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import distdeim
from tests.matrices import orthonormal, stored, with_spectrum

FIXTURES = Path(__file__).parents[1] / "fixtures"
#: The default budget depends on the machine, and the choice of a solver depends on the budget.
AMPLE = "2GiB"
#: The tiles that fit a budget, and the share of a pass that a search reads, depend on the threads.
THREADS = {"num_workers": 2}


def harmonic(rows, cols, rank=None, dtype=np.float64):
    return with_spectrum(rows, cols, 1 / np.arange(1, (rank or cols) + 1), dtype=dtype)


def sparse_matrix(rows, cols, density):
    """NumPy draws the entries, because SciPy's ``random_array`` differs between versions."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((rows, cols)) * (rng.random((rows, cols)) < density)
    return scipy.sparse.csr_array(values * 0.9 ** (np.arange(cols) % 50))


def masked(values):
    values = values.copy()
    values[[3, 77, 200]] = values[:, 11] = np.nan
    return values


def with_gaps(values):
    return np.where(np.random.default_rng(1).random(values.shape) < 0.03, np.nan, values)


def cell_sizes(rows, zero_every=None):
    sizes = np.random.default_rng(2).uniform(0.2, 3, rows)
    if zero_every:
        sizes[::zero_every] = 0
    return sizes


def mass_matrix(rows):
    lengths = cell_sizes(rows + 1)
    bands = [lengths[1:-1] / 6, (lengths[:-1] + lengths[1:]) / 3, lengths[1:-1] / 6]
    return scipy.sparse.diags_array(bands, offsets=(-1, 0, 1)).tocsr()


MATRICES = {
    "basis": lambda: orthonormal(400, 12),
    "complex basis": lambda: orthonormal(400, 12, dtype=complex),
    "tall": lambda: harmonic(300, 60) + 0.002,
    "wide": lambda: matrix("tall").T.copy(),
    "float32": lambda: matrix("tall").astype(np.float32),
    "complex": lambda: harmonic(300, 60, dtype=complex) + 0.002j,
    "complex wide": lambda: matrix("complex").T.copy(),
    "masked": lambda: masked(matrix("tall")),
    "gappy": lambda: with_gaps(with_spectrum(300, 40, 0.5 ** np.arange(40)) + 0.01),
    "rank 4": lambda: with_spectrum(300, 60, [1, 0.5, 0.3, 0.1]),
    "steep": lambda: with_spectrum(300, 120, 0.6 ** np.arange(120)),
    "slow decay": lambda: with_spectrum(400, 200, 0.95 ** np.arange(200)),
    "210 columns": lambda: harmonic(600, 210),
    "long": lambda: harmonic(4000, 60),
    "sparse": lambda: sparse_matrix(400, 120, 0.1),
    "sparse wide": lambda: matrix("sparse").T.tocsr(),
    # Single precision starts at 2**22 entries.
    "large": lambda: harmonic(42_000, 100),
    "large with a mean": lambda: matrix("large") + 0.07,
    "large with a huge mean": lambda: matrix("large") + 300,
    "square": lambda: harmonic(520, 450, 60) + 0.001,
    "square wide": lambda: matrix("square").T.copy(),
    "square complex": lambda: harmonic(520, 450, 60, complex),
    "square complex wide": lambda: matrix("square complex").T.copy(),
    "square masked": lambda: masked(matrix("square")),
    "square sparse": lambda: sparse_matrix(520, 450, 0.02),
    "square of rank 4": lambda: with_spectrum(520, 450, [1, 0.5, 0.3, 0.1]),
}

STORAGE = {
    "memory": lambda A, folder: A,
    "rows": lambda A, folder: stored(folder / "A", A, (100, A.shape[1])),
    "columns": lambda A, folder: stored(folder / "A", A, (A.shape[0], 5)),
    "blocks": lambda A, folder: stored(folder / "A", A, (70, 60)),
    "dask": lambda A, folder: da.from_array(A, (100, 30)),
    "operator": lambda A, folder: aslinearoperator(A),
}


@functools.cache
def matrix(name):
    return MATRICES[name]()


@dataclass(frozen=True)
class Case:
    function: str
    matrix: str
    storage: str
    options: dict
    #: The names in ``ROUTES`` of what the call must do to deserve its place.
    routes: tuple[str, ...]

    def run(self, folder):
        data = STORAGE[self.storage](matrix(self.matrix), folder)
        options = {"memory": AMPLE} | self.options
        with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
            if isinstance(options.get("svd"), dict):
                options["svd"] = distdeim.svd(data, memory=AMPLE, **options["svd"])
            return getattr(distdeim, self.function)(data, **options)


def stages(info, word):
    return sum(word in stage for stage in info["stages"])


#: How the ``info`` of the recorded commit shows each route.
ROUTES = {
    "exact": lambda info: info["solver"] == "exact",
    "lapack": lambda info: stages(info, "triangle") and not stages(info, "Gram"),
    "gram": lambda info: stages(info, "Gram") and not stages(info, "triangle"),
    "lanczos": lambda info: stages(info, "Lanczos"),
    "dask-ml": lambda info: stages(info, "dask-ml"),
    "streaming": lambda info: info["solver"] == "streaming",
    "two-pass": lambda info: info["solver"] == "streaming" and info["n_iter"] == 0,
    "single": lambda info: info["precision"] == "single",
    "mixed": lambda info: info["precision"] == "mixed",
    "double": lambda info: info["precision"] == "double",
    "fallback": lambda info: info["passes"] == info["plan"]["passes"] + 1,
    "fused": lambda info: info["center"] and info["passes"] == 2,
    "tiles": lambda info: info["plan"]["tile_cols"],
    "transposed": lambda info: info["plan"]["transposed"],
    "rechunked": lambda info: info["plan"]["rechunk"],
    "operator": lambda info: info["products"],
    "given": lambda info: not stages(info, "SVD"),
    "no-svd": lambda info: info["solver"] is None,
    "grown": lambda info: stages(info, "Measuring ranks") > 1 or info["k"] > 60,
    "refined": lambda info: stages(info, "Refining"),
    "filled": lambda info: "held_out_error" in info,
    "deficient": lambda info: info["k"] < info["requested_k"],
}

CASES = {}


def add(function, name, routes, matrix, storage="memory", **options):
    name = f"{function}: {name}"
    assert name not in CASES
    CASES[name] = Case(function, matrix, storage, options, tuple(routes.split()))


select, svd, cur, place, compare = (
    functools.partial(add, function) for function in ("select", "svd", "cur", "place", "compare")
)

METHODS = ["deim", "qdeim", "maxvol", "block-qr", "block-maxvol", "adaptive-qr", "adaptive-maxvol"]
for method in METHODS:
    select(method, "", "basis", b=4, method=method)
select("complex", "", "complex basis", b=4)
select("tournament", "", "basis", b=4, exact=False)
select("extra rows from a store", "", "basis", "rows", k=8, b=4, extra=3)
select("constraints", "", "basis", b=4, include=[5, 9], exclude=range(100, 300))

svd("lapack", "exact lapack", "tall", k=6)
svd("lapack, wide and complex", "exact lapack transposed", "complex wide", k=6)
svd("lapack, float32", "exact lapack", "float32", k=6)
svd("gram", "exact gram", "210 columns", k=6)
svd("lanczos", "exact lanczos", "sparse", k=6)
svd("dask-ml", "dask-ml", "tall", "rows", k=6, solver="dask-ml")
svd("streaming", "streaming", "tall", "rows", k=6, solver="streaming")
svd("streaming, tuned", "streaming", "tall", k=6, solver="streaming", n_iter=0, n_oversamples=4)
svd("streaming, sparse", "streaming", "sparse", k=6, solver="streaming", seed=3)
svd("streaming, wide", "streaming transposed", "wide", "dask", k=6, solver="streaming")
svd("rechunked", "rechunked", "long", "columns", k=6, memory="1500kB")
svd("operator", "operator streaming", "tall", "operator", k=6)
svd("operator, exact", "operator exact", "complex", "operator", k=6, solver="exact")
svd("rank 4", "exact deficient", "rank 4", k=6)
svd("rank 4, streaming", "streaming deficient", "rank 4", k=6, solver="streaming")
svd("tol, lapack", "exact lapack", "tall", tol=0.2)
svd("tol, lanczos", "exact lanczos", "sparse", tol=0.8, k=12)
svd("tol, dask-ml", "dask-ml", "steep", "rows", tol=0.01, solver="dask-ml")
svd("tol, wide", "streaming transposed", "wide", tol=0.2, solver="streaming")
svd("tol, tiny", "streaming", "steep", tol=1e-9, solver="streaming")
svd("tol, growing", "streaming grown", "slow decay", tol=0.01, solver="streaming")
svd("tol, capped", "streaming", "slow decay", tol=0.01, k=12, solver="streaming")
svd("tol, operator", "operator", "steep", "operator", tol=0.01)

SKETCH = {"k": 6, "b": 3, "svd": "streaming"}
cur("lapack", "exact lapack", "tall", k=6, b=3)
cur("lapack, wide and complex", "exact lapack transposed", "complex wide", k=6, b=3)
cur("maxvol", "exact", "tall", k=6, b=3, method="block-maxvol")
cur("gram", "exact gram", "210 columns", k=6, b=3)
cur("lanczos", "exact lanczos", "sparse", k=6, b=3)
cur("dask-ml", "dask-ml", "tall", "rows", k=6, b=3, svd="dask-ml")
cur("power iterations", "streaming", "tall", "dask", n_iter=1, **SKETCH)
cur("two passes", "two-pass double", "tall", "rows", **SKETCH)
cur("two passes, float32", "two-pass double", "float32", **SKETCH)
cur("two passes, wide and complex", "two-pass transposed", "complex wide", **SKETCH)
cur("two passes, sparse", "two-pass", "sparse", **SKETCH)
cur("two passes, sparse and wide", "two-pass transposed", "sparse wide", **SKETCH)
cur("two passes, single", "two-pass single", "large", **SKETCH)
cur("two passes, mixed", "two-pass mixed", "large with a mean", **SKETCH)
cur("two passes, again in double", "double fallback", "large with a huge mean", **SKETCH)
for side in ("rows", "columns"):
    cur(f"fused means of {side}", "two-pass fused", "tall", center=side, **SKETCH)
    cur(f"fused means of {side}, wide", "fused transposed", "wide", center=side, **SKETCH)
cur("fused means, sparse", "two-pass fused", "sparse", center="columns", **SKETCH)
cur("rechunked", "rechunked", "long", "columns", k=6, b=3, memory="1500kB")
cur("operator", "operator two-pass", "tall", "operator", k=6, b=3)
cur("operator, wide and complex", "operator transposed", "complex wide", "operator", k=6, n_iter=1)
cur("given svd", "given", "tall", k=6, b=3, svd={"k": 10})
cur("given svd, centred and wide", "given transposed", "wide", k=6, svd={"k": 8, "center": "rows"})
cur("rank 4", "exact deficient", "rank 4", k=6, b=3)
cur("rank 4, two passes", "two-pass deficient", "rank 4", **SKETCH)

PIVOTED = {"method": "pivoted-qr"}
cur("pivoted-qr", "no-svd", "tall", k=6, **PIVOTED)
cur("pivoted-qr, wide and complex", "no-svd transposed", "complex wide", k=6, **PIVOTED)
cur("pivoted-qr, sparse and centred", "no-svd", "sparse", k=6, center="columns", **PIVOTED)
cur("pivoted-qr, tol", "no-svd", "steep", tol=0.01, b=4, **PIVOTED)
cur("pivoted-qr, refined", "no-svd refined", "tall", k=6, refine=True, **PIVOTED)

cur("tol", "exact", "tall", tol=0.3, b=4)
cur("tol, wide and complex", "transposed", "complex wide", tol=0.3, b=4, svd="streaming")
cur("tol, sparse", "streaming", "sparse", tol=0.8, b=4, svd="streaming")
cur("tol, tiny", "streaming", "steep", tol=1e-7, b=4, svd="streaming")
cur("tol, growing", "exact grown", "slow decay", tol=0.08)
cur("tol, growing and streaming", "streaming grown", "slow decay", tol=0.08, svd="streaming")
cur("tol, capped", "exact", "slow decay", tol=0.01, k=12, b=4)
cur("tol, given svd", "given", "steep", tol=0.01, b=4, svd={"k": 20})
cur("tol, operator", "operator", "steep", "operator", tol=0.01, b=4)
cur("tol, rank 4", "exact", "rank 4", tol=1e-6, b=3)

cur("refine", "exact refined", "tall", k=6, b=3, refine=True)
cur("refine, two passes", "two-pass refined", "tall", "rows", refine=True, **SKETCH)
cur("refine, single", "single refined", "large", refine=True, **SKETCH)
cur("refine, wide and complex", "refined transposed", "complex wide", refine=True, **SKETCH)
cur("refine, sparse", "refined", "sparse", refine=True, **SKETCH)
cur("refine, operator", "refined operator", "tall", "operator", k=6, refine=True)
cur("refine, tol", "refined", "tall", tol=0.3, b=4, refine=True)

LIMITS = {
    "include_rows": [7],
    "exclude_rows": range(20, 50),
    "include_cols": [3, 1],
    "exclude_cols": range(30, 45),
}
cur("constraints", "exact", "tall", k=6, b=3, **LIMITS)
cur("constraints, two passes and wide", "two-pass transposed", "wide", **SKETCH, **LIMITS)
cur("constraints, tol and refine", "refined", "tall", tol=0.4, b=4, refine=True, **LIMITS)

#: For each transform: the matrix, the options, and the routes that it implies.
TRANSFORMS = {
    "centred": ("tall", {"center": "columns"}, ""),
    "scaled": ("tall", {"scale": "rows"}, ""),
    "standardised": ("tall", {"center": "columns", "scale": "columns"}, ""),
    "centred across the scale": ("wide", {"center": "rows", "scale": "columns"}, "transposed"),
    "weights": ("tall", {"weights": cell_sizes(300)}, ""),
    "zero weights": ("complex", {"weights": cell_sizes(300, 7), "center": "rows"}, ""),
    "zero weights, wide": ("wide", {"weights": cell_sizes(60, 7)}, "transposed"),
    "mass matrix": ("tall", {"weights": mass_matrix(300), "center": "rows"}, ""),
    "mask": ("masked", {"center": "rows"}, ""),
    "gaps": ("gappy", {"gaps": "fill"}, "filled"),
}
for name, (values, options, routes) in TRANSFORMS.items():
    svd(name, f"streaming {routes}", values, k=6, solver="streaming", **options)
    cur(name, f"streaming {routes}", values, **SKETCH, **options)
for name in ("standardised", "zero weights", "mass matrix", "mask"):
    values, options, routes = TRANSFORMS[name]
    svd(f"{name}, exact with tol", f"exact {routes}", values, tol=0.3, **options)
    cur(
        f"{name}, tol and refine", f"refined {routes}", values, tol=0.4, b=4, refine=True, **options
    )
cur("mass matrix, wide", "exact", "wide", k=6, weights=mass_matrix(60))
cur("scaled variables", "exact", "tall", k=6, center="rows", scale="variables")

TILES = {"k": 6, "memory": "700kB"}
COMPLEX_TILES = {"k": 6, "memory": "1300kB"}
for function in (svd, cur):
    function("tiles", "tiles", "square", **TILES)
    function("tiles, store", "tiles", "square", "blocks", **TILES)
    function("tiles, sparse", "tiles", "square sparse", **TILES)
    function("tiles, complex and wide", "tiles transposed", "square complex wide", **COMPLEX_TILES)
    function("tiles, centred", "tiles", "square", center="columns", **TILES)
    function("tiles, standardised", "tiles", "square wide", center="rows", scale="rows", **TILES)
    function("tiles, zero weights", "tiles", "square", weights=cell_sizes(520, 7), **TILES)
    function("tiles, mask", "tiles", "square masked", center="rows", **TILES)
    function("tiles, rank 4", "tiles deficient", "square of rank 4", **TILES)
cur("tiles, rechunked", "tiles rechunked", "square", "columns", **TILES)
cur("tiles, complex", "tiles", "square complex", **COMPLEX_TILES)
cur("tiles, power iterations and constraints", "tiles", "square", n_iter=1, **TILES, **LIMITS)
cur("tiles, given svd", "tiles given", "square", k=20, svd={"k": 20}, memory="600kB")

place("greedy", "exact", "tall", count=5)
place("wide", "exact transposed", "wide", count=5, modes=8, noise=1e-4)
place("streaming", "streaming", "tall", "rows", count=5, modes=8, solver="streaming")
place("qdeim", "exact", "tall", count=5, method="qdeim")
place("tol", "exact", "tall", tol=0.6)
place("scaled and weighted", "exact", "masked", count=5, scale="rows", weights=cell_sizes(300))
place("gaps", "filled", "gappy", count=4, gaps="fill")
place("constraints", "exact", "tall", count=5, include=[7], exclude=range(100, 200))

compare("every method", "exact", "tall", ks=[6], b=3, methods=[*METHODS, "pivoted-qr"])
compare("centred", "streaming", "wide", ks=[3, 6], methods="deim", svd="streaming", center="rows")
compare("tiles", "tiles", "square", ks=[6], methods="qdeim", norm="fro", memory="700kB")


def info_of(result):
    return result.svd.info if hasattr(result, "svd") else result.info


def record(case, result):
    """Return what must stay equal, and what must stay equal up to rounding."""
    info = info_of(result)
    equal = {
        name: info[name] for name in ("passes", "products", "solver", "precision") if name in info
    }
    if "lanczos" in case.routes:  # ARPACK's number of steps depends on its version.
        del equal["passes"]
    equal["tiles"] = bool(info["plan"]["tile_cols"])
    if case.function == "select":
        equal["indices"] = result.indices.tolist()
        close = {"eta": result.eta}
    elif case.function == "svd":
        # A sum over each vector, weighted by position, changes if the vector or its sign does.
        U, V = np.nan_to_num(np.asarray(result.U)), np.nan_to_num(np.asarray(result.V))
        sums = [np.cos(np.arange(len(side))) @ side[:, :3].real for side in (U, V)]
        close = {"s": result.s, "vectors": np.concatenate(sums)}
    elif case.function == "cur":
        equal |= {"rows": result.rows.tolist(), "cols": result.cols.tolist()}
        close = {"fro": result.error("fro"), "2": result.error(2)}
        if result.eta is not None:
            close |= {"eta": result.eta, "bound": result.bound}
    elif case.function == "place":
        equal |= {"indices": result.indices.tolist(), "modes": info["modes"]}
        close = {"curve": result.curve[["expected", "held_out"]].to_numpy().ravel()}
    else:
        close = {"errors": result.to_frame()["error"].to_numpy(), "s": result.svd.s}
    return {"equal": equal, "close": {name: rounded(values) for name, values in close.items()}}


def rounded(values):
    return [float(f"{value:.12g}") for value in np.atleast_1d(values)]


def main(commit):
    lines = []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder, dask.config.set(THREADS):
            result = case.run(Path(folder))
            info = info_of(result)
            missed = [route for route in case.routes if not ROUTES[route](info)]
            assert not missed, f"{name} does not take the routes {missed}: {info}"
            assert bool(info["plan"]["tile_cols"]) == ("tiles" in case.routes), name
            values = json.dumps(record(case, result), separators=(",", ":"))
        lines.append(f"{json.dumps(name)}:{values}")
    (FIXTURES / f"recorded-{commit}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Recorded {len(lines)} calls of {Path(distdeim.__file__).parent}")


if __name__ == "__main__":
    main(sys.argv[1])
