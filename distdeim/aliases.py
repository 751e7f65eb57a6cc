"""The names under which earlier releases pickled classes and functions that have since moved."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Each old name of a package, module or class, with its present name.
MOVED = {
    "distdeim.matrix.readers": "distdeim.readers",
    "distdeim.matrix.source.Axis": "distdeim.labels.axes.Axis",
    "distdeim.matrix.source.Coordinate": "distdeim.labels.axes.Coordinate",
    "distdeim.matrix.stacked": "distdeim.labels.stacked",
}


def _present_name(name: str) -> str | None:
    for old, new in MOVED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return None


def moved_attribute(module: str, name: str) -> object:
    """Return what a module used to hold. It serves as that module's ``__getattr__``."""
    present = _present_name(f"{module}.{name}")
    if present is None or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, attribute = present.rpartition(".")
    return getattr(importlib.import_module(home), attribute)


class _MovedModules:
    """Imports a module that has moved as an empty one, which forwards to its successor."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if _present_name(name) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the module's creation to Python."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(moved_attribute, module.__name__)


def install() -> None:
    """Make the old modules importable. Python asks for them only after its own search fails."""
    sys.meta_path.append(_MovedModules())
