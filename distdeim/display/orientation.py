"""Say in words what the rows and columns are, when they may be the other way round than meant."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from distdeim.errors import warn
from distdeim.labels.places import Places
from distdeim.labels.times import are_dates, is_time, time_labels

_SAMPLES = re.compile(r"(n_)?(samples?|obs|observations?)", re.IGNORECASE)
_FEATURES = re.compile(r"(n_)?(features?|var)", re.IGNORECASE)


def orientation_facts(
    rows: Places, cols: Places, row_dims: Any, info: Mapping[str, Any]
) -> dict[str, str]:
    """Return lines for a summary, or none if the rows look like places."""
    parts = [own for _, _, own in rows.variables] or [rows]
    times = [name for own in parts for name in time_labels(own)]
    if time_labels(cols) or "products" in info:  # An operator is no table, and takes no row_dims.
        return {}
    if times:
        rest = [dim for own in parts if own.shape[1:] for dim in own.dims if dim not in times]
        what = "time runs along the rows" if rest else "each row is a time and each column a place"
        layout = f"{what}, so U varies in time and the picked rows are times"
        remedy = _remedy(rest, cols, row_dims, "places")
    elif row_dims is None and _are_samples(rows, cols, info.get("center")):
        layout = (
            f"if these are {rows.length} samples (rows) of {cols.length} features (columns), U and "
            "the picked rows are of samples"
        )
        remedy = _remedy([], cols, row_dims, "features")
    else:
        return {}
    # Turning the matrix alone would centre and scale the other side.
    if turned := [f"{name}='rows'" for name in ("center", "scale") if info.get(name) == "columns"]:
        remedy += f"; then pass {' and '.join(turned)}"
    return {"layout": layout, "to turn it": remedy}


def warn_of_sensors_on_dates(rows: Places, cols: Places, row_dims: Any) -> None:
    """Warn if the rows, among which sensors are placed, are times and not places.

    Parameters
    ----------
    rows, cols : Places
        The two sides of the snapshots.
    row_dims
        The caller's option. A time that it puts among the rows on purpose gets a warning only if
        its labels are dates.
    """
    if time_labels(cols):
        return
    for own in [own for _, _, own in rows.variables] or [rows]:
        for name, values in time_labels(own).items():
            attrs = own.attrs.get(name, {})
            dated = values is not None and are_dates(values, attrs)
            if dated or (row_dims is None and is_time(name, attrs, values)):
                remedy = orientation_facts(rows, cols, row_dims, {})["to turn it"]
                warn(
                    f"The rows are {'dates' if dated else 'times'}, so the sensors will be moments "
                    f"in time and not places. If that is not meant: {remedy}."
                )
                return


def _are_samples(rows: Places, cols: Places, center: str | None) -> bool:
    """Named or centred columns are features. And a field has more places than snapshots."""
    if rows.variables or rows.shape[1:]:
        return False
    names = [[*side.dims, *(side.axis.names if side.axis else ())] for side in (rows, cols)]
    if any(map(_SAMPLES.fullmatch, names[0])) or any(map(_FEATURES.fullmatch, names[1])):
        return True
    if any(map(_FEATURES.fullmatch, names[0])) or any(map(_SAMPLES.fullmatch, names[1])):
        return False
    headed = cols.axis is not None and cols.axis.values[0].dtype.kind == "U"
    return headed or center == "columns" or (cols.length > rows.length and center != "rows")


def _remedy(rest: list[str], cols: Places, row_dims: Any, noun: str) -> str:
    """A table's columns are known by their number: 1, unless it has been turned already."""
    dims = [*dict.fromkeys([*rest, *cols.dims])]
    wanted: Any = ",".join(dims)
    if not dims or dims in (["columns"], ["index"]):
        wanted = 0 if str(row_dims).strip("[](),'") in ("1", "-1", "columns") else 1
    if (rest or cols.shape[1:]) and not cols.dims:
        return f"name only the {noun} in row_dims"
    return f"row_dims={wanted!r} makes the {noun} the rows"
