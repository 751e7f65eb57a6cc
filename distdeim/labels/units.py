"""Tell whether two spellings name the same unit, as "m/s" and "m s-1" do.

Nothing is converted, and a unit that is not known here equals only its own spelling. UDUNITS itself
is a C library with a database, which is more than this comparison needs.
"""

from __future__ import annotations

import re
from collections import Counter
from functools import lru_cache

#: Each unit's symbol, and its other spellings.
_SPELLINGS = {
    "m": r"(?i:met(er|re)s?)",
    "km": r"(?i:kilomet(er|re)s?)",
    "cm": r"(?i:centimet(er|re)s?)",
    "mm": r"(?i:millimet(er|re)s?)",
    "kg": r"(?i:kilograms?)",
    "ns": r"(?i:nanosec(ond)?s?|nsecs?)",
    "us": r"(?i:microsec(ond)?s?|usecs?)",
    "ms": r"(?i:millisec(ond)?s?|msecs?)",
    "s": r"(?i:sec(ond)?s?)",
    "min": r"(?i:min(ute)?s?)",
    "h": r"(?i:hours?|hrs?)",
    "d": r"(?i:days?)",
    "week": r"(?i:weeks?)",
    "month": r"(?i:months?)",
    "year": r"(?i:years?|yrs?)",
    "K": r"(?i:kelvins?|deg(rees?)?_?k(elvin)?)",
    "degC": r"(?i:celsius|(deg(rees?)?_?|°)c(elsius)?)",
    "Pa": r"(?i:pascals?)",
    "hPa": r"(?i:hectopascals?|millibars?)|mbar",
    "W": r"(?i:watts?)",
    "percent": r"%",
    "degree": r"(?i:deg(rees?)?)|°",
    "degree_north": r"(?i:(deg(rees?)?_?|°)n(orth)?)",
    "degree_east": r"(?i:(deg(rees?)?_?|°)e(ast)?)",
}
_FACTOR = re.compile(r"\s*(?P<operator>[/*.·]?)\s*(?P<name>[^\W\d]+|[°%]\w?|1)(?P<power>[-+]?\d+)?")


@lru_cache(maxsize=256)
def canonical(units: str) -> str:
    """Return one spelling for all that mean the same product of units.

    Parameters
    ----------
    units : str
        A ``units`` attribute, such as "meters/second" or "kg m**-2".

    Returns
    -------
    str
        The symbols in alphabetical order, each with its power, such as "m s-1". Text that is no
        such product is returned with its white space tidied.
    """
    units = " ".join(units.split())
    text = re.sub(r"\^|\*\*", "", units.replace(" per ", "/"))
    text = re.sub(r"(?i)\b(deg(?:rees?)?) (?=[a-z]+$)", r"\1_", text)
    powers: Counter[str] = Counter()
    position, divided = 0, False
    while position < len(text):
        factor = _FACTOR.match(text, position)
        # People and UDUNITS disagree on whether the K of "W/m2 K" divides or multiplies.
        if factor is None or (divided and factor["operator"] != "/"):
            return units
        divided = factor["operator"] == "/"
        power = int(factor["power"] or 1)
        if factor["name"] != "1":
            powers[_symbol(factor["name"])] += -power if divided else power
        elif factor["power"]:  # It is a number, such as 100.
            return units
        position = factor.end()
    factors = (name if power == 1 else f"{name}{power}" for name, power in sorted(powers.items()))
    return " ".join(factors) or units


def _symbol(name: str) -> str:
    known = (symbol for symbol, others in _SPELLINGS.items() if re.fullmatch(others, name))
    return next(known, name)
