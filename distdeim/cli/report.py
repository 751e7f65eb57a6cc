"""Print results and describe inputs: as text for people, or as one JSON object for programs."""

from __future__ import annotations

import importlib.util
import json
import math
import os
import posixpath
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.cli.terminal import aligned, as_flags, say, shell_quoted
from distdeim.display import summary, tables
from distdeim.display.plots import NEEDS_MATPLOTLIB
from distdeim.display.summary import counted, orientation_facts
from distdeim.display.text import cells, printable, readable_cells
from distdeim.errors import InputError, StorageError, shortened
from distdeim.io.formats.meshes.files import require_vtk
from distdeim.io.limits import shape_text
from distdeim.io.paths import ArrayEntry, Contents, TextEntry
from distdeim.io.reader_interface import is_proper_matrix
from distdeim.labels.axes import Stacked
from distdeim.labels.times import likely_place_dims, may_be_time
from distdeim.results import on_mesh
from distdeim.results.cubature import Cubature
from distdeim.results.cur import CUR
from distdeim.results.network import Network
from distdeim.results.selection import Selection
from distdeim.results.svd import SVD
from distdeim.runtime.disk import atomic_write
from distdeim.runtime.layout import chunk_shape, in_memory, stored_entries
from distdeim.runtime.locations import redact
from distdeim.sensors.baselines import by_variable

if TYPE_CHECKING:
    from distdeim.arrays import DType, Indices
    from distdeim.convert import Converted
    from distdeim.labels.axes import Axis
    from distdeim.results.base import Result
    from distdeim.runtime.source import Source
    from distdeim.sensors.scoring import Score

_STDOUT = "-"
_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space"}
_OF_MESHES = "mesh", "times"
#: At most this many cells of a line, or kinds of an archive's members, are shown.
_SHOWN = 6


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
    if export.lower().endswith(on_mesh.OTHER_VTK_SUFFIXES):
        raise InputError(f"'{export}' cannot hold an unstructured grid. Export to a .vtu file.")
    if export.lower().endswith(on_mesh.GRID_SUFFIXES):
        require_vtk(f"Writing '{export}'")


def check_plot(plot: str | None, overwrite: bool, protected: Iterable[str | None]) -> None:
    """Refuse an unusable ``--plot`` before any work is done."""
    if plot is None:
        return
    target = tables.csv_target(plot, protected, "result.png")
    if target.suffix.lower() not in _PICTURES:
        raise InputError(
            f"'{plot}' is no picture. Pass a name that ends in {', '.join(_PICTURES)}."
        )
    if target.exists() and not overwrite:
        raise InputError(f"'{plot}' exists. Pass --overwrite to replace it, or another name.")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"--plot cannot draw. {NEEDS_MATPLOTLIB}")


def _save_plot(result: Result, name: str) -> None:
    import matplotlib.pyplot as plt

    target = tables.csv_target(name, ())
    plt.switch_backend("agg")  # No window is wanted, even where there is a display.
    figure = result.plot()
    try:
        with atomic_write(target, target.suffix) as draft:
            figure.savefig(draft, format=target.suffix[1:].lower(), dpi=150)
    except OSError as error:
        raise StorageError(f"Cannot write '{name}': {error.strerror}.") from error
    finally:
        plt.close(figure)


def deliver(
    result: Result, as_json: bool, export: str | None, plot: str | None, out: str | None = None
) -> None:
    """Print a result, and export it and save its figure if asked to."""
    _print_and_export(result, as_json, export, out)
    if plot is not None:
        _save_plot(result, plot)


def _print_and_export(result: Result, as_json: bool, export: str | None, out: str | None) -> None:
    if export == _STDOUT:
        text = tables.csv_text(result._table())
        if sys.stdout.isatty():
            say(*text.split("\n")[:-1])
        else:  # A pipe gets the same bytes as a file.
            sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
            sys.stdout.flush()
        return
    try:
        if export is not None and export.lower().endswith(on_mesh.GRID_SUFFIXES):
            on_mesh.write_grid(result.to_pyvista(), tables.csv_target(export, ()))
        elif export is not None:
            tables.write_csv(result._table(), export, ())
    finally:  # If the export fails, as on a full disk, the result is still printed.
        show(result, as_json, out)


def show(result: Result, as_json: bool, out: str | None) -> None:
    """Print a summary of a result that is saved in ``out``, and its picks or singular values."""
    if as_json:
        print_json(record(result))
        return
    facts = result._facts()
    if isinstance(result, CUR) and "error" not in facts:
        facts["error"] = "not measured; --error fro takes one more pass"
    if result._stored_at and (version := result.info.get("versions", {}).get("distdeim")):
        facts["version"] = f"computed by distdeim {version}"
    columns = result._table()
    texts = {name: readable_cells(values) for name, values in columns.items()}
    show_facts(result._title(), facts | ({"saved in": redact(out)} if out else {}))
    say("", *aligned(texts, [values.dtype.kind in "iuf" for values in columns.values()]))


