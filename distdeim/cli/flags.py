"""The command's flags, most of which are generated from the declared options.

The parsers here only turn text into values. The library's functions check the values, and supply
the defaults of flags that were not given.
"""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import click

from distdeim.cli.help import Flag
from distdeim.cli.terminal import log_to_stderr
from distdeim.options import Form, Option, Options, RunOptions, Section

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]

#: Storage options with such names stay text, even if they look like numbers.
_CREDENTIAL = re.compile("key|secret|token|pass|user|name|account", re.IGNORECASE)
#: Up to this many choices are spelt out as a flag's placeholder.
_FEW_CHOICES = 3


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
    "weights": _Syntax("coslat|volume|FILE"),
    "values": _Syntax("NAME|FILE"),
    "distance": _Syntax("LENGTH"),
    "quota": _Syntax("REGIONS=N", _quota),
    "places": _Syntax("LIST", _indices, repeatable=True),
    "dims": _Syntax("A,B", _dimensions),
    "csv": _Syntax("NAME=VALUE", _csv_options, repeatable=True),
    "secrets": _Syntax("NAME=VALUE", storage_options, repeatable=True),
}


def flag(*names: str, section: Section, help: str, **settings: Any) -> Decorator:
    """Return a flag for this section of the help. ``settings`` are those of ``Flag``."""
    settings.setdefault("shown_default", settings.get("default"))
    return click.option(*names, cls=Flag, section=section, help=help, **settings)


def _flag_of(name: str, option: Option) -> Decorator:
    assert option.section is not None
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

    declare = partial(
        flag,
        *names,
        name,
        section=option.section,
        help=option.help,
        choices=option.choices,
        shown_default=option.default,
        callback=parsed,
    )
    if option.form == "flag":
        return declare(is_flag=True, default=None)
    spelt_out = "|".join(option.choices) if len(option.choices) <= _FEW_CHOICES else None
    return declare(
        type=syntax.click_type,
        multiple=syntax.repeatable,
        metavar=option.metavar or spelt_out or syntax.metavar,
    )


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callback) -> Callback:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def of(kind: type[Options], *names: str, **changes: Mapping[str, Any]) -> Decorator:
    """Return a flag for each of the options, or for those named.

    Where a shared option means something narrower to one command, ``changes`` replaces parts of its
    declaration, such as the help.
    """
    declared = kind.declared()
    declared |= {name: replace(declared[name], **parts) for name, parts in changes.items()}
    return _together(*(_flag_of(each, declared[each]) for each in names or declared))


def paths(name: str) -> Decorator:
    """Return the argument for an input: one path, or a list if there are several."""

    def parsed(ctx: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> object:
        return list(given) if len(given) > 1 else given[0]

    return click.argument(name, nargs=-1, required=True, callback=parsed)


def _start_log(ctx: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.find_root().with_resource(log_to_stderr())


def error(help: str) -> Decorator:
    """Return the flag that measures a CUR's error."""
    norms = ("2", "fro")
    return flag(
        "--error",
        "norms",
        section="job",
        help=help,
        type=click.Choice(norms),
        choices=norms,
        metavar="|".join(norms),
        multiple=True,
    )


def export(table: str) -> Decorator:
    """Return the flags that write a result's table, which ``table`` describes, and its figure."""
    help = (
        f"Write {table} to this CSV file. '-' prints the CSV in place of the summary. If the input "
        "has a mesh, a name that ends in .vtu, .vtk or .vtkhdf gets the result on that mesh, for "
        "ParaView. An existing file needs --overwrite."
    )
    of_plot = (
        "Save the figure of the result to this file, whose name ends in .png, .jpg, .pdf or "
        ".svg. An existing file needs --overwrite."
    )
    return _together(
        flag("--export", section="job", help=help, metavar="FILE"),
        flag("--plot", section="job", help=of_plot, metavar="FILE"),
    )


def workers(help: str = "") -> Decorator:
    """Return the flag that starts a local cluster. ``help`` is a further sentence about it."""
    usual = (
        "Start N Dask worker processes on this machine, which listen on loopback only. "
        f"{help or 'By default the job runs on threads of this process.'}"
    )
    return flag("--workers", section="running", help=usual, type=int, metavar="N")


progress = of(RunOptions, "progress")
verbose = flag(
    "-v",
    "--verbose",
    section="running",
    help="Log the plan and each stage on stderr.",
    is_flag=True,
    expose_value=False,
    callback=_start_log,
)
as_json = flag(
    "--json",
    "as_json",
    section="job",
    help="Print one JSON object in place of the summary.",
    is_flag=True,
)
#: ``running`` has the flags of any command that makes passes, and ``storing`` adds a result's.
_NOT_RUNNING = ("out", "scratch", "storage_options")
_RUNNING = [name for name in RunOptions.declared() if name not in _NOT_RUNNING]
running = _together(of(RunOptions, *_RUNNING), workers(), verbose, as_json)
storing = _together(of(RunOptions, "out", "scratch"), running)
