"""Turn the text of flags into the values that the functions take, which check them further."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Sequence
from typing import Any

import click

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


def indices(texts: Sequence[str]) -> list[int | str]:
    """Split ``3,40:50,well 7`` into its entries. The job makes sense of those that are text."""
    from distdeim.readers.fields import files_among

    words: list[str] = []
    for text in texts:
        whole = re.fullmatch(r"\s*\([-+0-9.e,() ]*\)[\s,]*", text) or files_among(text)
        words += [text] if whole else next(csv.reader([text], skipinitialspace=True), [])
    words = [word.strip() for word in words if word.strip()]
    return [int(word) if re.fullmatch(r"-?[0-9]{1,18}", word) else word for word in words]
