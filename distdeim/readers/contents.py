"""What a file holds, where it is no matrix until an option says how to read it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from distdeim.errors import InputError, withholding_warnings
from distdeim.options import ReadOptions
from distdeim.readers.columns import expected_row_dims
from distdeim.readers.delimited.cells import Kinds
from distdeim.readers.delimited.options import parse_options
from distdeim.readers.delimited.rows import read_sample
from distdeim.readers.files import File
from distdeim.readers.listing import Listing
from distdeim.readers.paths import ArchiveError, explaining, format_of, path_inputs
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import ChoiceError, Request, Shape, is_proper
from distdeim.readers.text import TextFile


@dataclass(frozen=True)
class ArrayEntry:
    """One numeric array of a file. Not every format tells all of this before it is loaded."""

    key: str | None
    shape: Shape
    dims: tuple[str, ...] | None = None
    dtype: str | None = None
    units: str | None = None
    long_name: str | None = None


@dataclass(frozen=True)
class TextEntry:
    """The first lines of delimited text."""

    delimiter: str
    lines: int
    first_rows: list[list[str]]


@dataclass(frozen=True)
class Contents:
    """The arrays, the text or the members of a file, and the options that a job needs for it."""

    #: Of many files, only the first is described.
    file: str
    files: int = 1
    arrays: list[ArrayEntry] = field(default_factory=list)
    text: TextEntry | None = None
    members: list[str] = field(default_factory=list)
    needs: tuple[str, ...] = ()


def contents_of(path: str | list[str], options: ReadOptions) -> Contents | None:
    """Describe an input that ``open_source`` has refused.

    Return None, or raise ``InputError``, if that was not for lack of an option: if the file is
    damaged, say, or an option that was given is wrong.
    """
    listing = Listing.of(path, options.storage_options)
    files = listing.files if listing else [File.at(str(path), options.storage_options)]
    file, request = files[0], replace(Request.of(options), joined=listing is not None)
    found = Contents(file.name, len(files))
    with explaining(file, request), withholding_warnings():
        try:
            raws = path_inputs(file, request)
        except ChoiceError as choice:
            arrays = _entries(file, request, choice.shapes)
            return replace(found, arrays=arrays, needs=_needs(arrays, request)) if arrays else None
        except ArchiveError as archive:
            return replace(found, members=archive.members) if archive.members else None
        except InputError:
            text = _text_entry(file, request) if format_of(file) == "text" else None
            return replace(found, text=text, needs=("csv",)) if text else None
        first = next(iter(raws.values()))
        if request.row_dims is not None or all(len(x.data.shape) == 2 for x in raws.values()):
            return None
        if listing:
            second = next(iter(path_inputs(files[1], request).values())) if files[1:] else None
            if expected_row_dims(first, second) is not None:
                return None
    arrays = [_entry(raw.key, raw) for raw in raws.values()]
    return replace(found, arrays=arrays, needs=_needs(arrays, request))


def _entries(file: File, request: Request, shapes: Mapping[str, Shape]) -> list[ArrayEntry]:
    """List a container's arrays. Each is opened for its dimensions, unless that would load it."""
    raws: dict[str, RawInput] = {}
    keys = tuple(key for key, shape in shapes.items() if shape and 0 not in shape)
    if keys and format_of(file) != "loaded":
        with suppress(InputError):  # The shapes are known even if one array cannot be opened.
            raws = path_inputs(file, replace(request, keys=keys))
    return [
        _entry(key, raws[key]) if key in raws else ArrayEntry(key, shape)
        for key, shape in shapes.items()
    ]


def _entry(key: str | None, raw: RawInput) -> ArrayEntry:
    attrs, dtype = raw.attrs.get(raw.variable or "", {}), raw.data.dtype.name
    shape = tuple(map(int, raw.data.shape))
    return ArrayEntry(key, shape, raw.dims, dtype, attrs.get("units"), attrs.get("long_name"))


def _needs(arrays: list[ArrayEntry], request: Request) -> tuple[str, ...]:
    """Return the options without which no job can read these arrays."""
    usable = [each for each in arrays if is_proper(each.shape)] or arrays
    needs = ["key"] if usable[1:] and not (request.key or request.keys) else []
    gridded = [each for each in usable if len(each.shape) > 2]
    timed = request.joined and all(each.dims for each in gridded)
    if gridded and request.row_dims is None and not (timed and needs):
        needs.append("row_dims")
    return tuple(needs)


def _text_entry(file: File, request: Request) -> TextEntry | None:
    """Return None unless a quarter of the cells in the first lines are numbers."""
    request.refuse_key(file.name)
    with file.open() as stream:
        text = TextFile(file, stream.read(4096))
    options = parse_options(request.csv)
    kinds = Kinds(options)
    delimiter, rows = read_sample(text.lines(options.encoding), options, kinds)
    filled = [row.cells for row in rows if any(row.cells)]
    cells = [cell for row in filled for cell in row[:100] if cell]
    if 4 * sum(map(kinds.is_number, cells)) < max(1, len(cells)):
        return None
    return TextEntry(delimiter, sum(1 for _ in text.lines(options.encoding)), filled[:3])
