"""The files that a glob, a folder or a list stands for. None of them is read."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from distdeim.errors import InputError
from distdeim.files.locations import (
    StorageOptions,
    absolute,
    describe,
    filesystem,
    is_on_web,
    is_url,
    join_url,
    redact,
    split_url,
)
from distdeim.readers.files import File, file_name

#: What a store holds at its top, and what distdeim keeps in one that it is writing.
ZARR_MARKS, _WORK = ("zarr.json", ".zgroup", ".zarray"), "_distdeim"
#: The kinds of file in a folder, by their endings. Later ones may lie among earlier ones as strays.
_KINDS = (
    r"\.(nc[34]?|cdf|h5|hdf5?|he5|h5ad|np[yz]|mat|zarr(\.zip)?|parquet|mtx(\.(gz|bz2|xz))?)$",
    r"\.([ct]sv(\.(gz|bz2|xz))?)$",
    r"\.((txt|dat)(\.(gz|bz2|xz))?)$",
)
_FOLDERS = (".zarr", ".parquet")
_BINARY = re.compile(rb"\x93NUMPY|CDF[\x01\x02\x05]|\x89HDF|MATLAB")
NUMBER = re.compile(r"(-?[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]{2,3}(?![0-9]))?)")
_NOTES = re.compile(r"read.?me|licen[cs]e|change(s|log)|\w*sums\b", re.IGNORECASE)


def is_paths(data: Any) -> bool:
    """Whether an input is a path, or a list of them."""
    given = data if isinstance(data, list | tuple) else [data]
    return bool(given) and all(isinstance(each, str | os.PathLike) for each in given)


@dataclass
class Listing:
    """Files in natural order within each entry, and entries as they were given."""

    entries: Sequence[str]
    options: StorageOptions
    files: list[File] = field(default_factory=list)
    #: For each file, the number of the glob or folder that found it, or -1 if it was named.
    finders: list[int] = field(default_factory=list)
    #: The names in folders that were not taken for data.
    strays: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, data: Any, options: StorageOptions) -> Listing | None:
        """Return None unless the input is a list of paths, a glob or a folder of files."""
        if not is_paths(data):
            return None
        several = isinstance(data, list | tuple)
        given = data if several else [data]
        listing = cls([os.fsdecode(each) for each in given], options)
        for number, entry in enumerate(listing.entries):
            if not entry.strip():
                raise InputError("The path is empty. Pass the path or URL of a matrix.")
            found = listing._found(entry)
            if not (found or several):
                return None
            listing.files += [File.at(path, options) for path in found or [entry]]
            listing.finders += [number] * len(found) or [-1]
        return listing

    @property
    def locations(self) -> list[str]:
        return [file.location for file in self.files]

    def _found(self, entry: str) -> list[str]:
        """Return nothing for a path that is one input, or that its reader is to refuse."""
        if not is_url(entry):
            return self._local(absolute(entry) if entry.startswith(("file://", "~")) else entry)
        try:
            return self._remote(entry)
        except InputError:
            raise
        except Exception as error:  # Each file system fails with a type of its own.
            if not _is_pattern(entry):
                return []
            cause = describe(error, entry, self.options)
            raise InputError(f"Cannot list '{redact(entry)}': {cause}. Pass a list.") from None

    def _local(self, path: str) -> list[str]:
        if os.path.isdir(path):
            plain = not _is_store(path) and not _holds_parquet(path)
            names = os.listdir(path) if plain else []
            return self._data(path, [os.path.join(path, x) for x in names if x[0] != "."])
        if os.path.lexists(path) or not re.search(r"[*?[]", path):
            return []
        root, pattern = _split_pattern(path)
        matches = glob.glob(pattern, root_dir=root or None, recursive=True)
        paths = {os.path.normpath(os.path.join(root, match)) for match in matches}
        folders = set(filter(os.path.isdir, paths))
        stores = {each for each in folders if _is_store(each) or _kind(each)[1] in _FOLDERS}
        # Neither the chunks of a store, nor a result, such as this job's own.
        inside = tuple(os.path.join(store, "") for store in stores if "**" in pattern)
        paths -= folders - stores
        return self._matches(path, [each for each in paths if not each.startswith(inside)])

    def _remote(self, url: str) -> list[str]:
        head, tail = split_url(url)
        # The first name with a wildcard, and what follows. A web server's brackets are none.
        start = re.match(r".*://(?:[^/]*@)?(?:\[[\da-fA-F:]*\])?", head)
        wild = re.search(r"[^/]*[*?[].*", head[start.end() :]) if start else None
        if wild and not _is_pattern(url) and self._exists(url):
            return []
        if not wild and not self._is_folder_of_files(url):
            return []
        rest = wild[0].rstrip("/") if wild else "*"
        folder = head.removesuffix(wild[0] if wild else "") + tail
        system, root = filesystem(folder, self.options, folder=True)
        root = posixpath.join(root, "")
        matches = system.glob(root + rest, detail=True)
        names = {name[len(root) :].strip("/"): info["type"] for name, info in matches.items()}
        paths = [
            join_url(folder, name)
            for name, kind in names.items()
            if not re.search(r"(^|/)\.|\.zarr/", name)
            and (kind == "file" or name.endswith(".zarr"))
        ]
        if wild:
            return self._matches(url, paths)
        # The parts of a Parquet table hold its rows, not its columns.
        return [] if any(_kind(x)[1] == ".parquet" for x in paths) else self._data(url, paths)

    def _exists(self, url: str) -> bool:
        system, path = filesystem(url, self.options)
        return bool(system.exists(path))

    def _is_folder_of_files(self, url: str) -> bool:
        """Whether a URL is worth listing. One with the ending of a data file costs no request."""
        if _kind(url)[1] and not split_url(url)[0].endswith("/"):
            return False
        system, path = filesystem(url, self.options)
        if is_on_web(system) or (path and system.isfile(path)):
            return False
        return not any(system.exists(posixpath.join(path, mark)) for mark in ZARR_MARKS)

    def _matches(self, pattern: str, paths: list[str]) -> list[str]:
        """A pattern means what it matches, but a bare ``*`` only the data, as a folder does."""
        bare = file_name(pattern) == "*" or file_name(pattern).endswith("**")
        paths = [path for path in paths if not self._is_result(path)]
        if not paths and (not is_url(pattern) or _is_pattern(pattern)):
            raise InputError(
                f"'{redact(pattern)}' does not exist, and matches no file. Check the pattern."
            )
        return (bare and self._data(pattern, paths)) or naturally(paths)

    def _data(self, place: str, paths: list[str]) -> list[str]:
        """Return the files of the one kind of data in a folder."""
        kinds = {x: kind for x in paths if (kind := _kind(x))[1] and not self._is_result(x)}
        counts = Counter(kinds.values())
        if not counts:
            return []
        main = max(counts, key=lambda kind: (counts[kind], -kind[0]))
        if rival := next((x for x in counts if x != main and x[0] <= main[0]), None):
            raise InputError(
                f"'{redact(place)}' holds several kinds of file: {counts[main]} of {main[1]} and "
                f"{counts[rival]} of {rival[1]}. Choose with a pattern, such as '*{main[1]}'."
            )
        self.strays += naturally(file_name(path) for path in paths if kinds.get(path) != main)
        return naturally(path for path, kind in kinds.items() if kind == main)

    def _is_result(self, path: str) -> bool:
        """Whether it is a result of distdeim, finished or not."""
        if not (File.at(path).suffix in ("", ".zarr") if is_url(path) else os.path.isdir(path)):
            return False
        system, inner = filesystem(path, self.options, folder=True)
        with suppress(OSError):
            return re.search(rb'"distdeim":', system.cat_file(f"{inner}/zarr.json")) is not None
        with suppress(OSError):
            return {file_name(x) for x in system.ls(inner, detail=False)} <= {_WORK}
        return False


def data_pattern(names: Sequence[str]) -> str | None:
    """Return a pattern for an archive's members, if most of them are data of one kind."""
    endings = {name: _kind(f"zip://{name}")[1] for name in names}
    for ending, count in Counter(endings.values()).most_common(1):
        if ending and 2 * count >= len(names):
            folders = {posixpath.dirname(name) for name in names if endings[name] == ending}
            return posixpath.join(folders.pop() if len(folders) == 1 else "**", f"*{ending}")
    return None


