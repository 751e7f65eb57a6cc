"""The keys of a job file, and the values that each takes."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A type of value, with its name in messages."""

    name: str
    accepts: Callable[[Any], bool]


def _matching(name: str, pattern: str) -> Kind:
    return Kind(name, lambda value: type(value) is str and bool(re.fullmatch(pattern, value)))


def _list_of(name: str, kind: Kind) -> Kind:
    return Kind(name, lambda value: type(value) is list and all(map(kind.accepts, value)))


def _is_size(value: Any) -> bool:
    from dask.utils import parse_bytes

    try:
        return type(value) in (str, int) and parse_bytes(value) > 0
    except (ValueError, OverflowError):
        return False


TEXT = _matching("text in quotes", r".+")
_TABLE = Kind("a table", lambda value: type(value) is dict)
_FLAG = Kind("true or false", lambda value: type(value) is bool)
_INTEGER = Kind("an integer", lambda value: type(value) is int)
_COUNT = Kind("a positive integer", lambda value: type(value) is int and value > 0)
_WIDTH = Kind('an integer or "auto"', lambda value: type(value) is int or value == "auto")
_NUMBER = Kind("a number", lambda value: type(value) in (int, float))
_SECONDS = Kind("a positive number", lambda value: _NUMBER.accepts(value) and 0 < value < 1e9)
_SIZE = Kind('a size such as "2GiB"', _is_size)
# These end up in a batch script.
WORD = _matching("one word, without spaces or shell syntax", r"[\w.:,=+@/-]+")
_NODE_PATH = _matching("a path without spaces; $NAME may stand in it", r"[\w.${}/-]+")
_LINES = _list_of("a list of single lines", TEXT)
_TEXTS = Kind(
    "text in quotes, or a list of such",
    lambda value: TEXT.accepts(value) or (_LINES.accepts(value) and bool(value)),
)

TOP = {
    "task": TEXT,
    "input": _TEXTS,
    "out": TEXT,
    "overwrite": _FLAG,
    "report": _matching("the path of an .html file", r".+\.html"),
    **dict.fromkeys(("options", "sweep", "storage_options", "cluster"), _TABLE),
}
#: What each form of option takes. The others are checked by the job.
FORMS = {
    "integer": _INTEGER,
    "number": _NUMBER,
    "text": TEXT,
    "names": _TEXTS,
    "path": TEXT,
    "flag": _FLAG,
    "width": _WIDTH,
    "size": _SIZE,
    "csv": _TABLE,
    "distance": Kind('a number or "500km"', lambda x: _NUMBER.accepts(x) or TEXT.accepts(x)),
    "quota": Kind('a pair such as ["grid.nc:basin", 3]', lambda x: type(x) is list and len(x) == 2),
}
SWEEP = {
    "k": _list_of("a list of integers", _INTEGER),
    "b": _list_of('a list of integers or "auto"', _WIDTH),
    "method": _list_of("a list of names", WORD),
}
_QUEUE = {
    **dict.fromkeys(("jobs", "cores", "processes"), _COUNT),
    **dict.fromkeys(("queue", "account", "walltime", "interface", "host"), WORD),
    **dict.fromkeys(("python", "log_directory", "shared_temp_directory"), TEXT),
    **dict.fromkeys(("directives", "prologue"), _LINES),
    "memory": Kind('a size such as "16GiB"', lambda value: type(value) is str and _is_size(value)),
    "local_directory": _NODE_PATH,
    "tls": _FLAG,
}
TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")
CLUSTERS: dict[str, dict[str, Kind]] = {
    "threads": {},
    "local": {"workers": _COUNT},
    "scheduler": {
        **dict.fromkeys(("address", "scheduler_file", *TLS_FILES), TEXT),
        "timeout": _SECONDS,
        "workers": _COUNT,
    },
    "slurm": _QUEUE,
    "pbs": {**_QUEUE, "resource_spec": WORD},
}
CLUSTER_PATHS = ("scheduler_file", "log_directory", "shared_temp_directory", *TLS_FILES)
