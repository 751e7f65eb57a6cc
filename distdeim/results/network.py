"""The result of ``place``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.display import plots
from distdeim.display.figures import literal
from distdeim.display.summary import counted
from distdeim.display.tables import Table, picks_table
from distdeim.errors import warn
from distdeim.labels.axes import Named
from distdeim.options import checks
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fields import Modes, combined
from distdeim.results.fitted import WithTransforms, fitted_contents, stored_fitted
from distdeim.results.origin import Origin
from distdeim.results.readings import Readings
from distdeim.results.scoring import relative_error
from distdeim.sensors.estimate import Estimator
from distdeim.sensors.outages import FoldReadings
from distdeim.transforms import Fitted

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from distdeim.store.reading import Stored


@dataclass(frozen=True)
class Placed:
    """The sensors, in order of value."""

    #: The rows that they read, and how many each reads.
    indices: Indices
    sizes: Indices
    costs: Array | None
    #: The relative error with one, two and more of them.
    expected: Array
    held_out: Array


class Network(Result, WithTransforms):
    """Sensors, and what rebuilds the whole field from their readings."""

    _kind = "network"

    def __init__(
        self,
        placed: Placed,
        estimator: Estimator,
        covariances: Any,
        fitted: Fitted,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        #: The rows that are read, in order of value. Those of a group follow each other.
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
        axis = self._origin.row_axis
        return None if axis is None else axis.take(self.indices)

    @property
    def curve(self) -> Any:
        """A DataFrame of the relative error with the first sensors, for each ``count``.

        ``held_out`` is what to expect of new snapshots. ``expected`` is what the modes promise,
        which is less, since they have seen the snapshots that they are judged on.
        """
        import pandas as pd

        columns = {"expected": self._placed.expected, "held_out": self._placed.held_out}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self) + 1, name="count"))

    def predict(self, readings: Any, return_std: bool = False) -> Any:
        """Return the whole field, in the input's units, with NaN on masked rows.

        Plain ``readings`` have a row for each of the indices, and may have a column for each of
        several times. Labelled ones, or a file of them, may come in any order, and may hold other
        places too. NaN is a dead sensor, and is left out.

        The field has the shape (rows,) or (rows, times), or lies on the input's grid if the input
        or the readings have labels. It is lazy if it is large. With ``return_std``, a second one
        holds the standard deviation of its error.
        """
        wanted = checks.flag("return_std", return_std)
        given = Readings.of(readings, self._origin, self.indices, self._table())
        field = given.shaped(self._fields(given.values))
        if not wanted:
            return field
        return field, given.shaped(self._std(~np.isnan(given.values)), "standard deviation of {}")

    def _fields(self, readings: Array) -> Any:
        coefficients = self._estimator.coefficients(readings)
        self._estimator.check(readings, coefficients)
        modes = Modes(self._covariances, self._origin, self.mean)
        return combined(modes, self._covariances, coefficients, None)

    def _std(self, alive: Array | None = None) -> Any:
        alive = np.ones((len(self.indices), 1), bool) if alive is None else alive
        if self._estimator.folds is None and not alive.all():
            warn(
                "An earlier release made this network, so what dead sensors add to the standard "
                "deviations is not cross-validated, and may be too little. Run place again."
            )
        modes, padded = (
            Modes(self._covariances, self._origin, self.mean),
            np.pad(alive, ((0, 2), (0, 0))),
        )
        return combined(modes, self._covariances, padded, None, self._estimator.deviations)

    def score(self, snapshots: Any, *, key: str | Sequence[str] | None = None) -> float:
        """Return ‖x − x̂‖ / ‖x − mean‖, where x̂ is predicted from the sensors' rows of x.

        It is scaled and weighted as the input was, and lower is better. ``snapshots`` and ``key``
        are as for ``SVD.transform``. Values that are NaN are left out.
        """
        known = self._estimator, self._covariances, self._fitted, self._origin
        return relative_error(snapshots, key, self.indices, *known)

    def plot(self, *, field: Any = None, ax: Any = None) -> Figure:
        """Draw the numbered sensors on the error's standard deviation, beside ``curve``.

        ``field`` replaces that map: a value for each row, flat, gridded or labelled. ``ax`` takes
        a Matplotlib ``Axes`` for each variable's map and for the curve, or one for the first map.
        """
        placed, origin = self._placed, self._origin
        curve = plots.Curve(placed.expected, placed.held_out, self.info.get("tol"))
        (layer,) = self._layers(field)
        places, storage = origin.places(0), origin.settings.storage_options
        return plots.plot_network(layer, places, origin.missing, curve, field, ax, storage)

    def _layers(self, field: Any) -> list[plots.Layer]:
        origin = self._origin
        shown = field is None and origin.shape[0] <= plots.LONGEST
        units = (origin.attrs or {}).get(origin.variable or "", {}).get("units")
        caption = "standard deviation" + (f" ({literal(units, 16)})" if units else "")
        return [plots.Layer(self.indices, self._std() if shown else None, caption, self._numbers)]

    @property
    def _numbers(self) -> Indices:
        return np.repeat(np.arange(1, len(self) + 1), self._placed.sizes)

    def _evidence(self, origin: Origin) -> Evidence:
        return replace(super()._evidence(origin), sensors=(self.indices, self._numbers))

    def _title(self) -> str:
        rows, cols = self._origin.shape
        return f"Network of {counted(len(self), 'sensor')} for {rows} rows, from {cols} snapshots"

    def _table(self) -> Table:
        placed, numbers = self._placed, self._numbers
        table = picks_table("index", "", self.indices, self._origin.row_axis)
        first = np.diff(numbers, prepend=0) > 0  # So that the costs add up.
        costs = {} if placed.costs is None else {"cost": placed.costs[numbers - 1] * first}
        more = costs | {"held_out": placed.held_out[numbers - 1]}
        named = {name + "_" * (name in table): values for name, values in more.items()}
        return {"sensor" + "_" * ("sensor" in table): numbers, **table, **named}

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

    def _contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        placed, estimator = self._placed, self._estimator
        arrays: dict[str, Named] = {
            "indices": (self.indices, ("reading",)),
            "sizes": (placed.sizes, ("sensor",)),
            "expected": (placed.expected, ("sensor",)),
            "held_out": (placed.held_out, ("sensor",)),
            "covariances": (self._covariances, ("row", "term")),
            "reading_mean": (estimator.mean, ("reading",)),
            "reading_covariance": (estimator.covariance, ("reading", "reading_")),
        }
        if placed.costs is not None:
            arrays["costs"] = placed.costs, ("sensor",)
        if estimator.folds is not None:
            dims = "fold", "reading", "reading_"
            arrays["fold_covariances"] = estimator.folds.covariances, dims
            arrays["fold_readings"] = estimator.folds.held_out, dims
        fitted = fitted_contents(self._fitted, {**self.info, "scale": "rows"})
        return arrays | fitted, {"bars": estimator.bars.tolist(), "surprise": estimator.surprise}

    @classmethod
    def _from_stored(cls, stored: Stored, origin: Origin) -> Self:
        read, attrs = stored.read, stored.attrs
        costs = read("costs") if "costs" in stored else None
        placed = Placed(read("indices"), read("sizes"), costs, read("expected"), read("held_out"))
        known = read("reading_mean"), read("reading_covariance"), np.array(attrs["bars"])
        tall = read_factor(stored, "covariances", origin), stored_fitted(stored, origin)
        folds = None
        if "fold_readings" in stored:
            folds = FoldReadings(read("fold_covariances"), read("fold_readings"))
        return cls(
            placed, Estimator(*known, attrs["surprise"], folds), *tall, origin, attrs["info"]
        )
