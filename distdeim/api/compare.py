"""``distdeim.compare``."""

from __future__ import annotations

import inspect
import numbers
import time
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from distdeim.api import options as checks
from distdeim.api.cur_job import cur
from distdeim.api.given_svd import given_svd
from distdeim.api.svd_job import svd
from distdeim.engine.progress import Progress
from distdeim.errors import InputError, warn, withholding_warnings
from distdeim.job import Settings
from distdeim.readers import open_source
from distdeim.results.comparison import Comparison
from distdeim.results.cur import CUR
from distdeim.selection.methods import ADAPTIVE_METHODS, METHODS

#: The options of ``cur`` that name one rank, one method or one output.
_UNSUITABLE = ("matrix", "k", "b", "method", "tol", "out", "overwrite")
_READING = ("key", "row_dims", "csv", "storage_options")
#: The stages of a job that are the same whatever the method.
_COMMON_STAGES = ("Computing the", "Measuring", "Writing", "Rechunking", "Looking")


def compare(
    matrix: Any,
    ks: int | Iterable[int],
    methods: str | Iterable[str] | None = None,
    *,
    b: int | Literal["auto"] = 10,
    norm: Literal[2, "fro"] = 2,
    **options: Any,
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
    settings = _with_defaults(options)
    names = _methods(methods, b, settings)
    if isinstance(norm, bool) or norm not in (2, "fro"):
        raise InputError(f"norm={norm!r} is unknown. Pass 2 or 'fro'.")
    source = open_source(matrix, **{name: settings[name] for name in _READING})
    ranks = sorted({checks.rank(k, source) for k in _several("ks", ks, numbers.Number)})
    shared = given_svd(
        settings["svd"], Settings(settings["memory"], storage_options=settings["storage_options"])
    )
    if shared is None:
        common = {name: settings[name] for name in _options_of(svd) if name in options}
        shared = svd(source, ranks[-1], solver=settings["svd"], **common)
    if len(shared.s) < shared.info["requested_k"] >= ranks[-1]:
        ranks = sorted({min(k, len(shared.s)) for k in ranks})

    runs = [(name, k) for name in names for k in ranks]
    lines, center = {}, settings["center"] or shared.info["center"]
    with (
        Progress(settings["progress"]).stage("Comparing methods", len(runs)) as tick,
        withholding_warnings() as messages,
    ):
        # The largest rank goes first, so that options which do not suit it fail early.
        for name, k in sorted(runs, key=lambda run: -run[1]):
            given = {**options, "svd": shared, "center": center, "progress": False}
            if name == checks.PIVOTED_QR:
                del given["svd"]
            lines[name, k] = _figures(cur(source, k, b, method=name, **given), norm)
            if tick:
                tick(1)
    # The SVD has told of any gaps, and the runs would repeat each other.
    for message in dict.fromkeys(messages):
        if not message.startswith("Left out"):
            warn(message)

    columns = {
        "method": np.array([name for name, _ in runs]),
        "k": np.array([k for _, k in runs]),
        **{key: np.array([lines[run][key] for run in runs]) for key in lines[runs[0]]},
    }
    info = {"methods": names, "ks": ranks, "b": b, "norm": "fro" if norm == "fro" else 2}
    return Comparison(columns, shared, {**info, "seconds": time.perf_counter() - started})


def _options_of(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.name not in _UNSUITABLE}


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    defaults = _options_of(cur)
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(
            f"compare has no option {unknown[0]!r}. Choose from b, norm, {', '.join(defaults)}."
        )
    return defaults | options


def _several(option: str, given: Any, single: type) -> list[Any]:
    """Return one value, or several, as a list."""
    try:
        values = [given] if isinstance(given, single | str) else list(given)
    except TypeError:
        values = []
    if not values:
        raise InputError(f"{option}={given!r} names nothing to compare. Pass a list.")
    return values


def _methods(given: Any, b: Any, settings: dict[str, Any]) -> list[str]:
    """Check the methods before the SVD, which may take long."""
    if given is None:
        given = ADAPTIVE_METHODS if isinstance(b, str) and b == "auto" else METHODS
    parameters = b, settings["delta"], settings["rho"], settings["exact"]
    methods = (
        checks.method_options(name, *parameters, known=checks.CUR_METHODS)
        for name in _several("methods", given, str)
    )
    return list(dict.fromkeys(method.name for method in methods))


def _figures(result: CUR, norm: Literal[2, "fro"]) -> dict[str, float]:
    eta_rows, eta_cols = result.eta or (np.nan, np.nan)
    stages = result.info["stages"]
    seconds = sum(stages[name] for name in stages if not name.startswith(_COMMON_STAGES))
    error = result.error(norm)
    return {"error": error, "eta_rows": eta_rows, "eta_cols": eta_cols, "seconds": seconds}
