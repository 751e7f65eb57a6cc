"""The flags. Most are made from the declared options, whose defaults apply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING
from typing import Any, TypeVar

import click

from distdeim.cli import values
from distdeim.cli.terminal import log_to_stderr
from distdeim.options import RunOptions
from distdeim.options.declaring import Form, Option, Options

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Command], Command]

#: For each form: its placeholder in the help, what parses it, and its settings for click.
_FORMS: dict[Form, tuple[str | None, Callable[[Any], Any] | None, dict[str, Any]]] = {
    "integer": ("N", None, {"type": int}),
    "number": ("X", None, {"type": float}),
    "text": ("NAME", None, {}),
    "names": ("NAME", None, {}),
    "flag": (None, None, {"is_flag": True, "default": None}),
    "width": ("B", values.block_width, {}),
    "size": ("SIZE", None, {}),
    "path": ("PATH", None, {}),
    "weights": ("coslat|FILE", None, {}),
    "values": ("NAME|FILE", None, {}),
    "distance": ("LENGTH", None, {}),
    "quota": ("REGIONS=N", values.quota, {}),
    "places": ("LIST", values.indices, {"multiple": True}),
    "dims": ("A,B", values.dimensions, {}),
    "csv": ("NAME=VALUE", values.csv_options, {"multiple": True}),
    "secrets": ("NAME=VALUE", values.storage_options, {"multiple": True}),
}


def _flag(name: str, option: Option) -> Decorator[Any]:
    metavar, parse, settings = _FORMS[option.form]
    spelt = name.replace("_", "-")
    negation = f"/--no-{spelt}" if option.form == "flag" and option.default is not False else ""
    names = [f"-{name}"] * (len(name) == 1) + [
        *(option.flag or f"--{spelt}{negation}").split(),
        name,
    ]

    def parsed(ctx: click.Context, parameter: click.Parameter, given: Any) -> Any:
        return None if given is None or given == () else parse(given) if parse else given

    shown: dict[str, Any] = {"metavar": option.metavar or metavar, "help": option.help}
    required = option.default is MISSING
    return click.option(*names, callback=parsed, required=required, **shown, **settings)


def _together(*decorators: Decorator[Any]) -> Decorator[Any]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def of(kind: type[Options], *names: str) -> Decorator[Any]:
    """Return a flag for each of the options, or for those named."""
    declared = kind.declared()
    return _together(*(_flag(name, declared[name]) for name in names or declared))


def paths(name: str) -> Decorator[Any]:
    """Return the argument for an input: one path, or a list if there are several."""

    def parsed(ctx: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> Any:
        return list(given) if given[1:] else given[0]

    return click.argument(name, nargs=-1, required=True, callback=parsed)


def _start_log(ctx: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.find_root().with_resource(log_to_stderr())


overwrite, progress = of(RunOptions, "overwrite"), of(RunOptions, "progress")
workers = click.option(
    "--workers", type=int, metavar="N", help="Run on N local worker processes, not on threads."
)
verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_start_log,
    help="Log the plan and each stage on stderr.",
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
_OF_A_RESULT, _OF_THE_INPUT = ("out", "scratch"), ("storage_options",)
_running = [name for name in RunOptions.declared() if name not in _OF_A_RESULT + _OF_THE_INPUT]
running = _together(of(RunOptions, *_running), workers, verbose, as_json)
storing = _together(of(RunOptions, *_OF_A_RESULT), export, running)
