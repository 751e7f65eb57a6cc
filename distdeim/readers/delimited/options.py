"""The options that settle what a CSV file leaves open."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from distdeim.errors import InputError

_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0, "none": 0}
_MARKS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "pipe": "|",
    "point": ".",
}


@dataclass(frozen=True)
class Options:
    """None leaves the matter to detection."""

    #: The number of lines of column names.
    header: int | None = None
    #: The number of leading columns of labels, or the names of the columns of labels.
    labels: int | tuple[str, ...] | None = None
    #: A space stands for any run of white space.
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    #: Further cells that mean "no value".
    missing: tuple[str, ...] = ()


def _count(value: Any) -> int:
    number = _WORDS.get(value.strip().lower(), value) if isinstance(value, str) else value
    if not isinstance(number, str | Integral) or int(number) < 0:
        raise ValueError
    return int(number)


def _names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else str(value).split(",")
    return tuple(str(item).strip() for item in items)


def _labels(value: Any) -> int | tuple[str, ...]:
    if isinstance(value, list | tuple):
        return _names(value)
    if isinstance(value, str) and not value.isdecimal() and value.lower() not in _WORDS:
        return _names(value)
    return _count(value)


def _delimiter(value: Any) -> str:
    mark = _MARKS.get(value, value)
    if not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n.-+':
        raise ValueError
    return mark


def _decimal(value: Any) -> str:
    if _MARKS.get(value, value) not in (".", ","):
        raise ValueError
    return str(_MARKS.get(value, value))


def _encoding(value: Any) -> str:
    "".encode(value)  # Refuses the codecs that are not for text.
    return codecs.lookup(value).name


_PARSERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "header": (_count, "true, false or a number of lines"),
    "labels": (_labels, "true, false, a number of leading columns, or column names"),
    "delimiter": (_delimiter, "comma, semicolon, tab, space or one other character"),
    "decimal": (_decimal, "point or comma"),
    "encoding": (_encoding, "a name such as utf-8, utf-16 or cp1252"),
    "skip_rows": (_count, "a number of lines"),
    "skip_footer": (_count, "a number of rows"),
    "missing": (_names, "the text of missing cells"),
}


def parse_options(given: Mapping[str, Any] | None) -> Options:
    """Accept Python values, and the strings of the command line."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"csv={given!r} is not a mapping. Pass one such as {{'header': False}}.")
    parsed = {}
    for key, value in (given or {}).items():
        name = str(key).replace("-", "_")
        if name not in _PARSERS:
            raise InputError(
                f"The csv option {key!r} is unknown. Choose from {', '.join(_PARSERS)}."
            )
        parse, expected = _PARSERS[name]
        try:
            if value is not None:
                parsed[name] = parse(value)
        except (ValueError, TypeError, LookupError):
            raise InputError(
                f"The csv option {name}={value!r} is invalid. Pass {expected}."
            ) from None
    return Options(**parsed)
