"""What is worth saying about a result, for the terminal and the notebook alike."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from distdeim.arrays import Array
from distdeim.files.locations import redact
from distdeim.labels.axes import Axis
from distdeim.labels.stacked import Stacked
from distdeim.matrix.missing import Missing

NORMS = {"2": "2-norm", "fro": "Frobenius norm"}
_SCALES = {
    "variables": "each variable to the same total variance",
    "rows": "each row to unit variance",
    "columns": "each column to unit variance",
}
#: The most modes whose shares are listed.
_SHARES = 5


def input_facts(
    address: Mapping[str, Any], rows: Axis | None, cols: Axis | None, missing: Missing
) -> dict[str, str]:
    """Return named lines of text about an input. Those that do not apply are empty."""
    gaps = ((missing.rows, "row"), (missing.cols, "column"))
    left_out = " and ".join(counted(len(indices), side) for indices, side in gaps if len(indices))
    key, files = address.get("key"), (address.get("joined") or {}).get("count")
    return {
        "input": input_name(address.get("path"), key if isinstance(key, str) else None),
        "joined": counted(files, "file") if files else "",
        "rows": grid_shape(rows),
        "columns": grid_shape(cols),
        "left out": left_out and f"{left_out}, missing throughout",
    }


def job_facts(info: Mapping[str, Any], accuracy: dict[str, str], uses_b: bool) -> dict[str, str]:
    """The same about what a job did."""
    method: list[Any] = [
        info.get("method"),
        uses_b and f"b = {info['b']}",
        info.get("exact") is False and "one tournament a block",
        info.get("extra") and counted(info["extra"], "extra row"),
        info.get("tol") and f"tol = {info['tol']:g}",
        info.get("refine") and "refined",
    ]
    tiles = " in tiles" if info.get("plan", {}).get("tile_cols") else ""
    precision = info.get("precision", "double")
    return {
        "centred": f"by {info['center']}" if info.get("center") else "",
        "scaled": _SCALES.get(info.get("scale") or "", ""),
        "weights": _weights(info.get("weights") or ""),
        **_filling(info),
        "method": ", ".join(filter(None, method)),
        "solver": (info.get("solver") or "")
        + ("" if precision == "double" else f", in {precision} precision"),
        **accuracy,
        "cost": f"{info['seconds']:.2f} s, {counted(info['passes'], 'pass', 'passes')}{tiles}",
        "products": _products(info),
    }


def _weights(recorded: str) -> str:
    """Given weights are recorded as their kind and a digest."""
    return "cos(latitude)" if recorded == "coslat" else recorded.rpartition(" ")[0]


def _filling(info: Mapping[str, Any]) -> dict[str, str]:
    if info.get("filled") is None:
        return {}
    error, plain = info.get("held_out_error"), info.get("held_out_mean_error")
    lines = {"filled": counted(info["filled"], "missing value")}
    if error is not None:
        against = "" if plain is None else f", against {plain:.4g} for filling with means"
        lines["held out"] = f"root mean square error {error:.4g}{against}"
    return lines


def _products(info: Mapping[str, Any]) -> str:
    if info.get("products") is None:
        return ""
    calls = counted(info["block_products"], "call")
    return f"{counted(info['products'], 'vector')} times the operator or its adjoint, in {calls}"


def explained(ratios: Array, info: Mapping[str, Any]) -> str:
    """Return the modes' share of the whole matrix, and the shares of the first few."""
    whole = "variance" if info.get("center") else "squared norm"
    shares = " + ".join(_percent(ratio, 3) for ratio in ratios[:_SHARES])
    each = f" ({shares}{' + ...' * (len(ratios) > _SHARES)})" if len(ratios) > 1 else ""
    return f"{_percent(ratios.sum(), 4)} % of the {whole}{each}"


def _percent(share: float, digits: int) -> str:
    """A share of 99.999 % still leaves an error of 0.3 %, so it is not rounded to 100."""
    texts = (f"{100 * share:.{n}g}" for n in range(digits, 8))
    return next((text for text in texts if float(text) < 100), "100")


def counted(count: float, one: str, many: str = "") -> str:
    return f"{round(count, 2):.12g} {one if count == 1 else many or one + 's'}"


def input_name(path: str | None, key: str | None) -> str:
    """A path within the working folder is shown from there, so that notebooks can be shared."""
    if not path:
        return ""
    with suppress(ValueError, OSError):
        path = str(Path(path).relative_to(Path.cwd()))
    return redact(path) + (f", key {key}" if key else "")


def grid_shape(axis: Axis | None) -> str:
    """Return the variables and dimensions that were flattened into a side, if there are several."""
    if isinstance(axis, Stacked):
        grids: dict[str, list[str]] = {}
        for each in axis.variables:
            flat = f"{each.dim} ({each.length})" if each.dim else counted(each.length, "row")
            grids.setdefault(grid_shape(each.axis) or flat, []).append(each.name)
        return "; ".join(f"{', '.join(names)} on {grid}" for grid, names in grids.items())
    if axis is None or not axis.grid or len(axis.names) < 2:
        return ""
    sizes = zip(axis.names, axis.values, strict=True)
    return " x ".join(f"{name} ({len(values)})" for name, values in sizes)


def cur_accuracy(
    errors: Mapping[str, float], bound: float | None, eta: Any, info: Mapping[str, Any]
) -> dict[str, str]:
    measured = (
        f"{errors[norm]:.4g} in the {name}" for norm, name in NORMS.items() if norm in errors
    )
    lines = {"error": ", ".join(measured)}
    if info.get("start_error") is not None:
        lines["unrefined"] = f"{info['start_error']:.4g} in the Frobenius norm"
    if bound is not None:
        estimated = "" if info.get("solver") == "exact" else ", estimated"
        lines["bound"] = f"{bound:.4g} in the 2-norm{estimated}"
    if eta is not None:
        lines["eta"] = "{:.4g} for the rows, {:.4g} for the columns".format(*eta)
    return lines
