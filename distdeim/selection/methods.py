"""The table of methods. Everything that differs between methods is defined here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from distdeim import checks
from distdeim.errors import InputError
from distdeim.options import MethodOptions
from distdeim.selection.block_deim import DEIM, Pivoting, Schedule, deim_schedule
from distdeim.selection.pivot_rules import MaxVolRule, QRRule
from distdeim.selection.wide_rules import wide_maxvol, wide_qr

#: The widest block that ``b="auto"`` takes.
AUTO_CAP = 20


@dataclass(frozen=True)
class Method:
    """A pivot rule, and the width of the blocks that it is applied to."""

    rule: Callable[[MethodOptions], Pivoting]
    #: The number of columns in a block, which sets the memory that a selection needs.
    width: Literal["1", "b", "k"]
    adaptive: bool = False
    #: Only for a method that reads A in place of its singular vectors: about how many passes it
    #: takes, and how many vectors a pass holds, as a function of k and the short side of A.
    passes_without_svd: int = 0
    vectors_without_svd: Callable[[int, int], int] | None = None

    @property
    def uses_svd(self) -> bool:
        return self.vectors_without_svd is None

    @property
    def nested(self) -> bool:
        """Whether the picks for a whole number of blocks are the first picks at any higher rank."""
        return self.width != "k" and not self.adaptive

    def schedule(self, options: MethodOptions, k: int) -> Schedule:
        """Fix the method's parameters for a basis of k columns."""
        b = AUTO_CAP if options.b == "auto" else options.b
        width = min({"1": 1, "b": b, "k": k}[self.width], k)
        if width == 1:  # Every rule picks the largest magnitude of a single column.
            return deim_schedule(k)
        rule, variable_width = self.rule(options), options.b == "auto"
        return Schedule(rule, width, options.exact, self.adaptive, options.rho, variable_width)


def _qr(options: MethodOptions) -> Pivoting:
    return Pivoting(QRRule, wide_qr)


def _maxvol(options: MethodOptions) -> Pivoting:
    delta = options.delta
    return Pivoting(partial(MaxVolRule, delta=delta), partial(wide_maxvol, delta=delta))


def pool_width(k: int, cols: int) -> int:
    """Return how many columns a pass of pivoted QR projects on: all, if most would be needed."""
    width = 2 * k + 32
    return cols if cols <= 1.5 * width else width


METHODS = {
    "deim": Method(lambda options: DEIM, "1"),
    "qdeim": Method(_qr, "k"),
    "maxvol": Method(_maxvol, "k"),
    "block-qr": Method(_qr, "b"),
    "block-maxvol": Method(_maxvol, "b"),
    "adaptive-qr": Method(_qr, "b", adaptive=True),
    "adaptive-maxvol": Method(_maxvol, "b", adaptive=True),
    "pivoted-qr": Method(_qr, "k", passes_without_svd=4, vectors_without_svd=pool_width),
}
BASIS_METHODS = [name for name, method in METHODS.items() if method.uses_svd]
ADAPTIVE_METHODS = [name for name, method in METHODS.items() if method.adaptive]


def method_of(options: MethodOptions, *, of_basis: bool = False) -> Method:
    """Return the method that the options name, or refuse them."""
    name = checks.choice("method", options.method, BASIS_METHODS if of_basis else METHODS)
    if options.b == "auto" and not METHODS[name].adaptive:
        raise InputError(
            f"b='auto' does not suit method={name!r}. "
            f"Pass a whole number, or the method {' or '.join(ADAPTIVE_METHODS)}."
        )
    return METHODS[name]
