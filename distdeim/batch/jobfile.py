"""Read a job file, and refuse by name whatever is unknown or of the wrong type."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distdeim.batch import keys
from distdeim.errors import InputError, abbreviated
from distdeim.files.locations import NameOrFile, absolute, is_url
from distdeim.options import TASKS, RunOptions

#: Arguments of the public functions that a job file sets outside ``[options]``.
_SET_ELSEWHERE = {
    "out": "at the top of the file",
    "overwrite": "at the top of the file",
    "storage_options": "as a table of its own",
    "client": "through [cluster]",
}
#: TOML's four kinds of string, a comment, or a character that is allowed only within those.
_TOKEN = re.compile(
    r"""(?s:\"{3}(?:\\.|[^\\])*?\"{3}|'{3}.*?'{3})|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*"""
    r"|(?P<stray>[^\x00-\x7f])"
)
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@dataclass(frozen=True, repr=False)  # A repr would show the storage options.
class JobFile:
    """A checked job file, with its variables expanded and its paths made absolute."""

    task: str
    #: A path, a glob or a folder, or a list of them.
    input: str | list[str]
    out: str
    overwrite: bool
    report: str | None
    options: dict[str, Any]
    sweep: dict[str, list[Any]]
    storage_options: dict[str, Any] | None
    cluster_kind: str
    cluster: dict[str, Any]

    @property
    def inputs(self) -> list[str]:
        return [self.input] if isinstance(self.input, str) else self.input


