"""The layout of ``--help``: examples first, and then the flags under headings.

The manual's reference of the commands is generated from the same ``Command`` objects.
"""

from __future__ import annotations

import inspect
import shlex
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import click

from distdeim.cli.terminal import Program
from distdeim.options import Section

_HEADINGS: dict[Section, str] = {
    "job": "Job and output",
    "input": "Input",
    "preprocessing": "Preprocessing",
    "constraints": "Constraints",
    "method": "Method settings",
    "svd": "SVD settings",
    "running": "Running",
}
#: These flags lead their sections, in this order. The others follow as they were declared.
_COMMON = ("k", "count", "tol", "out", "method", "b", "memory", "workers")
#: The column at which the description of a flag starts.
_DESCRIPTION_COLUMN = 22


class Example(NamedTuple):
    """A command line, and the sentence that introduces it."""

    purpose: str
    line: str

    def lines(self, width: int) -> list[str]:
        """Return the command line, continued with backslashes. A flag stays with its value."""
        pieces: list[str] = []
        for word in shlex.split(self.line):
            if word.startswith("-") or not pieces:
                pieces.append(word)
            else:
                pieces[-1] += f" {shlex.quote(word)}"
        lines = pieces[:1]
        for piece in pieces[1:]:
            if len(f"{lines[-1]} {piece} \\") <= width:
                lines[-1] += f" {piece}"
            else:
                lines[-1:] = [f"{lines[-1]} \\", f"    {piece}"]
        return lines


class Flag(click.Option):
    """An option that belongs to a section of the help.

    ``choices`` and ``shown_default`` only describe the flag. The library checks the value and
    supplies the default, so that the command and the function cannot differ.
    """

    def __init__(
        self,
        *names: Any,
        section: Section,
        choices: Sequence[str] = (),
        shown_default: object = None,
        **settings: Any,
    ) -> None:
        super().__init__(*names, **settings)
        self.section, self.choices, self.shown_default = section, choices, shown_default

    @property
    def usage(self) -> str:
        """How the flag is typed, such as ``-n, --count N``. ``--k`` is shown only as ``-k``."""
        names = ", ".join(name for name in self.opts if name[1:] not in self.opts)
        return " ".join(filter(None, [" / ".join([names, *self.secondary_opts]), self.metavar]))

    @property
    def description(self) -> str:
        """The help, with the default, and with the choices unless ``usage`` shows them."""
        sentences = [self.help or ""]
        if self.choices and self.metavar != "|".join(self.choices):
            sentences.append(f"Choices: {', '.join(map(repr, self.choices))}.")
        if self.secondary_opts and self.shown_default is not None:
            names = self.opts if self.shown_default else self.secondary_opts
            sentences.append(f"Default: {names[0]}.")
        elif not self.is_flag and self.shown_default is not None:
            sentences.append(f"Default: {self.shown_default!r}.")
        return " ".join(sentences)


class Command(click.Command):
    """A command whose help shows examples, and groups its flags. Each option is a ``Flag``."""

    def __init__(self, *arguments: Any, examples: Sequence[Example], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.examples = examples

    @property
    def paragraphs(self) -> list[str]:
        """The paragraphs of the description, of which the first is the summary."""
        return [" ".join(each.split()) for each in inspect.cleandoc(self.help or "").split("\n\n")]

    @property
    def sections(self) -> dict[str, list[Flag]]:
        """The flags that the help shows, by heading."""
        shown = [each for each in self.params if isinstance(each, Flag)]
        shown.sort(key=lambda flag: (*_COMMON, flag.name).index(flag.name))
        grouped = {
            heading: [flag for flag in shown if flag.section == section]
            for section, heading in _HEADINGS.items()
        }
        return {heading: flags for heading, flags in grouped.items() if flags}

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.format_usage(ctx, formatter)
        width, lines = formatter.width, []
        for paragraph in self.paragraphs:
            lines += ["", *_wrapped(paragraph, 2, width)]
        for number, example in enumerate(self.examples):
            lines += [""] if number else ["", "Examples:" if self.examples[1:] else "Example:"]
            lines += _wrapped(example.purpose, 2, width)
            lines += [f"    {line}" for line in example.lines(width - 4)]
        for heading, flags in self.sections.items():
            lines += ["", f"{heading}:"]
            for flag in flags:
                lines += _entry(flag.usage, flag.description, _DESCRIPTION_COLUMN, width)
        formatter.write("".join(f"{line}\n" for line in lines))


class Commands(Program):
    """The program, whose help lists each command with its whole summary."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        lines, column = ["", "Commands:"], max(map(len, self.commands)) + 4
        for name, command in self.commands.items():
            assert isinstance(command, Command)
            lines += _entry(name, command.paragraphs[0], column, formatter.width)
        formatter.write("".join(f"{line}\n" for line in lines))
        click.Command.format_options(self, ctx, formatter)


def _wrapped(text: str, indent: int, width: int) -> list[str]:
    """Wrap text only at spaces. Click's own wrapping would break flags at their hyphens."""
    lines = textwrap.wrap(text, width - indent, break_on_hyphens=False, break_long_words=False)
    return [" " * indent + line for line in lines]


def _entry(term: str, description: str, column: int, width: int) -> list[str]:
    """Return a term with its description beside it, or below it if the term is too long."""
    head, lines = f"  {term}  ", _wrapped(description, column, width)
    if len(head) > column:
        return [head.rstrip(), *lines]
    return [head + lines[0][len(head) :], *lines[1:]]
