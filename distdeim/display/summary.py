"""What is worth saying about a result, for the terminal and the notebook alike."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distdeim.files.locations import redact
from distdeim.matrix.source import Axis
from distdeim.results.cur import CUR
from distdeim.results.selection import Selection
from distdeim.results.svd import SVD

if TYPE_CHECKING:
    from distdeim.results.base import Result

NORMS = {"2": "2-norm", "fro": "Frobenius norm"}


def title(result: Result) -> str:
    """Return the kind of result, its size, and the shape that was read."""
    shape = " x ".join(map(str, result._origin.shape))
    if isinstance(result, Selection):
        return f"Selection of {counted(len(result), 'row')} of a {shape} basis"
    if isinstance(result, CUR):
        return f"CUR of rank {len(result.rows)} of a {shape} matrix"
    assert isinstance(result, SVD)
    return f"SVD of rank {len(result.s)} of a {shape} matrix"


def facts(result: Result) -> dict[str, str]:
    """Return named lines of text, leaving out what does not apply. Nothing is read."""
    origin, info = result._origin, result.info
    gaps = zip((result.missing_rows, result.missing_cols), ("row", "column"), strict=True)
    left_out = " and ".join(counted(len(indices), side) for indices, side in gaps if len(indices))
    lines = {
        "input": input_name(origin.address.get("path"), origin.address.get("key")),
        "rows": grid_shape(origin.row_axis),
        "columns": grid_shape(origin.col_axis),
        "left out": left_out and f"{left_out}, missing throughout",
        "centred": f"by {info['center']}" if info.get("center") else "",
        "method": _method(info),
        "solver": info.get("solver") or "",
        **_accuracy(result),
        "cost": f"{info['seconds']:.2f} s, {counted(info['passes'], 'pass', 'passes')}",
    }
    return {name: text for name, text in lines.items() if text}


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
    """Return the dimensions that were flattened into a side, if there are several."""
    if axis is None or not axis.grid or len(axis.names) < 2:
        return ""
    sizes = zip(axis.names, axis.values, strict=True)
    return " x ".join(f"{name} ({len(values)})" for name, values in sizes)


def _method(info: dict[str, Any]) -> str:
    method = info.get("method")
    if not method:
        return ""
    parts = [method]
    if method.startswith(("block", "adaptive")):
        parts.append(f"b = {info['b']}")
    if info.get("exact") is False:
        parts.append("one tournament a block")
    if info.get("extra"):
        parts.append(counted(info["extra"], "extra row"))
    if info.get("tol"):
        parts.append(f"tol = {info['tol']:g}")
    if info.get("refine"):
        parts.append("refined")
    return ", ".join(parts)


def _accuracy(result: Result) -> dict[str, str]:
    if isinstance(result, Selection):
        return {"eta": f"{result.eta:.4g}"}
    if not isinstance(result, CUR):
        return {}
    errors, lines = result._quality.errors, {}
    lines["error"] = ", ".join(
        f"{errors[norm]:.4g} in the {name}" for norm, name in NORMS.items() if norm in errors
    )
    if result.info.get("start_error") is not None:
        lines["unrefined"] = f"{result.info['start_error']:.4g} in the Frobenius norm"
    if result.bound is not None:
        estimated = "" if result.info.get("solver") == "exact" else ", estimated"
        lines["bound"] = f"{result.bound:.4g} in the 2-norm{estimated}"
    if result.eta is not None:
        lines["eta"] = "{:.4g} for the rows, {:.4g} for the columns".format(*result.eta)
    return lines
