"""Print results: as text for people, or as one JSON object for programs."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.cli.terminal import aligned, say
from distdeim.display import summary, tables
from distdeim.display.orientation import orientation_facts
from distdeim.display.text import cells, printable, readable_cells
from distdeim.errors import InputError
from distdeim.files.locations import redact
from distdeim.labels.stacked import Stacked
from distdeim.matrix.layout import chunk_shape, in_memory, stored_entries
from distdeim.results.cur import CUR
from distdeim.results.network import Network
from distdeim.results.selection import Selection
from distdeim.results.svd import SVD

if TYPE_CHECKING:
    from distdeim.arrays import Indices
    from distdeim.convert import Converted
    from distdeim.labels.axes import Axis
    from distdeim.matrix.source import Source
    from distdeim.results.base import Result

_STDOUT = "-"


def check_export(
    export: str | None, overwrite: bool, as_json: bool, protected: Iterable[str | None]
) -> None:
    """Refuse an unusable ``--export`` before any work is done."""
    if export == _STDOUT and as_json:
        raise InputError("--json and '--export -' both print to stdout. Export to a file.")
    if export is None or export == _STDOUT:
        return
    if tables.csv_target(export, protected).exists() and not overwrite:
        raise InputError(f"'{export}' exists. Pass --overwrite to replace it, or another name.")


def deliver(result: Result, as_json: bool, export: str | None, out: str | None = None) -> None:
    """Print a result, and export it if asked to."""
    if export == _STDOUT:
        text = tables.csv_text(result._table())
        if sys.stdout.isatty():
            say(*text.split("\n")[:-1])
        else:  # The same bytes as in a file.
            sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
            sys.stdout.flush()
        return
    try:
        if export is not None:
            tables.write_csv(result._table(), export, ())
    finally:  # Neither a full disk nor a closed pipe may lose both.
        show(result, as_json, {"saved in": redact(out)} if out else {})


def show(result: Result, as_json: bool, more: Mapping[str, str] | None = None) -> None:
    """Print a summary, with ``more`` facts, and the table of picks or singular values."""
    if as_json:
        print_json(record(result))
        return
    facts = result._facts()
    if isinstance(result, CUR) and "error" not in facts:
        facts["error"] = "not measured; --error fro takes one more pass"
    columns = result._table()
    texts = {name: readable_cells(values) for name, values in columns.items()}
    show_facts(result._title(), facts | dict(more or {}))
    say("", *aligned(texts, [values.dtype.kind in "iuf" for values in columns.values()]))


def show_facts(title: str, facts: Mapping[str, str]) -> None:
    width = max(map(len, facts))
    say(title, *(f"  {name:{width}}  {printable(text)}" for name, text in facts.items() if text))


def record(result: Result) -> dict[str, Any]:
    """Return what ``--json`` prints."""
    origin = result._origin
    own: dict[str, Any]
    if isinstance(result, Selection):
        labels = _labels(origin.row_axis, result.indices)
        own = {"indices": result.indices, "labels": labels, "eta": result.eta}
    elif isinstance(result, Network):
        placed, labels = result._placed, _labels(origin.row_axis, result.indices)
        own = {"indices": result.indices, "labels": labels, "sensors": result._numbers}
        own |= {"costs": placed.costs, "expected": placed.expected, "held_out": placed.held_out}
    elif isinstance(result, CUR):
        own = {
            "rows": result.rows,
            "cols": result.cols,
            "row_labels": _labels(origin.row_axis, result.rows),
            "col_labels": _labels(origin.col_axis, result.cols),
            "errors": result._quality.errors,
            "bound": result.bound,
            "eta": result.eta,
        }
    else:
        assert isinstance(result, SVD)
        own = {"s": result.s, "explained_variance_ratio": result._explained()}
    gaps = {"missing_rows": result.missing_rows, "missing_cols": result.missing_cols}
    whole = {"kind": result._kind, "shape": origin.shape, **own, **gaps, "info": result.info}
    return {name: _plain(value) for name, value in whole.items()}


def _labels(axis: Axis | None, indices: Indices) -> list[Any] | None:
    if axis is None:
        return None
    if isinstance(axis, Stacked):
        labels = {
            place: [each.name, *label]
            for each, inside, own in axis.split(indices)
            for place, *label in zip(inside, *map(_plain, each.columns(own).values()), strict=True)
        }
        return [labels[place] for place in range(len(indices))]
    columns = [_plain(values) for values in axis.columns(indices).values()]
    return list(columns[0] if len(columns) == 1 else zip(*columns, strict=True))


def _plain(value: Any) -> Any:
    """Return a value in JSON's types. It has no infinity or NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "mMc":
            return cells(value) if value.ndim else str(value)
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    say(json.dumps(_plain(value), allow_nan=False, default=str))


