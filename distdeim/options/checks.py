"""Check one option. Each function takes its name and value, and returns the value to use."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
from collections.abc import Collection, Mapping
from typing import Any, Literal

from distdeim.errors import InputError, abbreviated

#: NumPy allows an array no more.
_MOST_DIMENSIONS = 64


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return an integer option."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise InputError(
            f"{name}={abbreviated(value)} is not an integer. Pass a whole number >= {least}."
        )
    if not least <= int(value) <= most:
        limit = f">= {least}" if int(value) < least else f"<= {most}"
        raise InputError(f"{name}={abbreviated(int(value))} is out of range. Pass {name} {limit}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    """Return a real option. ``wanted`` describes the range from ``low`` to ``high``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low <= value <= high:
        raise InputError(f"{name}={abbreviated(value)} is out of range. Pass a number {wanted}.")
    return float(value)


def distance(name: str, value: Any) -> tuple[float, str]:
    """Return a length and its unit, which may be empty."""
    wanted = "above 0, or one with a unit: '500km', or m, cm, mm, mi, nmi or deg"
    form = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(km|[cm]?m|n?mi|deg(?:rees?)?|°)?"
    found = re.fullmatch(form, value.strip().lower()) if isinstance(value, str) else None
    size = number(name, float(found[1]) if found else value, 1e-150, 1e150, wanted)
    unit = (found and found[2]) or ""
    return size, "deg" if unit.startswith(("deg", "°")) else unit


def flag(name: str, value: Any) -> bool:
    """Return a boolean option. The text "false" must not count as true."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={abbreviated(value)} is not a boolean. Pass True or False.")
    return bool(value)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """Return an option that is one of some names."""
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(value.lower(), known, n=1) if isinstance(value, str) else []
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"{name}={abbreviated(value)} is unknown.{hint} Pass one of: {', '.join(known)}."
    )


def block_width(name: str, value: Any) -> int | str:
    return "auto" if isinstance(value, str) and value == "auto" else integer(name, value, 1)


def array_names(name: str, value: Any) -> str | tuple[str, ...]:
    """Return one name, or a tuple of several."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not names or not all(isinstance(each, str) for each in names):
        raise InputError(
            f"{name}={abbreviated(value)} is not a name. Pass a string, such as {name}='X', "
            "or a list of them."
        )
    if len({each.strip("/") for each in names}) < len(names):
        raise InputError(f"{name}={abbreviated(value)} names an array twice. Name each once.")
    return names if names[1:] else names[0]


def dimensions(name: str, value: Any) -> Any:
    """Return the names or numbers of some dimensions as they were given."""
    listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    items = value if listed else [value]
    if len(items) > _MOST_DIMENSIONS or not all(map(_names_dimensions, items)):
        raise InputError(
            f"{name}={abbreviated(value)} names no dimensions. Pass their names or numbers, such "
            "as ('lat', 'lon') or 1."
        )
    return value


def _names_dimensions(item: Any) -> bool:
    if isinstance(item, list | tuple | range):
        return len(item) <= _MOST_DIMENSIONS and all(map(_names_dimensions, item))
    return isinstance(item, str | numbers.Number) or getattr(item, "shape", None) == ()


def path(name: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}={abbreviated(value)} is not a path. Pass a folder or URL.")
    return value


def settings(name: str, value: Any) -> Any:
    """Return a mapping of settings, which their reader checks one by one."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name}={abbreviated(value)} is not a mapping. Pass a dict.")
    return value


def secrets(name: str, value: Any) -> Any:
    """Return a mapping that no message may show."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a {type(value).__name__}, not a dict. Pass a dict.")
    return value


def norm(name: str, value: Any) -> Literal[2, "fro"]:
    if not isinstance(value, str | numbers.Real) or value not in (2, "fro"):
        raise InputError(f"{name}={abbreviated(value)} is unknown. Pass 2 or 'fro'.")
    return "fro" if value == "fro" else 2