def show_score(network: Network, score: Score, as_json: bool) -> None:
    """Print a network's error on new snapshots, beside its cross-validation error."""
    held_out, baselines = network._placed.held_out[-1], network._placed.baselines
    validated = np.full(len(score.rms), np.nan) if baselines is None else baselines.rms[-1]
    if as_json:
        in_units = by_variable(
            list(network._units), rms=score.rms, rms_no_sensors=score.rms_no_sensors
        )
        figures = {"error": score.error, "held_out": held_out, **in_units}
        counts = {"sensors": len(network), "snapshots": score.snapshots}
        print_json({"kind": "score", **counts, **figures})
        return
    facts = {"error": f"{score.error:.3g}, against {held_out:.3g} in cross-validation"}
    errors = zip(network._units.items(), score.rms, validated, score.rms_no_sensors, strict=True)
    for (name, units), rms, expected, none in errors:
        before = "" if np.isnan(expected) else f"{expected:.3g} in cross-validation and "
        line = f"{rms:.3g} {units}".strip() + f", against {before}{none:.3g} without sensors"
        facts[f"rms error {printable(name)}".strip()] = "" if np.isnan(rms) else line
    show_facts(
        f"{counted(len(network), 'sensor')} on {counted(score.snapshots, 'snapshot')}", facts
    )


def show_facts(title: str, facts: Mapping[str, str]) -> None:
    width = max(map(len, facts))
    if "to transpose" in facts:
        facts = {**facts, "to transpose": as_flags(facts["to transpose"])}
    say(title, *(f"  {name:{width}}  {printable(text)}" for name, text in facts.items() if text))


def record(result: Result) -> dict[str, Any]:
    """Return what ``--json`` prints."""
    origin = result._origin
    own: dict[str, object]
    if isinstance(result, Selection):
        labels = _labels(origin.row_axis, result.indices)
        own = {"indices": result.indices, "labels": labels, "eta": result.eta}
    elif isinstance(result, Cubature):
        own = {"indices": result.indices, "labels": _labels(origin.row_axis, result.indices)}
        own |= {"weights": result.weights, "error": result.error}
    elif isinstance(result, Network):
        placed, labels = result._placed, _labels(origin.row_axis, result.indices)
        own = {"indices": result.indices, "labels": labels, "sensors": result._numbers}
        own |= {"costs": placed.costs, "expected": placed.expected, "held_out": placed.held_out}
        own |= result._rms_errors() | placed.sites.columns()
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
    return {name: _as_json(value) for name, value in whole.items()}


def _labels(axis: Axis | None, indices: Indices) -> Sequence[object] | None:
    """Return the label of each index. With stacked variables, it begins with the variable."""
    if axis is None:
        return None
    if isinstance(axis, Stacked):
        labels = {}
        for variable, places, own in axis.split(indices):
            values = map(_as_json, variable.columns(own).values())
            for place, *label in zip(places, *values, strict=True):
                labels[place] = [variable.name, *label]
        return [labels[place] for place in range(len(indices))]
    columns = [_as_json(values) for values in axis.columns(indices).values()]
    return list(columns[0] if len(columns) == 1 else zip(*columns, strict=True))


