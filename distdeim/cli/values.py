"""Turn the text of flags into the values that the functions take, which check them further."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

import click

from distdeim.errors import InputError

#: Options that are text even if they look like numbers.
_CREDENTIAL = re.compile("key|secret|token|pass|user|name|account", re.IGNORECASE)


def block_width(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a whole number nor 'auto'.") from None


def dimensions(text: str) -> list[str | int]:
    names = [name.strip() for name in text.split(",")]
    return [int(name) if re.fullmatch(r"-?[0-9]{1,9}", name) else name for name in names]


def csv_options(texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, such as header=false.")
    return dict(text.split("=", 1) for text in texts)


def quota(text: str) -> tuple[str, int | dict[str, int]]:
    """Read ``basin=3``, or ``grid.nc:basin=atlantic:3,pacific:5``."""
    regions, _, limits = text.rpartition("=")
    pairs = [item.rpartition(":") for item in limits.split(",")]
    named = all(colon for _, colon, _ in pairs)
    counted = all(re.fullmatch(r" *[0-9]{1,9} *", most) for _, _, most in pairs)
    if not (regions and counted and (named or len(pairs) == 1)):
        raise click.BadParameter(f"{text!r} is neither REGIONS=N nor REGIONS=NAME:N,NAME:N.")
    return regions, {name.strip(): int(most) for name, _, most in pairs} if named else int(limits)


def storage_options(texts: Sequence[str]) -> dict[str, Any]:
    """Merge pairs and JSON objects. No message repeats them, because they hold secrets."""
    options: dict[str, Any] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if text.lstrip().startswith("{"):
            options |= _json_object(text)
        elif not equals or not name:
            raise click.BadParameter("Pass NAME=VALUE, such as anon=true, or a JSON object.")
        elif _CREDENTIAL.search(name):
            options[name] = value
        elif value.lstrip().startswith("{"):
            options[name] = _json_object(value)
        elif re.fullmatch(r"true|false|null|(0|[1-9][0-9]{0,17})(\.[0-9]+)?", value.lower()):
            options[name] = json.loads(value.lower())
        else:
            options[name] = value
    return options


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except json.JSONDecodeError as error:
        raise click.BadParameter(f"Its JSON is invalid at character {error.pos + 1}.") from None


def _is_mask(values: Any) -> bool:
    return bool(values.dtype == bool or (values.size > 2 and set(values.flat) <= {0, 1}))


def indices(texts: Sequence[str]) -> Any:
    """Return the indices and labels that lists, ranges and files name, or one file's mask."""
    import numpy as np

    from distdeim.batch.places import listed

    try:
        parts = [listed(text) for text in texts]
    except InputError as error:
        raise click.BadParameter(str(error)) from None
    if len(parts) == 1:
        return parts[0]
    arrays = [part for part in parts if not isinstance(part, list)]
    if any(type(part) is not np.ndarray or _is_mask(part) for part in arrays):
        raise click.BadParameter("A mask cannot be joined with other values. Pass it alone.")
    return [
        item for part in parts for item in (part if type(part) is list else part.ravel().tolist())
    ]
