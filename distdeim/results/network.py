"""The result of ``place``, and the readings from which it predicts fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim import checks
from distdeim.arrays import Array, Factor, Indices, is_instance
from distdeim.display import plots
from distdeim.display.summary import counted
from distdeim.display.tables import Table, picks_table
from distdeim.display.text import matplotlib_text
from distdeim.errors import InputError, warn
from distdeim.io.fields import load_field
from distdeim.io.snapshots import Snapshots
from distdeim.job import Job
from distdeim.labels.alignment import align
from distdeim.labels.axes import NamedArray, label_names
from distdeim.labels.join import Match
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.labels.units import calendar_dates, calendar_of
from distdeim.linalg.expansion import expand
from distdeim.preprocessing import Fitted
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fields import labelled
from distdeim.results.fitted import WithTransforms, stored_fitted
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
from distdeim.runtime.slabs import double_dtype
from distdeim.sensors.estimate import Estimator, FoldReadings, relative_error, scoring_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from distdeim.store.result_format import StoredResult


@dataclass(frozen=True)
class Placed:
    """The sensors, in order of value.

    Attributes
    ----------
    indices, sizes
        The rows that are read, and how many rows each sensor reads.
    expected, held_out
        The relative error with one, two and more sensors: by the posterior, and cross-validated.
    """

    indices: Indices
    sizes: Indices
    costs: Array | None
    expected: Array
    held_out: Array


class Network(Result, WithTransforms):
    """Sensors, and the estimator that rebuilds the whole field from their readings."""

    _kind = "network"

    def __init__(
        self,
        placed: Placed,
        estimator: Estimator,
        covariances: Factor,
        fitted: Fitted,
        origin: Origin,
        info: dict[str, object],
    ) -> None:
        super().__init__(origin, info)
        #: The rows that are read, in order of value. The rows of a group follow each other.
        self.indices = placed.indices
        self._placed, self._estimator, self._covariances = placed, estimator, covariances
        self._keep(fitted)

    def __len__(self) -> int:
        """The number of sensors. With groups there are more indices."""
        return len(self._placed.sizes)

    def __repr__(self) -> str:
        return f"<{self._title()}, with a held-out error of {self._placed.held_out[-1]:.3g}>"

    @property
    def labels(self) -> list[Any] | None:
        """The names or coordinates of the rows that are read, if the input had any."""
        return self._origin.labels(0, self.indices)

    @property
    def curve(self) -> DataFrame:
        """A DataFrame of the relative error with the first sensors, for each ``count``.

        ``held_out`` is the cross-validated error, which is the one to expect on new snapshots.
        ``expected`` is the posterior's error. It is lower, because the modes were fitted to the
        same snapshots.
        """
        import pandas as pd

        columns = {"expected": self._placed.expected, "held_out": self._placed.held_out}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self) + 1, name="count"))

    def predict(self, readings: object, return_std: bool = False) -> Any:
        """Return the whole field, in the input's units, with NaN on masked rows.

        Plain ``readings`` have a row for each of the indices, and may have a column for each of
        several times. Labelled ones, or a file of them, may come in any order, and may hold other
        places too. NaN is a dead sensor, and is left out.

        The field has the shape (rows,) or (rows, times), or lies on the input's grid if the input
        or the readings have labels. It is lazy if it is large. With ``return_std``, a second array
        holds the standard deviation of the error.
        """
        wanted = checks.flag("return_std", return_std)
        given = Readings.of(readings, self._origin, self.indices, self._table())
        field = given.shaped(self._fields(given.values))
        if not wanted:
            return field
        return field, given.shaped_deviations(self._std(~np.isnan(given.values)))

    def _fields(self, readings: Array) -> Factor:
        coefficients = self._estimator.coefficients(readings)
        self._estimator.warn_of_implausible(readings, coefficients)
        return expand(self._covariances, coefficients, self._origin, self._inverse)

    def _std(self, alive: Array | None = None) -> Factor:
        """Return the error's standard deviation in each row, for each column of ``alive``."""
        alive = np.ones((len(self.indices), 1), bool) if alive is None else alive
        if self._estimator.folds is None and not alive.all():
            warn(
                "An earlier release made this network, so what dead sensors add to the standard "
                "deviations is not cross-validated, and may be too little. Run place again."
            )
        padded = np.pad(alive, ((0, 2), (0, 0)))  # The table of covariances has two more columns.
        deviations = self._estimator.deviations
        return expand(self._covariances, padded, self._origin, self._inverse, deviations)

    def score(self, snapshots: object, *, key: str | Sequence[str] | None = None) -> float:
        """Return ‖x − x̂‖ / ‖x − mean‖, where x̂ is predicted from the sensors' rows of x.

        The norm is scaled and weighted as the input was. Lower is better. ``snapshots`` and ``key``
        are as for ``SVD.transform``. Values that are NaN are left out.
        """
        origin = self._origin
        opened = Snapshots.open(snapshots, origin, key, origin.settings.storage_options)
        row_table = scoring_table(self._covariances, self._fitted, origin)
        with Job(origin.current_settings()) as job:
            return relative_error(job, opened, self.indices, self._estimator, row_table)

    def plot(self, *, field: object = None, ax: Any = None) -> Figure:
        """Draw the numbered sensors on the error's standard deviation, beside ``curve``.

        ``field`` replaces that map: a value for each row, flat, gridded or labelled. ``ax`` takes
        a Matplotlib ``Axes`` for each variable's map and for the curve, or one for the first map.
        """
        placed, origin = self._placed, self._origin
        places, storage = origin.places(0), origin.settings.storage_options
        sides = plots.panel_data(self._layers(field), [places], origin.missing, field, storage)
        return plots.plot_network(sides, placed.expected, placed.held_out, self.info.get("tol"), ax)

    def _layers(self, field: object) -> list[plots.Layer]:
        origin = self._origin
        shown = field is None and origin.shape[0] <= plots.LONGEST
        units = (origin.attrs or {}).get(origin.variable or "", {}).get("units")
        caption = "standard deviation" + (f" ({matplotlib_text(units, 16)})" if units else "")
        return [plots.Layer(self.indices, self._std() if shown else None, caption, self._numbers)]

    @property
    def _numbers(self) -> Indices:
        """The number of the sensor, from 1, that reads each of the indices."""
        return np.repeat(np.arange(1, len(self) + 1), self._placed.sizes)

    def _evidence(self, origin: Origin) -> Evidence:
        return replace(super()._evidence(origin), sensors=(self.indices, self._numbers))

    def _title(self) -> str:
        rows, cols = self._origin.shape
        return f"Network of {counted(len(self), 'sensor')} for {rows} rows, from {cols} snapshots"

    def _table(self) -> Table:
        placed, numbers = self._placed, self._numbers
        table = picks_table("index", "", self.indices, self._origin.row_axis)
        # A coordinate of the input keeps its name, and our column gets an underscore.
        names = {x: f"{x}_" if x in table else x for x in ("sensor", "cost", "held_out")}
        columns = {names["sensor"]: numbers, **table}
        if placed.costs is not None:  # Only a group's first row has its cost, so that costs add up.
            is_first = np.diff(numbers, prepend=0) > 0
            columns[names["cost"]] = np.where(is_first, placed.costs[numbers - 1], 0)
        return columns | {names["held_out"]: placed.held_out[numbers - 1]}

    def _accuracy(self) -> dict[str, str]:
        info, placed, late = self.info, self._placed, self.info["late_error"]
        plain = {"noise": None, "power": 1, "taper": 0}
        used = [f"{name} {info[name]:.3g}" for name, value in plain.items() if info[name] != value]
        spent = "" if placed.costs is None else f"{placed.costs.sum():g}"
        return {
            "readings": f"{len(self.indices)}, by groups" if len(self.indices) > len(self) else "",
            "spacing": info.get("spacing") or "",
            "spent": spent + (f" of {info['budget']:g}" if "budget" in info else ""),
            "prior": ", ".join([counted(info["modes"], "mode"), *used]),
            "error": f"{placed.held_out[-1]:.3g} held out, {placed.expected[-1]:.3g} expected",
            "last fifth": "" if late is None else f"{late:.3g}, from the earlier snapshots alone",
        }

    def _contents(self) -> tuple[dict[str, NamedArray], dict[str, object]]:
        placed, estimator = self._placed, self._estimator
        arrays: dict[str, NamedArray] = {
            "indices": (self.indices, ("reading",)),
            "sizes": (placed.sizes, ("sensor",)),
            "costs": (placed.costs, ("sensor",)),
            "expected": (placed.expected, ("sensor",)),
            "held_out": (placed.held_out, ("sensor",)),
            "covariances": (self._covariances, ("row", "term")),
            "reading_mean": (estimator.mean, ("reading",)),
            "reading_covariance": (estimator.covariance, ("reading", "reading_")),
        }
        if estimator.folds is not None:
            dims = "fold", "reading", "reading_"
            arrays["fold_covariances"] = estimator.folds.covariances, dims
            arrays["fold_readings"] = estimator.folds.held_out, dims
        arrays |= self._transform_state()
        return arrays, {"bars": estimator.bars.tolist(), "surprise": estimator.surprise}

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        read, attrs = stored.read, stored.attrs
        costs = read("costs") if "costs" in stored else None
        placed = Placed(read("indices"), read("sizes"), costs, read("expected"), read("held_out"))
        folds = None
        if "fold_readings" in stored:
            folds = FoldReadings(read("fold_covariances"), read("fold_readings"))
        mean, covariance = read("reading_mean"), read("reading_covariance")
        estimator = Estimator(mean, covariance, np.array(attrs["bars"]), attrs["surprise"], folds)
        table = read_factor(stored, "covariances", origin)
        return cls(placed, estimator, table, stored_fitted(stored, origin), origin, attrs["info"])


