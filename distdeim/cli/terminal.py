"""Write to a terminal without letting labels or paths control it."""

from __future__ import annotations

import logging
import os
import re
import shlex
import sys
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TextIO

from distdeim.display.text import printable
from distdeim.errors import DistdeimWarning, logger
from distdeim.files.locations import redact
from distdeim.options import TASKS

_SECRET_FLAG = "--storage-options"
_FLAG_AND_VALUE = re.compile(r"(--[\w-]+=)?(.*)", re.DOTALL)
_COMPOUND = sorted({name for task in TASKS.values() for name in task.declared() if "_" in name})
#: Quoted text, which is the user's, or one of the ways in which messages name an option.
_OPTION = re.compile(
    r"(?<!\w)'[^']*'"
    r"|(?P<csv>\b[Tt]he csv option\b)"
    rf"|(?P<name>\b(?:{'|'.join(_COMPOUND)})\b"
    r"|(?<=with )key(?=\.)|(?<=Leave )key\b|(?<=Raise )memory\b|\boverwrite(?= to |\.))"
)


def as_flags(message: str) -> str:
    """Spell the options that a message of the library names as they are typed in a shell."""

    def spelt(match: re.Match[str]) -> str:
        if match["name"]:
            return "--" + match["name"].replace("_", "-")
        return "--csv" if match["csv"] else match[0]

    return _OPTION.sub(spelt, message)


def say(*lines: str) -> None:
    """Print lines of a result on stdout."""
    _write(sys.stdout, lines)


def tell(line: str) -> None:
    """Print a line on stderr, clear of any progress bar."""
    bars = sys.modules.get("tqdm")
    with bars.tqdm.external_write_mode(sys.stderr) if bars else nullcontext():
        _write(sys.stderr, [line])


def _write(stream: TextIO, lines: Sequence[str]) -> None:
    text = "".join(f"{printable(line)}\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def aligned(columns: Mapping[str, Sequence[str]], right: Sequence[bool]) -> list[str]:
    """Return the lines of a table, with some columns flush ``right``."""
    padded = []
    for (heading, texts), flush_right in zip(columns.items(), right, strict=True):
        column = [printable(text) for text in (heading, *texts)]
        widest = max(map(_width, column))
        gaps = [" " * (widest - _width(text)) for text in column]
        pairs = zip(gaps, column, strict=True) if flush_right else zip(column, gaps, strict=True)
        padded.append(["".join(pair) for pair in pairs])
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.category(letter) in ("Mn", "Cf") for letter in text)


def command_line(arguments: Sequence[str]) -> str:
    """Return a command that can be pasted into a shell. Secrets show as ``***``."""
    words = ["distdeim"]
    for before, argument in zip(["", *arguments], arguments, strict=False):
        flag, value = _FLAG_AND_VALUE.findall(argument)[0]
        if _SECRET_FLAG in (before, flag[:-1]):
            name, equals, setting = value.partition("=")
            if not equals or not name.isidentifier():
                value = "***"
            elif setting.lower() not in ("true", "false"):
                value = f"{name}=***"
        elif redact(value) != value:
            value = f"{redact(value)}?***"
        words.append(_quoted(flag + value))
    return " ".join(words)


def _quoted(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show warnings without the file names and source lines that Python adds."""

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        tell(f"Warning: {as_flags(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", DistdeimWarning)
        warnings.showwarning = show
        yield


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(self.format(record))


@contextmanager
def log_to_stderr() -> Iterator[None]:
    """Show the package's log, which has the plan and a line for each stage."""
    handler = _Lines()
    if any(isinstance(other, _Lines) for other in logger.handlers):
        yield
        return
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
