"""Read the options of ``place`` that have a value for each row: costs, groups and regions."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from distdeim import checks
from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError, abbreviated, warn
from distdeim.io.fields import load_field
from distdeim.labels.alignment import align
from distdeim.labels.axes import VARIABLE, Places, label_names
from distdeim.labels.lists import NoFileError
from distdeim.labels.matching import listed, plain_text
from distdeim.labels.mesh import CELL, NODE
from distdeim.runtime.locations import StorageOptions
from distdeim.sensors.named_sites import SiteList
from distdeim.sensors.site_costs import SiteCosts
from distdeim.sensors.sites import Quota

#: One sensor reads all values of such a label, as a mooring reads all depths. Any other label that
#: ``group`` names, such as a station's name, has one value for each sensor.
_ALONG = re.compile(
    rf"{VARIABLE}|components?|z|\w*(depth|height|altitude)\w*|p?lev(el)?s?|layers?|pressure", re.I
)


@dataclass(frozen=True)
class RowOptions:
    """Reads the options that have a value for each row."""

    places: Places
    storage_options: StorageOptions

    def _labels(self, *, further: bool = True, at: Indices | None = None) -> dict[str, Array]:
        axis, rows = self.places.axis, np.arange(self.places.length) if at is None else at
        return axis.columns(rows, further=further) if axis else {}

    def _names(self, given: object, option: str) -> Array:
        """Return each row's group or region, which may be a number or text."""
        field = load_field(given, self.places, option, self.storage_options, use="names")
        values = align(self.places, field, option, text=True).values()
        if np.ma.is_masked(values):
            kind = float if values.dtype.kind in "biuf" else object
            values = np.ma.filled(values.astype(kind), np.nan)
        if values.dtype.kind in "UO":
            _warn_of_misspelling(_numbered(np.asarray(values))[1], option)
        return np.asarray(values)

    def costs(
        self, given: object, lists: Sequence[SiteList], candidates: object
    ) -> Array | SiteCosts:
        """Return the cost of each row. With candidates, it may cover only the listed sites."""
        has_candidates = candidates is not None
        if has_candidates and isinstance(given, str) and (own := SiteCosts.of_column(given, lists)):
            return own
        if isinstance(given, Real) or getattr(given, "shape", None) == ():
            given = np.full(self.places.length, given)
        field = load_field(given, self.places, "cost", self.storage_options)
        if has_candidates and (own := SiteCosts.of_field(field, lists, self.places, candidates)):
            return own
        values = align(self.places, field, "cost").numbers()
        if values.dtype.kind not in "iuf":
            raise InputError(f"cost has the type {values.dtype}. Pass a number for each row.")
        if len(bad := np.flatnonzero(values < 0)):
            raise InputError(f"cost is {values[bad[0]]:g} for row {bad[0]}. Pass costs above zero.")
        return values.astype(float)

    def groups(self, given: object) -> tuple[Indices, Array | None]:
        """Return each row's group number, from names of labels or from a value for each row.

        The value that each row was grouped by is returned too, unless several labels made it.
        """
        known = self._labels(at=NO_ROWS)
        names = given.split(",") if isinstance(given, str) and given not in known else given
        names = [names] if isinstance(names, str) else names
        if isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names):
            named = len(names) != self.places.length  # Otherwise they may be the rows' values.
            self._require_on_mesh(list(names))
            if all(name in known for name in names) and (named or isinstance(given, str)):
                return self._by_labels(list(names))
            if named and not isinstance(given, str):
                raise self._unknown_group(given)
        try:
            values = self._names(given, "group")
            return _numbered(values)[0], values
        except NoFileError:
            if re.search(r"[./]", str(given)):
                raise
            raise self._unknown_group(given) from None

    def _require_on_mesh(self, names: list[str]) -> None:
        """Refuse to group cell data by node, or point data by cell."""
        for variable, _, own in self.places.variables_or_whole:
            for wanted, actual in ((NODE, CELL), (CELL, NODE)):
                if wanted in names and own.axis and own.axis.mesh and actual in own.index_names:
                    whose = f"the values of {variable!r}" if variable else "the values"
                    mixed = wanted in self.places.index_names
                    remedy = "Leave it out of key." if mixed else f"Pass group={actual!r}."
                    raise InputError(
                        f"group={wanted!r}, but {whose} lie on the mesh's {actual}s. {remedy}"
                    )

    def _unknown_group(self, given: object) -> InputError:
        known = label_names(self.places)
        return InputError(
            f"group={abbreviated(given)} is not among the labels of the rows"
            + (f": {listed(known)}." if known else ", which have none.")
            + " Pass those, a file, or a value for each row."
        )

    def _by_labels(self, names: list[str]) -> tuple[Indices, Array | None]:
        """Number the groups of rows that agree in these labels, or in all others for ``_ALONG``."""
        labels, codes = self._labels(), np.zeros(self.places.length, np.int64)
        if all(map(_ALONG.fullmatch, names)):
            own = self._labels(further=False, at=NO_ROWS)
            names = [name for name in own if name not in names]
        for name in names:
            numbers, distinct = _numbered(labels[name])
            codes = _numbered(codes * (len(distinct) + 1) + numbers + 1)[0]
        return codes, labels[names[0]] if len(names) == 1 else None

    def quota(self, given: object) -> Quota:
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError(
                "quota is no pair. Pass (regions, limit): a region for each row, and the most "
                "sensors in any, or a dict with the most in some."
            )
        values, limit = self._names(given[0], "quota"), given[1]
        limit = dict(limit) if hasattr(limit, "keys") else limit
        regions, names = _numbered(values)
        limits = np.full(len(names) + 1, np.inf)
        if not isinstance(limit, dict):
            limited = np.array(names, bool) if values.dtype == bool else slice(None)
            limits[:-1][limited] = checks.integer("quota", limit, 0)
            return Quota(regions, limits)
        # A job file or a flag spells a number as text.
        numbers = {_spelt(name): number for number, name in enumerate(names)}
        for name, most in limit.items():
            if _spelt(name) not in numbers:
                raise InputError(
                    f"quota limits {name!r}, which is no region. Choose from "
                    f"{listed(names[:8])}{', ...' if len(names) > 8 else ''}."
                )
            limits[numbers[_spelt(name)]] = checks.integer(f"quota[{name!r}]", most, 0)
        return Quota(regions, limits)


def _warn_of_misspelling(names: list[object], option: str) -> None:
    seen: dict[str, str] = {}
    for name in (name for name in names if isinstance(name, str)):
        if (other := seen.setdefault(plain_text(name).rstrip("."), name)) != name:
            warn(
                f"{option} holds both {other!r} and {name!r}, which count as two. Spell them alike."
            )
            return


def _spelt(name: object) -> str:
    return str(name).removesuffix(".0")


def _numbered(values: Array) -> tuple[Indices, list[object]]:
    """Return a code for each value, which is -1 for a missing one, and the distinct values."""
    import pandas as pd

    values = values.astype(str) if values.dtype.kind == "S" else values
    if values.dtype.kind in "UO":
        values = np.where(values == "", None, values)  # type: ignore[call-overload]
    numbers, distinct = pd.factorize(values.astype(values.dtype.newbyteorder("=")))
    return numbers.astype(np.int64), distinct.tolist()
