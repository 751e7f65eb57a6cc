"""The command's flags, most of which are generated from the declared options.

The parsers here only turn text into values. The library's functions check the values, and supply
the defaults of flags that were not given.
"""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import MISSING
from functools import partial
from typing import NamedTuple

import click

from distdeim.cli.terminal import log_to_stderr
from distdeim.options import Form, Option, Options, RunOptions

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

#: Storage options with such names stay text, even if they look like numbers.
_CREDENTIAL = re.compile("key|secret|token|pass|user|name|account", re.IGNORECASE)


def _block_width(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a whole number nor 'auto'.") from None


def _dimensions(text: str) -> list[str | int]:
    names = [name.strip() for name in text.split(",")]
    return [int(name) if re.fullmatch(r"-?[0-9]{1,9}", name) else name for name in names]


def _csv_options(texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, such as header=false.")
    return dict(text.split("=", 1) for text in texts)


def _quota(text: str) -> tuple[str, int | dict[str, int]]:
    """Read ``basin=3``, or ``grid.nc:basin=atlantic:3,pacific:5``."""
    regions, _, limits = text.rpartition("=")
    pairs = [item.rpartition(":") for item in limits.split(",")]
    named = all(colon for _, colon, _ in pairs)
    counted = all(re.fullmatch(r" *[0-9]{1,9} *", most) for _, _, most in pairs)
    if not (regions and counted and (named or len(pairs) == 1)):
        raise click.BadParameter(f"{text!r} is neither REGIONS=N nor REGIONS=NAME:N,NAME:N.")
    return regions, {name.strip(): int(most) for name, _, most in pairs} if named else int(limits)


def storage_options(texts: Sequence[str]) -> dict[str, object]:
    """Merge pairs and JSON objects. No message repeats the texts, which hold secrets."""
    options: dict[str, object] = {}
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


def _json_object(text: str) -> dict[str, object]:
    try:
        return dict(json.loads(text))
    except json.JSONDecodeError as error:
        raise click.BadParameter(f"Its JSON is invalid at character {error.pos + 1}.") from None


def _indices(texts: Sequence[str]) -> list[int | str]:
    """Split ``3,40:50,well 7`` into its entries. The job interprets entries that are text."""
    from distdeim.io.fields import files_among

    words: list[str] = []
    for text in texts:
        # Coordinates in brackets and names of files may hold commas, so they stay whole.
        whole = re.fullmatch(r"\s*\([-+0-9.e,() ]*\)[\s,]*", text) or files_among(text)
        words += [text] if whole else next(csv.reader([text], skipinitialspace=True), [])
    words = [word.strip() for word in words if word.strip()]
    return [int(word) if re.fullmatch(r"-?[0-9]{1,18}", word) else word for word in words]


class _Syntax(NamedTuple):
    """How a form of option is typed: its placeholder in the help, and what parses its text."""

    metavar: str | None
    parse: Callable[..., object] | None = None
    repeatable: bool = False
    click_type: type | None = None


_SYNTAX: dict[Form, _Syntax] = {
    "integer": _Syntax("N", click_type=int),
    "number": _Syntax("X", click_type=float),
    "text": _Syntax("NAME"),
    "names": _Syntax("NAME"),
    "flag": _Syntax(None),
    "width": _Syntax("B", _block_width),
    "size": _Syntax("SIZE"),
    "path": _Syntax("PATH"),
    "weights": _Syntax("coslat|FILE"),
    "values": _Syntax("NAME|FILE"),
    "distance": _Syntax("LENGTH"),
    "quota": _Syntax("REGIONS=N", _quota),
    "places": _Syntax("LIST", _indices, repeatable=True),
    "dims": _Syntax("A,B", _dimensions),
    "csv": _Syntax("NAME=VALUE", _csv_options, repeatable=True),
    "secrets": _Syntax("NAME=VALUE", storage_options, repeatable=True),
}


def _flag(name: str, option: Option) -> Decorator:
    syntax = _SYNTAX[option.form]
    spelt = name.replace("_", "-")
    negation = f"/--no-{spelt}" if option.form == "flag" and option.default is not False else ""
    names = (option.flag or f"--{spelt}{negation}").split()
    if len(name) == 1:
        names.insert(0, f"-{name}")

    def parsed(ctx: click.Context, parameter: click.Parameter, given: object) -> object:
        if given is None or given == ():
            return None
        return syntax.parse(given) if syntax.parse else given

    declare = partial(click.option, *names, name, callback=parsed, help=option.help)
    if option.form == "flag":
        return declare(is_flag=True, default=None)
    return declare(
        type=syntax.click_type,
        multiple=syntax.repeatable,
        required=option.default is MISSING,
        metavar=option.metavar or syntax.metavar,
    )


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def of(kind: type[Options], *names: str) -> Decorator:
    """Return a flag for each of the options, or for those named."""
    declared = kind.declared()
    return _together(*(_flag(name, declared[name]) for name in names or declared))


def paths(name: str) -> Decorator:
    """Return the argument for an input: one path, or a list if there are several."""

    def parsed(ctx: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> object:
        return list(given) if len(given) > 1 else given[0]

    return click.argument(name, nargs=-1, required=True, callback=parsed)


def _start_log(ctx: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.find_root().with_resource(log_to_stderr())


overwrite = of(RunOptions, "overwrite")
progress = of(RunOptions, "progress")
workers = click.option(
    "--workers", type=int, metavar="N", help="Run on N local worker processes, not on threads."
)
_VERBOSE = "Log the plan and each stage on stderr."
verbose = click.option(
    "-v", "--verbose", is_flag=True, expose_value=False, callback=_start_log, help=_VERBOSE
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
export = click.option(
    "--export", metavar="FILE", help="Write the table as CSV; '-' prints it instead of the summary."
)
error = click.option(
    "--error",
    "norms",
    type=click.Choice(["2", "fro"]),
    multiple=True,
    help="Measure a CUR's relative error in this norm, with more passes over the input.",
)
#: ``running`` has the flags of any command that makes passes, and ``storing`` adds a result's.
_NOT_RUNNING = ("out", "scratch", "storage_options")
_RUNNING = [name for name in RunOptions.declared() if name not in _NOT_RUNNING]
running = _together(of(RunOptions, *_RUNNING), workers, verbose, as_json)
storing = _together(of(RunOptions, "out", "scratch"), export, running)
