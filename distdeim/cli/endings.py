"""How a command ends: one line on stderr, and a status that scripts can rely on."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from distdeim.batch.signals import exit_status, stop_message, stop_on_sigterm
from distdeim.cli.terminal import as_flags, command_line, tell, warnings_as_lines
from distdeim.errors import InputError, is_resumable

BAD_INPUT, FAILURE = 2, 1
_ARGUMENTS = "distdeim.arguments"


class Program(click.Group):
    """A group of commands whose expected failures show no traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_ARGUMENTS] = list(args)
        try:
            return super().parse_args(ctx, args)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            _refuse_usage(error, ctx)

    def invoke(self, ctx: click.Context) -> Any:
        # The handlers run inside, so that a second SIGTERM cannot cut the advice short.
        with stop_on_sigterm(), warnings_as_lines():
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt as stop:
                if sys.stderr.isatty():
                    click.echo(err=True)  # Past the echoed ^C.
                _end(ctx, exit_status(stop), stop_message(stop), stop)
            except click.UsageError as error:
                _refuse_usage(error, ctx)
            except InputError as error:
                # A job file spells its options as Python does.
                message = str(error) if ctx.invoked_subcommand == "run" else as_flags(str(error))
                _end(ctx, BAD_INPUT, f"Error: {message}")
            except BrokenPipeError:
                raise  # Such as `| head`, after which click ends quietly.
            except OSError as error:
                _end(ctx, FAILURE, _failure(str(error), error), error)
            except MemoryError as error:
                _end(ctx, FAILURE, _failure("Out of memory. Lower --memory or -k.", error), error)


def _refuse_usage(error: click.UsageError, ctx: click.Context) -> NoReturn:
    message = " ".join(error.format_message().split())
    message += "" if message.endswith((".", "?", "?)")) else "."
    command = ["distdeim", ctx.invoked_subcommand or "", "--help"]
    _end(ctx, BAD_INPUT, f"Error: {message} See '{' '.join(filter(None, command))}'.")


def _failure(message: str, error: BaseException) -> str:
    notes: Sequence[str] = getattr(error, "__notes__", ())
    return " ".join([f"Error: {message.rstrip('.')}.", *notes[-1:]])


def _end(
    ctx: click.Context, status: int, message: str, cause: BaseException | None = None
) -> NoReturn:
    """Exit. An output that kept checkpoints has noted so on the ``cause``."""
    if is_resumable(cause):
        message = f"{message[:-1]}: {command_line(ctx.meta[_ARGUMENTS])}"
    tell(message)
    ctx.exit(status)