@dataclass(frozen=True)
class Readings:
    """Readings in the order of a network's rows, with what labels the fields made from them.

    Attributes
    ----------
    values
        A row for each of the network's indices, and a column for each time. NaN is a dead sensor.
    time_dim, coords
        The dimension of the times, or None for one set of readings, and the times' coordinates.
    labelled
        Whether the fields are to be xarray objects.
    """

    origin: Origin
    values: Array
    time_dim: str | None
    coords: Mapping[str, object]
    labelled: bool

    @classmethod
    def of(
        cls, given: object, origin: Origin, indices: Indices, table: Table, csv: Any = None
    ) -> Readings:
        """Read ``given``. It may be the network's own ``table``, with columns of readings added."""
        places, storage = origin.places(0), origin.settings.storage_options
        parser = ReadingsParser(places, indices, table, origin.variable or "field", "readings")
        loaded = load_field(given, places, "readings", storage, sensors=parser, csv=csv)
        alignment = align(places, loaded, "readings", indices)
        values = alignment.numbers()
        if np.isinf(values).any():
            raise InputError(
                f"The reading of row {indices[np.argwhere(np.isinf(values))[0, 0]]} is infinite. "
                "Pass NaN for a dead sensor."
            )
        match = alignment.matches[0]
        time_dim = _time_dimension(match, places.other_dim)
        coords: Mapping[str, object]
        if is_instance(loaded, "pandas", "DataFrame") and len(match.given.dims) == 2:
            # A DataFrame's own labels keep their type, which may be a period.
            times = np.asarray(getattr(loaded, "axes", ())[match.snapshots or 0].to_flat_index())
            coords = {time_dim: (time_dim, _in_calendar_of(origin, times))} if time_dim else {}
        else:
            coords = _time_coordinates(given, match, time_dim, origin)
        labelled = not match.given.is_plain or origin.is_labelled
        columns = values if time_dim else values[:, None]
        return cls(origin, columns.astype(double_dtype(values.dtype)), time_dim, coords, labelled)

    def shaped(self, fields: Factor) -> Any:
        """Give fields, which have a column for each time, the shape and labels that users get."""
        if not self.labelled:
            return fields if self.time_dim else fields[:, 0]
        origin, variables = self.origin, self.origin.places(0).variable_names
        sizes = {self.time_dim: fields.shape[1]} if self.time_dim else {}
        taken = {*origin.places(0).dims, *variables}
        coords = {name: coord for name, coord in self.coords.items() if name not in taken}
        labeller = Labeller(origin, [*sizes, *coords, *variables])
        return labelled(labeller, origin, fields, sizes).assign_coords(coords)

    def shaped_deviations(self, deviations: Factor) -> Any:
        """Shape standard deviations like fields, but with only a long name and units."""
        shaped = self.shaped(deviations)
        if self.labelled:
            for each in shaped.values() if isinstance(shaped, Mapping) else [shaped]:
                name = each.attrs.get("long_name") or each.name or "the field"
                units = {"units": each.attrs["units"]} if "units" in each.attrs else {}
                each.attrs = {"long_name": f"standard deviation of {name}", **units}
        return shaped


