"""``distdeim.compare``."""

import numbers
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from distdeim import checks
from distdeim.api.cur_driver import CurProblem
from distdeim.api.matrix_input import checked_rank, given_svd
from distdeim.api.problem import dry_run, run
from distdeim.api.svd_driver import SvdProblem
from distdeim.errors import InputError, abbreviated, warning_once, withholding_warnings
from distdeim.io import open_source
from distdeim.io.objects import open_if_operator
from distdeim.job import Settings
from distdeim.options import CurOptions, MethodOptions, SolverOptions, TransformOptions
from distdeim.results.comparison import Comparison
from distdeim.runtime.progress import Progress
from distdeim.runtime.source import Source
from distdeim.selection.methods import ADAPTIVE_METHODS, BASIS_METHODS, METHODS, method_of

#: The options of ``cur`` that name one rank, one method or one output.
_UNSUITABLE = ("k", "b", "method", "tol", "out", "overwrite")


def compare(
    matrix: object,
    ks: int | Iterable[int],
    methods: str | Iterable[str] | None = None,
    *,
    b: int | Literal["auto"] = 10,
    norm: Literal[2, "fro"] = 2,
    **options: object,
) -> Comparison:
    """Run ``cur`` with several methods at several ranks, from one shared SVD.

    Each run takes a pass over the matrix for its core, and more for its error.

    Parameters
    ----------
    ks
        The ranks. Those above the numerical rank are lowered to it, with a warning.
    methods
        Default: the paper's seven.
    b
        The block width. With ``"auto"``, the default methods are the adaptive ones.
    norm
        The norm of the relative error: 2 or ``"fro"``.
    options
        Those of ``cur``, such as ``center``, ``svd`` or ``memory``, but not ``tol`` or ``out``.
    """
    started = time.perf_counter()
    declared = CurOptions.declared() | Settings.declared()
    known = [name for name in declared if name not in _UNSUITABLE]
    if unknown := sorted(options.keys() - known):
        raise InputError(
            f"compare has no option {abbreviated(unknown[0])}. "
            f"Choose from b, norm, {', '.join(known)}."
        )
    settings, common = Settings.among(options), CurOptions.among({**options, "k": 1, "b": b})
    chosen, norm = _methods(methods, common.selecting), checks.norm("norm", norm)
    source = open_source(open_if_operator(matrix, common.reading), common.reading)
    given = (checks.integer("k", k, 1) for k in _several("ks", ks, numbers.Number))
    ranks = sorted({checked_rank(k, source) for k in given})
    shared = given_svd(common.svd, settings)
    _refuse_impossible_runs(source, common, chosen, ranks, settings)
    shared = shared or run(SvdProblem(source, common.of_svd(ranks[-1]), settings))
    requested = shared.info["requested_k"]
    if len(shared.s) < requested and ranks[-1] <= requested:  # The numerical rank is too low.
        ranks = sorted({min(k, len(shared.s)) for k in ranks})
    made = TransformOptions.among({**shared.info, "weights": shared.weights})
    transforming = replace(made, **common.transforming.used())

    quiet = replace(settings, progress=False)
    runs, lines = [(name, k) for name in chosen for k in ranks], {}
    with (
        warning_once(but="gaps"),  # The SVD has warned of the gaps already.
        Progress(settings.progress).stage("Comparing methods", len(runs)) as tick,
    ):
        # The largest rank goes first, so that options which do not suit it fail early.
        for name, k in sorted(runs, key=lambda pair: -pair[1]):
            own = replace(common, k=k, selecting=chosen[name], svd=shared)
            if not METHODS[name].uses_svd:
                own = replace(own, svd="auto", transforming=transforming)
            lines[name, k] = _figures(CurProblem(source, own, quiet), norm)
            tick(1)

    columns = {
        "method": np.array([name for name, _ in runs]),
        "k": np.array([k for _, k in runs]),
        **{key: np.array([lines[pair][key] for pair in runs]) for key in lines[runs[0]]},
    }
    info = {"methods": list(chosen), "ks": ranks, "b": b, "norm": norm}
    return Comparison(columns, shared, {**info, "seconds": time.perf_counter() - started})


def _several(option: str, given: Any, single: type) -> list[Any]:
    """Return one value, or several, as a list."""
    try:
        values = [given] if isinstance(given, single | str) else list(given)
    except TypeError:
        values = []
    if not values:
        raise InputError(f"{option}={abbreviated(given)} names nothing to compare. Pass a list.")
    return values


def _methods(given: object, common: MethodOptions) -> dict[str, MethodOptions]:
    """Check the methods before the SVD, which may take long."""
    if given is None:
        given = ADAPTIVE_METHODS if common.b == "auto" else BASIS_METHODS
    chosen = [replace(common, method=name) for name in _several("methods", given, str)]
    return {each.method: each for each in chosen if method_of(each)}


def _refuse_impossible_runs(
    source: Source,
    common: CurOptions,
    methods: dict[str, MethodOptions],
    ranks: list[int],
    settings: Settings,
) -> None:
    """Raise what a later run would for its options or its memory, before the SVD is computed."""
    # A solver without extra vectors needs as much memory as a run that is given the SVD.
    lean = replace(common, solving=SolverOptions(common.solving.seed, 0, 0), svd="streaming")
    kinds = {METHODS[name].uses_svd: selecting for name, selecting in methods.items()}
    with withholding_warnings():  # The runs themselves give the warnings.
        for uses_svd, selecting in kinds.items():
            options = lean if uses_svd else replace(common, svd="auto")
            options = replace(options, selecting=selecting)
            CurProblem(source, replace(options, k=ranks[0]), settings)
            largest = CurProblem(source, replace(options, k=ranks[-1]), settings)
            largest.measures_error = True
            dry_run(largest)


def _figures(problem: CurProblem, norm: Literal[2, "fro"]) -> dict[str, float]:
    result = run(problem)
    eta_rows, eta_cols = result.eta or (np.nan, np.nan)
    error, seconds = result.error(norm), problem.selecting_seconds
    return {"error": error, "eta_rows": eta_rows, "eta_cols": eta_cols, "seconds": seconds}