def _is_pattern(url: str) -> bool:
    """Whether a URL surely is a pattern. Brackets may as well be part of a name."""
    return re.search("[*?]", split_url(redact(url))[0]) is not None


def _kind(path: str) -> tuple[float, str]:
    """Return a file's rank among ``_KINDS`` and its ending, which is empty if it is not data."""
    name = file_name(path).lower()
    for rank, endings in enumerate(_KINDS):
        if ending := re.search(endings, name):
            return rank, "" if rank and _NOTES.match(name) else ending[0]
    with suppress(OSError):  # Model output often has no ending, or a number for one.
        if os.path.isfile(path) and _BINARY.match(_head(path)):
            return 0.5, "*"
    return 0, ""


def _head(path: str) -> bytes:
    with open(path, "rb") as stream:
        return stream.read(8)


def _is_store(folder: str) -> bool:
    return any(os.path.exists(os.path.join(folder, mark)) for mark in (*ZARR_MARKS, _WORK))


def _holds_parquet(folder: str) -> bool:
    """Such a folder is one table, whose files hold its rows."""
    for top, folders, names in os.walk(folder):
        folders[:] = [x for x in folders if x[0] not in "._" and not _is_store(f"{top}/{x}")]
        for path in (os.path.join(top, name) for name in names if name[0] not in "._"):
            with suppress(OSError):
                if path.endswith(".parquet") or (
                    not re.search(_KINDS[0], path)
                    and os.path.isfile(path)
                    and _head(path).startswith(b"PAR1")
                ):
                    return True
    return False


