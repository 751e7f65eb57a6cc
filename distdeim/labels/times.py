"""Which coordinates are times."""

from __future__ import annotations

import re
from collections.abc import Mapping

_HEADING = re.compile(r"times?|date|datetime|timestamp|snapshot", re.IGNORECASE)


def is_time(name: str, attrs: Mapping[str, str]) -> bool:
    """Judge a coordinate by its name and its attributes."""
    named = {name.lower(), attrs.get("standard_name")} & {"time", "times", "t"}
    return bool(named) or " since " in attrs.get("units", "")


def is_time_heading(heading: str) -> bool:
    """Judge a table's column by its heading alone. In a table, "t" may be a temperature."""
    return _HEADING.fullmatch(heading) is not None
