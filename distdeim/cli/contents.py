"""Print what a file holds, and which options a job will need for it."""

from __future__ import annotations

import posixpath
import shlex
from collections import Counter
from dataclasses import asdict

from distdeim.cli.report import print_json, show_facts
from distdeim.cli.terminal import aligned, as_flags, say
from distdeim.display.summary import counted
from distdeim.errors import InputError, shortened
from distdeim.labels.times import likely_place_dims, may_be_time
from distdeim.readers.contents import ArrayEntry, Contents, TextEntry
from distdeim.readers.request import is_proper, shape_text

_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space"}
#: The most cells of a line, and kinds of member of an archive, that are shown.
_SHOWN = 6


def show_contents(contents: Contents, refusal: InputError, as_json: bool) -> None:
    """Print the contents of an input. ``refusal`` is what a job without further options raises."""
    if as_json:
        print_json({"kind": "contents", **asdict(contents), "reason": str(refusal)})
        return
    name = contents.file
    if contents.files > 1:
        name += f", the first of {contents.files} files,"
    if contents.arrays:
        show_facts(
            f"{name} holds {counted(len(contents.arrays), 'numeric array')}", _advice(contents)
        )
        say("", *_array_table(contents.arrays))
    elif contents.text:
        facts = _text_facts(contents.text) | {"a job needs": as_flags(str(refusal))}
        show_facts(f"{name} is delimited text of {counted(contents.text.lines, 'line')}", facts)
    else:
        facts = {"members": _member_kinds(contents.members), "a job needs": str(refusal)}
        show_facts(f"{name} is a zip archive of {counted(len(contents.members), 'file')}", facts)


def _array_table(arrays: list[ArrayEntry]) -> list[str]:
    columns = {
        "key": [each.key or "" for each in arrays],
        "shape": [shape_text(each.shape) for each in arrays],
        "dimensions": [", ".join(each.dims or ()) for each in arrays],
        "type": [each.dtype or "" for each in arrays],
        "units": [each.units or "" for each in arrays],
        "long name": [shortened(each.long_name or "", 40) for each in arrays],
    }
    filled = {title: cells for title, cells in columns.items() if any(cells)}
    return list(aligned(filled, [False] * len(filled)))


def _advice(contents: Contents) -> dict[str, str]:
    """Name the options that are needed, with an example for the array of most dimensions."""
    matrices = [each for each in contents.arrays if is_proper(each.shape)]
    if not matrices:
        chosen = " and --key to choose a vector" if "key" in contents.needs else ""
        return {"a job needs": f"several such files, each of which gives a column{chosen}"}
    example = max(matrices, key=lambda each: (len(each.shape), "float" in (each.dtype or "")))
    needs, flags = [], []
    if "key" in contents.needs:
        needs.append("--key, to choose an array or to stack several")
        flags += ["--key", example.key or ""]
    if "row_dims" in contents.needs:
        needs.append("--row-dims, to say which of more than two dimensions form the rows")
        flags += ["--row-dims", ",".join(_likely_row_dims(example))]
    return {"a job needs": "; ".join(needs), "for example": shlex.join(flags)}


def _likely_row_dims(array: ArrayEntry) -> list[str]:
    """Return the dimensions that look like places."""
    dims = array.dims or tuple(map(str, range(len(array.shape))))
    return likely_place_dims(dims, [dim for dim in dims if may_be_time(dim, {})])


def _text_facts(text: TextEntry) -> dict[str, str]:
    facts = {"delimiter": _DELIMITERS.get(text.delimiter, text.delimiter)}
    for number, cells in enumerate(text.first_rows, 1):
        shown = [shortened(cell, 20) for cell in cells[:_SHOWN]]
        more = ", ..." if cells[_SHOWN:] else ""
        facts[f"row {number}"] = f"{counted(len(cells), 'cell')}: {', '.join(shown)}{more}"
    return facts


def _member_kinds(members: list[str]) -> str:
    endings = Counter(posixpath.splitext(name)[1] or "unknown kind" for name in members)
    return ", ".join(f"{count} of {ending}" for ending, count in endings.most_common(_SHOWN))