def _as_json(value: object) -> Any:
    """Return a value in JSON's types. Infinity and NaN, which JSON lacks, become null."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "mMc":
            return cells(np.asarray(value)) if value.ndim else str(value)
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: object) -> None:
    say(json.dumps(_as_json(value), allow_nan=False, default=str))


def show_source(source: Source, row_dims: object, as_json: bool) -> None:
    """Print how an input is read."""
    data = source.data
    chunks = None if in_memory(data) else chunk_shape(data)
    entries = stored_entries(data)
    variables = source.row_axis.variables if isinstance(source.row_axis, Stacked) else ()
    if as_json:
        axes = {"row_label_names": source.row_axis, "col_label_names": source.col_axis}
        names = {key: None if axis is None else axis.names for key, axis in axes.items()}
        layout = {"shape": source.shape, "dtype": data.dtype, "chunks": chunks, "nnz": entries}
        rows = {each.name: each.length for each in variables}
        more: dict[str, object] = {"variables": rows} if rows else {}
        if (axis := source.col_axis) and axis.names == ("time",) and source.row_axis:
            more |= {"times": axis.values[0]} if summary.mesh_text(source.row_axis) else {}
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
        "mesh": summary.mesh_text(source.row_axis),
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
        "joined": f"{counted(joined['count'], 'file')}, {joined['order']}",
        "files": (" ... " if joined["count"] > 2 else ", ").join(ends),
        "left out": ", ".join(strays) + (f" and {more} more" if more else ""),
    }


def _describe_axis(axis: Axis | None) -> str:
    if axis is None:
        return "no labels"
    if grid := summary.grid_shape(axis):
        return grid
    ends = (readable_cells(values[[0, -1]], 30) for values in axis.values)
    spans = zip(axis.names, ends, strict=True)
    return "; ".join(f"{name}, from {first} to {last}" for name, (first, last) in spans)


def _describe_matrix(shape: tuple[int, int], dtype: DType, entries: int | None) -> str:
    form = "dense" if entries is None else f"sparse with {entries} stored entries"
    return f"A {shape[0]} x {shape[1]} matrix of {dtype.name}, {form}"


def show_converted(converted: Converted, as_json: bool) -> None:
    if as_json:
        print_json({"kind": "matrix", **asdict(converted)})
        return
    chunks = "{} x {}".format(*converted.chunks) if converted.chunks else ""
    title = _describe_matrix(converted.shape, converted.dtype, converted.nnz)
    show_facts(title, {"saved in": converted.path, "chunks": chunks})


def show_contents(contents: Contents, refusal: InputError, as_json: bool) -> None:
    """Print the contents of an input. ``refusal`` is what a job without further options raises."""
    if as_json:
        found = {x: y for x, y in asdict(contents).items() if contents.mesh or x not in _OF_MESHES}
        print_json({"kind": "contents", **found, "reason": str(refusal)})
        return
    name = contents.file
    if contents.files > 1:
        name += f", the first of {contents.files} files,"
    if contents.arrays:
        mesh = "{nodes} nodes and {cells} cells".format_map(contents.mesh) if contents.mesh else ""
        noun = "field" if contents.mesh else "numeric array"
        title = f"{name} holds {counted(len(contents.arrays), noun)}"
        facts = {"mesh": mesh, "times": _times_text(contents.times)} if contents.mesh else {}
        show_facts(title, facts | _needed_options(contents))
        say("", *_array_table(contents.arrays))
    elif contents.text:
        facts = _text_facts(contents.text) | {"a job needs": as_flags(str(refusal))}
        show_facts(f"{name} is delimited text of {counted(contents.text.lines, 'line')}", facts)
    else:
        endings = Counter(posixpath.splitext(x)[1] or "unknown kind" for x in contents.members)
        kinds = (f"{count} of {ending}" for ending, count in endings.most_common(_SHOWN))
        facts = {"members": ", ".join(kinds), "a job needs": str(refusal)}
        show_facts(f"{name} is a zip archive of {counted(len(contents.members), 'file')}", facts)


def _times_text(times: Sequence[float]) -> str:
    texts = [f"{time:.8g}" for time in times]
    shown = texts if len(texts) <= 2 * _SHOWN else [*texts[:_SHOWN], "...", *texts[-2:]]
    return f"{', '.join(shown)} ({counted(len(times), 'step')})" if times else ""


def _array_table(arrays: list[ArrayEntry]) -> list[str]:
    columns = {
        "key": [each.key or "" for each in arrays],
        "shape": [shape_text(each.shape) for each in arrays],
        "dimensions": [", ".join(each.dims or ()) for each in arrays],
        "type": [each.dtype or "" for each in arrays],
        "units": [each.units or "" for each in arrays],
        "long name": [shortened(each.long_name or "", 40) for each in arrays],
    }
    filled = {title: texts for title, texts in columns.items() if any(texts)}
    return aligned(filled, [False] * len(filled))


def _needed_options(contents: Contents) -> dict[str, str]:
    """Name the options that are needed, with an example for the array of most dimensions."""
    matrices = [each for each in contents.arrays if contents.mesh or is_proper_matrix(each.shape)]
    if not matrices:
        chosen = " and --key to choose a vector" if "key" in contents.needs else ""
        return {"a job needs": f"several such files, each of which gives a column{chosen}"}
    example = max(matrices, key=lambda each: (len(each.shape), "float" in (each.dtype or "")))
    needs, flags = [], []
    if "key" in contents.needs:
        needs.append("--key, to choose an array, or to stack several as in --key u,v")
        flags += ["--key", example.key or ""]
    if "row_dims" in contents.needs:
        needs.append("--row-dims, to say which of more than two dimensions form the rows")
        dims = example.dims or tuple(map(str, range(len(example.shape))))
        times = [dim for dim in dims if may_be_time(dim, {})]
        flags += ["--row-dims", ",".join(likely_place_dims(dims, times))]
    return {"a job needs": "; ".join(needs), "for example": " ".join(map(shell_quoted, flags))}


def _text_facts(text: TextEntry) -> dict[str, str]:
    facts = {"delimiter": _DELIMITERS.get(text.delimiter, text.delimiter)}
    for number, row in enumerate(text.first_rows, 1):
        shown = [shortened(cell, 20) for cell in row[:_SHOWN]]
        more = ", ..." if len(row) > _SHOWN else ""
        facts[f"row {number}"] = f"{counted(len(row), 'cell')}: {', '.join(shown)}{more}"
    return facts
