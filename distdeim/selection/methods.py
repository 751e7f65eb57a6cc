"""The seven methods of the paper, as settings of one loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

RuleName = Literal["lu", "qr", "maxvol"]

#: Each method's rule, and whether its blocks have width 1, b or k, or are adaptive.
_METHODS: dict[str, tuple[RuleName, str]] = {
    "deim": ("lu", "1"),
    "qdeim": ("qr", "k"),
    "maxvol": ("maxvol", "k"),
    "block-qr": ("qr", "b"),
    "block-maxvol": ("maxvol", "b"),
    "adaptive-qr": ("qr", "adaptive"),
    "adaptive-maxvol": ("maxvol", "adaptive"),
}
METHODS = tuple(_METHODS)
ADAPTIVE_METHODS = tuple(name for name, (_, width) in _METHODS.items() if width == "adaptive")

#: The widest block that ``b="auto"`` takes.
AUTO_CAP = 20
#: DEIM steps give the same pivots however many are taken from one projection.
_DEIM_STEPS = 12


@dataclass(frozen=True)
class Method:
    """A method with its parameters."""

    name: str
    b: int | Literal["auto"] = 10
    delta: float = 0.01
    rho: float = 0.95
    exact: bool = True

    @property
    def former_fault(self) -> str:
        """See ``Job.former_fault``."""
        return "b='auto' could make a block too narrow" if self.b == "auto" else ""

    def schedule(self, k: int) -> tuple[RuleName, int, bool]:
        """Return the rule, the widest block, and whether widths adapt, for k columns."""
        rule, kind = _METHODS[self.name]
        b = AUTO_CAP if self.b == "auto" else self.b
        width = min({"1": 1, "k": k}.get(kind, b), k)
        if width == 1:  # Every rule picks the largest magnitude of a single column.
            return "lu", min(_DEIM_STEPS, k), False
        return rule, width, kind == "adaptive"
