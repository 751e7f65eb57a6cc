"""Times as fingerprints hold them.

A fingerprint includes the labels, and must stay what it was in the first releases. Those handed a
file's units to cftime unchanged, which misreads some epochs and rejects others.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.calendars import TimeUnits, cftime_dates


def hashed_dates(numbers: Array, attrs: Mapping[str, str]) -> Array:
    """Decode times as cftime reads their units.

    Parameters
    ----------
    numbers : ndarray
        Finite numbers.
    attrs : mapping
        The coordinate's ``units`` and ``calendar``.

    Returns
    -------
    ndarray
        NumPy's or cftime's dates.

    Raises
    ------
    ValueError
        If the times stay numbers.
    """
    units = attrs.get("units", "")
    unit, since, epoch = units.partition(" since ")
    if not since:
        raise ValueError(f"{units!r} has no epoch")
    if unit.strip() == "nanoseconds":
        return np.asarray(np.datetime64(epoch.strip(), "ns") + numbers.astype("m8[ns]"))
    return cftime_dates(numbers, units, attrs.get("calendar", "standard"))


def is_hashed_as_read(attrs: Mapping[str, str]) -> bool:
    """Say whether a coordinate's labels are also what its fingerprint holds, as is usual.

    Parameters
    ----------
    attrs : mapping
        The coordinate's ``units`` and ``calendar``.

    Returns
    -------
    bool
    """
    if (units := TimeUnits.of(attrs)) is None:
        return True
    sample = np.arange(2)
    try:
        return np.array_equal(units.dates(sample), hashed_dates(sample, attrs))
    except (ValueError, TypeError, OverflowError):
        return False
