"""Check one option. Each function takes its name and value, and returns the value to use."""

import difflib
import math
import os
import re
from collections.abc import Collection, Mapping
from numbers import Integral, Number, Real
from typing import Literal

from distdeim.errors import InputError, abbreviated

#: The most dimensions that a NumPy array can have.
_MOST_DIMENSIONS = 64


def _error(name: str, value: object, complaint: str) -> InputError:
    return InputError(f"{name}={abbreviated(value)} {complaint}")


def integer(name: str, value: object, least: int, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise _error(name, value, f"is not an integer. Pass a whole number >= {least}.")
    if not least <= int(value) <= most:
        limit = f">= {least}" if int(value) < least else f"<= {most}"
        raise _error(name, int(value), f"is out of range. Pass {name} {limit}.")
    return int(value)


def number(name: str, value: object, low: float, high: float, wanted: str) -> float:
    """Return a real option. ``wanted`` describes the range in words. NaN is out of range."""
    if isinstance(value, bool) or not isinstance(value, Real) or value < low or not value <= high:
        raise _error(name, value, f"is out of range. Pass a number {wanted}.")
    return float(value)


def distance(name: str, value: object) -> tuple[float, str]:
    """Return a length and its unit, which may be empty."""
    wanted = "above 0, or one with a unit: '500km', or m, cm, mm, mi, nmi or deg"
    form = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(km|[cm]?m|n?mi|deg(?:rees?)?|°)?"
    found = re.fullmatch(form, value.strip().lower()) if isinstance(value, str) else None
    size = number(name, float(found[1]) if found else value, 1e-150, 1e150, wanted)
    unit = found[2] if found and found[2] else ""
    return size, "deg" if unit.startswith(("deg", "°")) else unit


def flag(name: str, value: object) -> bool:
    """Return a boolean option. The text "false" must not count as true."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise _error(name, value, "is not a boolean. Pass True or False.")
    return bool(value)


def choice(name: str, value: object, known: Collection[str]) -> str:
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(value.lower(), known, n=1) if isinstance(value, str) else []
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise _error(name, value, f"is unknown.{hint} Pass one of: {', '.join(known)}.")


def block_width(name: str, value: object) -> int | str:
    return "auto" if isinstance(value, str) and value == "auto" else integer(name, value, 1)


def array_names(name: str, value: object) -> str | tuple[str, ...]:
    """Return one name, or a tuple of several."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not names or not all(isinstance(each, str) for each in names):
        remedy = f"Pass a string, such as {name}='X', or a list of them."
        raise _error(name, value, f"is not a name. {remedy}")
    if len({each.strip("/") for each in names}) < len(names):
        raise _error(name, value, "names an array twice. Name each once.")
    return names if len(names) > 1 else names[0]


def dimensions(name: str, value: object) -> object:
    """Return the names or numbers of some dimensions as they were given."""
    listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    items = value if listed and isinstance(value, Collection) else [value]
    if len(items) > _MOST_DIMENSIONS or not all(map(_names_dimensions, items)):
        remedy = "Pass their names or numbers, such as ('lat', 'lon') or 1."
        raise _error(name, value, f"names no dimensions. {remedy}")
    return value


def _names_dimensions(item: object) -> bool:
    if isinstance(item, list | tuple | range):
        return len(item) <= _MOST_DIMENSIONS and all(map(_names_dimensions, item))
    return isinstance(item, str | Number) or getattr(item, "shape", None) == ()


def path(name: str, value: object) -> object:
    if not isinstance(value, str | os.PathLike):
        raise _error(name, value, "is not a path. Pass a folder or URL.")
    return value


def settings(name: str, value: object) -> object:
    """Return a mapping of settings. The file's reader checks each of them."""
    if not isinstance(value, Mapping):
        raise _error(name, value, "is not a mapping. Pass a dict.")
    return value


def secrets(name: str, value: object) -> object:
    """Return a mapping that no message may show."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a {type(value).__name__}, not a dict. Pass a dict.")
    return value


def norm(name: str, value: object) -> Literal[2, "fro"]:
    if not isinstance(value, str | Real) or value not in (2, "fro"):
        raise _error(name, value, "is unknown. Pass 2 or 'fro'.")
    return "fro" if value == "fro" else 2
