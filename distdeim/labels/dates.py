"""Dates as people and spreadsheets write them in a table."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from distdeim.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_CLOCK = r"([ T]\d\d?(:\d\d){0,2}(\.\d+)? ?([AP]M)? ?(Z|UTC|[-+][\d:]+)?)?"
#: Each way to write a date, with pandas' ``dayfirst`` for it.
_FORMS = {
    r"\d{4}[-/]\d\d?[-/]\d\d?": False,
    r"\d\d?\.\d\d?\.\d{4}": True,
    r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?, \d{4}": False,
}
_SLASHED = re.compile(rf"(\d\d?)[-/](\d\d?)[-/]\d{{4}}{_CLOCK}")


def as_dates(labels: pd.Index | pd.Series | Array) -> pd.Index | None:
    """Return labels that are dates, or spell them beyond doubt, in UTC. Otherwise return None."""
    if labels.dtype.kind in "biufcm" or not len(labels):
        return None
    import pandas as pd

    codes, distinct = pd.factorize(pd.Index(labels))
    are_dates = labels.dtype.kind == "M" or all(isinstance(x, datetime.date) for x in distinct)
    orders = {False} if are_dates else _day_orders(distinct)
    if len(orders) == 1 and (codes >= 0).all():
        with suppress(ValueError):
            iso = are_dates or all(re.match(r"\d{4}-\d\d-\d\d[^AP]*$", x) for x in distinct)
            form = {"format": "ISO8601"} if iso else {"format": "mixed", "dayfirst": orders.pop()}
            dates = pd.to_datetime(distinct, utc=True, **form).tz_localize(None)
            return dates[codes].rename(getattr(labels, "name", None))
    return None


def are_ambiguous_dates(labels: pd.Series) -> bool:
    """Whether they are such as 01/02/2024, and none shows which number is the month."""
    return len(_day_orders(labels.unique())) > 1


def _day_orders(texts: pd.Index | Array) -> set[bool]:
    """Return whether the day may come first, and whether it may not, in all of these dates."""
    if not len(texts) or not all(isinstance(text, str) for text in texts):
        return set()
    for form, day_first in _FORMS.items():
        if all(re.fullmatch(f"({form}){_CLOCK}", text) for text in texts):
            return {day_first}
    matches = [match for text in texts if (match := _SLASHED.fullmatch(text))]
    if len(matches) < len(texts):
        return set()
    months = {False: 1, True: 2}  # Which of the two numbers is then the month.
    return {first for first, at in months.items() if all(int(x[at]) <= 12 for x in matches)}