def show_source(source: Source, row_dims: Any, as_json: bool) -> None:
    """Print how an input is read."""
    data, axes = source.data, {"row": source.row_axis, "col": source.col_axis}
    chunks, entries = None if in_memory(data) else chunk_shape(data), stored_entries(data)
    variables = source.row_axis.variables if isinstance(source.row_axis, Stacked) else ()
    rows = {each.name: each.length for each in variables}
    if as_json:
        names = {f"{side}_label_names": axis and axis.names for side, axis in axes.items()}
        layout = {"shape": source.shape, "dtype": data.dtype, "chunks": chunks, "nnz": entries}
        more: dict[str, Any] = {"variables": rows} if rows else {}
        if source.joined:
            record = {name: x for name, x in source.joined.items() if name not in ("root", "names")}
            more["joined"] = {**record, "files": source.files}
        print_json({"kind": "matrix", "key": source.key, **layout, **names, **more})
        return
    facts = {
        "input": summary.input_name(source.path, ",".join(filter(None, source.keys))),
        **_describe_files(source),
        "read": "whole" if chunks is None else "lazily, in chunks of {} x {}".format(*chunks),
        "rows": "; ".join(f"{x.name}, {summary.grid_shape(x.axis) or x.length}" for x in variables)
        or _describe_axis(source.row_axis),
        "columns": _describe_axis(source.col_axis),
        **orientation_facts(source.places(0), source.places(1), row_dims, {}),
    }
    show_facts(_describe_matrix(source.shape, data.dtype, entries), facts)


def _describe_files(source: Source) -> dict[str, str]:
    if not (joined := source.joined):
        return {}
    ends = dict.fromkeys(os.path.basename(source.files[n]) for n in (0, -1))
    strays = joined.get("first_strays", [])
    more = joined.get("strays", 0) - len(strays)
    return {
        "joined": f"{summary.counted(joined['count'], 'file')}, {joined['order']}",
        "files": (" ... " if joined["count"] > 2 else ", ").join(ends),
        "left out": ", ".join(strays) + f" and {more} more" * bool(more),
    }


def _describe_axis(axis: Axis | None) -> str:
    if axis is None:
        return "no labels"
    if grid := summary.grid_shape(axis):
        return grid
    ends = (
        (name, *readable_cells(values[[0, -1]], 30))
        for name, values in zip(axis.names, axis.values, strict=True)
    )
    return "; ".join(f"{name}, from {first} to {last}" for name, first, last in ends)


def _describe_matrix(shape: tuple[int, int], dtype: Any, entries: int | None) -> str:
    form = "dense" if entries is None else f"sparse with {entries} stored entries"
    return f"A {shape[0]} x {shape[1]} matrix of {dtype.name}, {form}"


def show_converted(converted: Converted, as_json: bool) -> None:
    if as_json:
        print_json({"kind": "matrix", **asdict(converted)})
        return
    chunks = "{} x {}".format(*converted.chunks) if converted.chunks else ""
    title = _describe_matrix(converted.shape, converted.dtype, converted.nnz)
    show_facts(title, {"saved in": converted.path, "chunks": chunks})
