"""How an option is declared, and what follows from that: its check and its place in a request."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

from distdeim import checks

#: Takes an option's name and value. It returns the value to use, or raises ``InputError``.
Check = Callable[[str, object], object]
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
#: The groups of flags in a command's help, in their order.
Section = Literal["job", "input", "preprocessing", "constraints", "method", "svd", "running"]
#: The check for each form, unless an option names its own.
_CHECKS: dict[Form, Check] = {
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
    """The declaration of one option, from which its flag, check and stored form follow."""

    default: object
    form: Form
    #: ``help``, ``metavar``, ``flag`` and ``section`` are for the command line, which adds the
    #: choices and the default to the help. Only values of the option stand in 'quotes' there.
    help: str
    metavar: str | None = None
    flag: str | None = None
    #: None stands for the section of the class that declares the option.
    section: Section | None = None
    #: The names that the option takes. It refuses any other, unless it is given its own ``check``.
    choices: tuple[str, ...] = ()
    check: Check | None = None
    #: When the option enters the stored request, which must be equal for a job to reuse a store.
    #: A new option must keep "if used", or every earlier store would be refused.
    stored: Literal["if used", "always", "never"] = "if used"

    def is_stored(self, value: object) -> bool:
        return self.stored == "always" or (self.stored == "if used" and value != self.default)


def option(default: object, form: Form, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Declare a field of ``Options``."""
    known = more.get("choices")
    more.setdefault("check", partial(checks.choice, known=known) if known else _CHECKS.get(form))
    return field(default=default, metadata={Option: Option(default, form, help, metavar, **more)})


#: Declares an option that released stores have in every request, even at its default.
always_stored = partial(option, stored="always")
#: Declares an option that stays out of the request. A job may store a digest in its place.
never_stored = partial(option, stored="never")


def option_group(kind: type[Options]) -> Any:
    """Declare a field that holds options of its own."""
    return field(default_factory=kind, metadata={Options: kind})


@dataclass(frozen=True)
class Options:
    """Options, checked as they are built. What depends on the input is checked by the job."""

    #: Where the help lists the options of this class that name no section of their own.
    section: ClassVar[Section] = "job"

    def __post_init__(self) -> None:
        for each in fields(self):
            declared, value = each.metadata.get(Option), getattr(self, each.name)
            left_out = value is None and each.default is None
            if declared and declared.check and not left_out:
                object.__setattr__(self, each.name, declared.check(each.name, value))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return every option by its name, including the options within groups."""
        found: dict[str, Option] = {}
        for each in fields(cls):
            if inner := each.metadata.get(Options):
                found |= inner.declared()
            else:
                own = each.metadata[Option]
                found[each.name] = own if own.section else replace(own, section=cls.section)
        return found

    @classmethod
    def per_row(cls) -> list[str]:
        """Return the names of the options that list rows, or have a value for each."""
        forms = ("places", "values", "weights", "quota")
        return [name for name, each in cls.declared().items() if each.form in forms]

    def _by_name(self) -> dict[str, object]:
        """Return the value of every option by its name, including the options within groups."""
        found: dict[str, object] = {}
        for each in fields(self):
            value = getattr(self, each.name)
            found |= value._by_name() if Options in each.metadata else {each.name: value}
        return found

    def per_row_values(self) -> list[object]:
        """Return the values of the ``per_row`` options."""
        return [self._by_name()[name] for name in self.per_row()]

    @classmethod
    def among(cls, given: Mapping[str, object]) -> Self:
        """Build the options from what a job file or a store names. The rest get their defaults."""
        values = {}
        for each in fields(cls):
            if inner := each.metadata.get(Options):
                values[each.name] = inner.among(given)
            elif each.name in given:
                values[each.name] = given[each.name]
        return cls(**values)

    def request(self) -> dict[str, Any]:
        """Return the options that decide the answer, as a store keeps them."""
        declared, values = self.declared(), self._by_name()
        return {name: value for name, value in values.items() if declared[name].is_stored(value)}
