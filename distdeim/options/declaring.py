"""How an option is declared, and what follows from that: its check, flag, key and stored form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from typing import Any, Literal, Self

from distdeim.options import checks

#: How a value is written, on the command line and in a job file.
Form = Literal[
    "integer",
    "number",
    "text",
    "names",
    "flag",
    "width",
    "size",
    "path",
    "places",
    "dims",
    "csv",
    "secrets",
    "weights",
    "values",
    "distance",
    "quota",
]
#: What is checked unless an option says otherwise.
_CHECKS = {
    "integer": partial(checks.integer, least=0),
    "names": checks.array_names,
    "csv": checks.settings,
    "dims": checks.dimensions,
    "flag": checks.flag,
    "width": checks.block_width,
    "path": checks.path,
    "secrets": checks.secrets,
}


@dataclass(frozen=True)
class Option:
    default: Any
    form: Form
    #: For the command, as are the next two.
    help: str
    metavar: str | None = None
    flag: str | None = None
    check: Callable[[str, Any], Any] | None = None
    #: When it is in the request, which must be equal for a job to reuse a store. A new option
    #: must keep "if used", or every earlier store would be refused.
    stored: Literal["if used", "always", "never"] = "if used"


def option(default: Any, form: Form, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Declare a field of ``Options``."""
    more.setdefault("check", _CHECKS.get(form))
    return field(default=default, metadata={Option: Option(default, form, help, metavar, **more)})


def group(kind: type[Options]) -> Any:
    """Declare a field that holds options of its own."""
    return field(default_factory=kind, metadata={Options: kind})


@dataclass(frozen=True)
class Options:
    """Options, checked as they are built. What depends on the input is checked by the job."""

    def __post_init__(self) -> None:
        for each in fields(self):
            declared, value = each.metadata.get(Option), getattr(self, each.name)
            if declared and declared.check and not (value is None is each.default):
                object.__setattr__(self, each.name, declared.check(each.name, value))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return every option by its name, those of groups included."""
        found: dict[str, Option] = {}
        for each in fields(cls):
            inner = each.metadata.get(Options)
            found |= inner.declared() if inner else {each.name: each.metadata[Option]}
        return found

    @classmethod
    def per_row(cls) -> list[str]:
        """Return the names of the options that list rows, or have a value for each."""
        forms = ("places", "values", "weights", "quota")
        return [name for name, each in cls.declared().items() if each.form in forms]

    def per_row_values(self) -> list[object]:
        found: list[object] = []
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, Options):
                found += value.per_row_values()
            elif each.name in self.per_row():
                found.append(value)
        return found

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Build the options from what a job file or a store names. The rest get their defaults."""
        values = {}
        for each in fields(cls):
            inner = each.metadata.get(Options)
            values[each.name] = inner.among(given) if inner else given.get(each.name, MISSING)
        return cls(**{name: value for name, value in values.items() if value is not MISSING})

    def request(self) -> dict[str, Any]:
        """Return the options that decide the answer, as a store keeps them."""
        found: dict[str, Any] = {}
        for each in fields(self):
            how, value = each.metadata.get(Option), getattr(self, each.name)
            if how is None:
                found |= value.request()
            elif how.stored == "always" or (how.stored == "if used" and value != how.default):
                found[each.name] = value
        return found