def _split_pattern(path: str) -> tuple[str, str]:
    """Return the deepest folder that exists, whatever its name holds, and the rest."""
    root = os.path.dirname(path)
    while root and not os.path.isdir(root):
        root = os.path.dirname(root)
    return root, path[len(root) :].lstrip(os.sep)


def shared_folder(paths: Sequence[str]) -> str:
    """Return the deepest folder that holds all paths or URLs, with its last slash."""
    folders = os.path.commonprefix([path.split("/")[:-1] for path in paths])  # noqa: RUF071
    return "".join(f"{name}/" for name in folders)


def naturally(paths: Iterable[str]) -> list[str]:
    """Sort names by the numbers in them: step2 before step10, and t-1 before t1e-05 before t0.5."""
    shown = {path: redact(path) for path in paths}
    shared = len(shared_folder(list(shown.values())))
    pieces: dict[str, list[Any]] = {
        path: NUMBER.split(re.sub(r"(\.([a-z]+|h5))+$", "", text[shared:].casefold()))
        for path, text in shown.items()
    }
    places = defaultdict(list)  # The names that have a number after the same words.
    for own in pieces.values():
        for at in range(1, len(own), 2):
            places[tuple(own[:at:2])].append(own)
    for words, names in places.items():
        at = 2 * len(words) - 1
        for own, value in zip(names, _values([x[at] for x in names], words[-1]), strict=True):
            own[at] = value
    return sorted(pieces, key=lambda path: (pieces[path], path))


def _values(numbers: list[str], before: str) -> list[tuple[Decimal, ...]]:
    """Read the numbers that names have in one place. In step-2 and in 1.10, signs only separate."""
    if all(x[0] == "-" for x in numbers) and not before.endswith(("_", "=", " ")):
        numbers = [x[1:] for x in numbers]
    fractions = [x.partition(".")[2] for x in numbers]
    counting = len({*map(len, fractions)}) > 1 and any(re.fullmatch(r"\d+0", x) for x in fractions)
    return [tuple(map(Decimal, x.split(".") if counting else [x])) for x in numbers]


def places_read(data: Any, options: StorageOptions, new: str | None = None) -> list[str]:
    """Return where paths lead. Refuse a ``new`` file that would be read with them next time."""
    from fsspec.utils import glob_translate

    entries = [os.fsdecode(each) for each in (data if isinstance(data, list | tuple) else [data])]
    for entry in entries:
        if new and re.search(r"[*?[]", redact(entry)) and not os.path.lexists(absolute(entry)):
            root, rest = ("", redact(entry)) if is_url(entry) else _split_pattern(absolute(entry))
            pattern = re.escape(root and os.path.join(root, "")) + glob_translate(rest)
            if re.match(pattern, redact(absolute(new))):
                raise InputError(
                    f"'{redact(new)}' matches the input '{redact(entry)}', and would become part "
                    "of it. Choose another name or folder."
                )
    with suppress(InputError):  # Whoever reads them will say so.
        if listing := Listing.of(data, options):
            return [*entries, *listing.locations]
    return entries