def read_job(path: str | os.PathLike[str]) -> JobFile:
    """Parse and check a job file. Paths in it are relative to its folder."""
    try:
        document = _load(Path(path).read_bytes())
        return _parse(document, Path(absolute(path)).parent)
    except OSError as error:
        raise InputError(f"Cannot read the job file '{path}': {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"'{path}' is not a TOML job file: {error}.") from None
    except InputError as error:
        raise InputError(f"'{path}': {error}") from None


def _load(contents: bytes) -> dict[str, Any]:
    """Parse TOML, and name the faults that an editor does not show."""
    try:
        text = contents.decode("utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = contents.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not UTF-8, as a TOML job file must be. Save it so."
        ) from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        stray = next((found for found in _TOKEN.finditer(text) if found["stray"]), None)
        if stray is None:
            raise
        letter, lines = stray[0], text[: stray.start()].split("\n")
        name = unicodedata.name(letter, "invisible character").lower()
        raise InputError(
            f"line {len(lines)} has a {name} (U+{ord(letter):04X}) in column {len(lines[-1]) + 1}, "
            "which TOML allows only within quotes. Type it again, with plain spaces and straight "
            "quotes."
        ) from None


def _parse(document: dict[str, Any], folder: Path) -> JobFile:
    every = {key for kind in (*TASKS.values(), RunOptions) for key in kind.declared()}
    if misplaced := [key for key in document if key in every and key not in _SET_ELSEWHERE]:
        raise InputError(f"{misplaced[0]} is an option. Move it below [options].")
    _check(document, "", keys.TOP)
    _require(document, "", ("task", "input", "out"))
    task = _choice("task", document["task"], TASKS)

    options, sweep = dict(document.get("options", {})), document.get("sweep", {})
    for key in options.keys() & _SET_ELSEWHERE:
        raise InputError(f"{key} is set {_SET_ELSEWHERE[key]}, not in [options].")
    for key in options.keys() & keys.SWEEP:
        if type(options[key]) is list:
            raise InputError(f"options.{key} is a list. Move it below [sweep] to try each value.")
    declared = TASKS[task].declared() | RunOptions.declared()
    forms = {key: option.form for key, option in declared.items() if key not in _SET_ELSEWHERE}
    _check(options, "options.", {key: keys.FORMS.get(form) for key, form in forms.items()})
    _check_sweep(task, sweep, options)
    if task == "svd" and "tol" not in options:
        _require(options, "options.", ("k",))
    if "svd" in options:
        options["svd"] = _name_or_file(options["svd"], "svd", folder)

    for key, value in options.items():
        if forms[key] == "path":
            options[key] = _locate(value, f"options.{key}", folder)
        elif key in TASKS[task].per_row():
            options[key] = _with_locations(value, key, folder)

    kind, cluster = _parse_cluster(dict(document.get("cluster", {"kind": "threads"})), folder)
    given, out = document["input"], _locate(document["out"], "out", folder)
    source: str | list[str]
    if isinstance(given, list):
        source = [_locate(path, "input", folder) for path in given]
    else:
        source = _locate(given, "input", folder)
    report = _locate(document["report"], "report", folder) if "report" in document else None
    storage = _expand(document.get("storage_options"), "storage_options")
    overwrite = document.get("overwrite", False)
    return JobFile(task, source, out, overwrite, report, options, sweep, storage, kind, cluster)


def _name_or_file(value: Any, key: str, folder: Path) -> Any:
    """A name has no dot or slash. Any other path can be written as "./name"."""
    is_file = isinstance(value, str) and set(value) & set("./$")
    return _locate(value, f"options.{key}", folder) if is_file else value


def _with_locations(value: object, key: str, folder: Path) -> object:
    """Only the input's labels show whether text is a label or a file, so it keeps both meanings."""
    if isinstance(value, list):
        return [_with_locations(item, key, folder) for item in value]
    if isinstance(value, dict):
        return {name: _with_locations(item, key, folder) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    text = NameOrFile(value)
    text.location = _locate(value, f"options.{key}", folder)
    return text


def _check_sweep(task: str, sweep: dict[str, Any], options: dict[str, Any]) -> None:
    if sweep and task == "svd":
        raise InputError("an svd job has no [sweep]. Ask for the largest k; it holds the others.")
    if sweep and task == "place":
        raise InputError(
            "a place job has no [sweep]. Its result has the error of each lower count."
        )
    _check(sweep, "sweep.", keys.SWEEP)
    for key, values in sweep.items():
        if key in options:
            raise InputError(f"{key} is in both [options] and [sweep]. Keep one.")
        if not values or len(set(values)) < len(values):
            raise InputError(f"sweep.{key} = {values} is empty or repeats a value. List each once.")
    if sweep and "tol" in options:
        raise InputError("tol chooses its own rank and SVD, so it has no [sweep]. Keep one.")
    if sweep and task == "cur" and "k" not in {**options, **sweep}:
        raise InputError("a sweep needs k, to size its SVD. Set it in [options] or [sweep].")


def _parse_cluster(table: dict[str, Any], folder: Path) -> tuple[str, dict[str, Any]]:
    if "kind" not in table:
        raise InputError(f"cluster.kind is missing. Set it to one of: {', '.join(keys.CLUSTERS)}.")
    kind = _choice("cluster.kind", table["kind"], keys.CLUSTERS)
    _check(table, "cluster.", {"kind": keys.TEXT, **keys.CLUSTERS[kind]})
    del table["kind"]
    for key in table.keys() & keys.CLUSTER_PATHS:
        table[key] = _locate(table[key], f"cluster.{key}", folder)
    if kind == "local":
        _require(table, "cluster.", ("workers",))
    elif kind == "scheduler":
        _check_scheduler(table)
    elif kind != "threads":
        _require(table, "cluster.", ("cores", "memory"))
        if table.get("processes", 1) > table["cores"]:
            raise InputError("cluster.processes exceeds cluster.cores. Give each process a core.")
        if "log_directory" in table and not keys.WORD.accepts(table["log_directory"]):
            raise InputError(
                f"cluster.log_directory is '{table['log_directory']}', which cannot stand in a "
                "batch directive. Choose a path without spaces or shell syntax."
            )
    return kind, table


def _check_scheduler(table: dict[str, Any]) -> None:
    if ("address" in table) == ("scheduler_file" in table):
        raise InputError("set one of cluster.address and cluster.scheduler_file.")
    if "address" in table:
        table["address"] = _expand(table["address"], "cluster.address")
    for key in keys.TLS_FILES:
        if key in table and not os.path.isfile(table[key]):
            raise InputError(f"cluster.{key} is '{table[key]}', which is no file. Correct it.")
        if key in table and not table.get("address", "tls://").startswith("tls://"):
            raise InputError(f"cluster.{key} is set, so cluster.address must begin with tls://.")


def _check(table: dict[str, Any], prefix: str, kinds: Mapping[str, keys.Kind | None]) -> None:
    for key, value in table.items():
        if key not in kinds:
            raise InputError(f"unknown key {abbreviated(prefix + key)}. {_suggestion(key, kinds)}")
        kind = kinds[key]
        if kind and not kind.accepts(value):
            # These may hold a password even when they are malformed.
            shown = (
                "" if key in ("input", "out", "storage_options") else f", not {abbreviated(value)}"
            )
            raise InputError(f"{prefix}{key} must be {kind.name}{shown}.")


def _require(table: dict[str, Any], prefix: str, wanted: Collection[str]) -> None:
    for key in wanted:
        if key not in table:
            raise InputError(f"{prefix}{key} is missing. Add it.")


def _choice(key: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{key} = {abbreviated(value)} is unknown. {_suggestion(str(value), choices)}"
        )
    return value


def _suggestion(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."


def _expand(value: Any, key: str) -> Any:
    """Replace each ``${NAME}`` with that environment variable."""
    if isinstance(value, dict):
        return {name: _expand(item, f"{key}.{name}") for name, item in value.items()}
    if not isinstance(value, str):
        return value
    for name in _VARIABLE.findall(value):
        if not os.environ.get(name):
            raise InputError(f"{key} uses ${{{name}}}, which is not set. Export it.")
    return _VARIABLE.sub(lambda match: os.environ[match[1]], value)


def _locate(path: str, key: str, folder: Path) -> str:
    path = _expand(path, key)
    if is_url(path) or path.startswith("file://"):
        return absolute(path)
    return absolute(folder / os.path.expanduser(path))