def _time_dimension(match: Match, in_input: str | None) -> str | None:
    """Name the readings' dimension of times, if they have one, given its name in the input."""
    if match.snapshots is None:
        return None
    if name := match.given.dims[match.snapshots]:
        return name
    labels = match.snapshot_labels()
    if len(labels) == 1 and labels[0].name:
        return labels[0].name
    if in_input in (None, "columns") and any(each.values.dtype.kind == "M" for each in labels):
        return "time"
    return in_input or "snapshot"


def _time_coordinates(
    given: Any, match: Match, time_dim: str | None, origin: Origin
) -> Mapping[str, object]:
    """Return the readings' coordinates that lie along the times, or hold for all readings."""
    places = origin.places(0)
    of_places = {*label_names(places), *places.dims}
    own = given.coords if is_instance(given, "xarray", "DataArray", "Dataset") else {}
    coords = {}
    for label in match.snapshot_labels():
        name = label.name or time_dim or ""
        if name in of_places:
            continue
        if name in own:  # xarray's own coordinates keep their attributes and time zones.
            coords[name] = own[name].variable
        else:
            labeller = Labeller(replace(origin, attrs=match.given.attrs), ())
            dims = (time_dim,) if time_dim and label.dims else ()
            labeller.coordinate(name, dims, label.values, name)
            coords[name] = labeller.dataset()[name].variable
    return coords


def _in_calendar_of(origin: Origin, times: Array) -> Array:
    """Convert a table's dates, which name no calendar, if the input has one that NumPy lacks."""
    columns = origin.places(1)
    attrs = columns.attrs.get(columns.dim or "", {})
    if "calendar" not in attrs or columns.axis is None or columns.axis.values[0].dtype.kind != "U":
        return times
    texts = times.astype("M8[us]").astype(str) if times.dtype.kind == "M" else times.astype(str)
    dates = calendar_dates(texts, calendar_of(attrs))
    return times if dates is None else dates
