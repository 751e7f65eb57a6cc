"""The result of ``place``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np

from distdeim import checks
from distdeim.arrays import Array, Factor, Indices
from distdeim.display import plots
from distdeim.display.network_plot import ErrorCurve, plot_network
from distdeim.display.summary import counted
from distdeim.display.tables import Table, picks_table
from distdeim.display.text import matplotlib_text, readable_cells
from distdeim.docstrings import with_shared_entries
from distdeim.errors import warn
from distdeim.io.snapshots import Snapshots
from distdeim.job import Job
from distdeim.labels.axes import NamedArray
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.labels.site_names import SiteNames
from distdeim.linalg.expansion import expand
from distdeim.preprocessing import Fitted
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fitted import WithTransforms, stored_fitted
from distdeim.results.origin import Origin
from distdeim.results.readings import Readings
from distdeim.sensors.baselines import Baselines
from distdeim.sensors.estimate import Estimator, FoldReadings
from distdeim.sensors.named_sites import NO_SITE_LABELS, SiteLabels
from distdeim.sensors.plausibility import (
    Names,
    refuse_infinite,
    warn_of_implausible,
    warn_of_other_units,
)
from distdeim.sensors.scoring import Score, score
from distdeim.typing import (
    AxesLike,
    Field,
    Key,
    Label,
    MatrixLike,
    RowValues,
)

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
    baselines, sites
        The errors in the units of the data, and the names of the sites. Earlier releases kept
        neither.
    """

    indices: Indices
    sizes: Indices
    costs: Array | None
    expected: Array
    held_out: Array
    baselines: Baselines | None = None
    sites: SiteLabels = NO_SITE_LABELS


@with_shared_entries
class Network(Result, WithTransforms):
    """A set of sensors and the estimator of the field, as :func:`place` returns them.

    The estimate is the posterior mean of a Gaussian model of the field, given the readings.
    :doc:`/explanation/sensors` has the formulas. ``len(network)`` is the number of sensors. A
    network does not need its snapshots any more, so a stored one can be used anywhere. For an
    introduction to reconstruction from sparse sensors, see [1]_.

    Attributes
    ----------
    indices : numpy.ndarray
        The 0-based indices of the rows that the sensors read, the most valuable sensor first. With
        ``group``, the rows of one sensor follow each other, and there are more rows than sensors.
    mean : numpy.ndarray or dask.array.Array
        The mean of each row over the snapshots, of shape (m,). With ``center="months"`` it is the
        climatology, of shape (m, 12), from January on.
    scale : numpy.ndarray, dask.array.Array or None
        The divisor of each row, if ``scale`` was ``"rows"`` or ``"variables"``, and otherwise None.
    weights : numpy.ndarray, dask.array.Array or None
        The weight of each row, or the diagonal of the mass matrix. It is None without weights.
    info : dict
        How the sensors were placed. ``"count"`` is their number. ``"modes"``, ``"noise"``,
        ``"power"`` and ``"taper"`` are :doc:`the parameters of the model </explanation/sensors>`,
        whether given or chosen by cross-validation. ``"late_error"`` is the error on the last fifth
        of the snapshots when only the earlier ones are known, or None if it was not measured.

    See Also
    --------
    place : Place sensors.
    load : Open a stored network.

    References
    ----------
    .. [1] K. Manohar, B. W. Brunton, J. N. Kutz and S. L. Brunton, "Data-driven sparse sensor
       placement for reconstruction", IEEE Control Syst. Mag. 38(3), 63–86, 2018.
       https://doi.org/10.1109/MCS.2018.2810460

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> x, waves = np.linspace(0, 1, 300), np.arange(1, 21)
    >>> amplitudes = np.random.default_rng(0).standard_normal((20, 300))
    >>> fields = np.sin(np.pi * np.outer(x, waves)) / waves**2 @ amplitudes
    >>> network = distdeim.place(fields[:, :200], 4)
    >>> len(network), list(network.curve.columns)
    (4, ['expected', 'held_out', 'rms', 'rms_no_sensors', 'rms_random'])
    """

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
        self.indices = placed.indices
        self._placed, self._estimator, self._covariances = placed, estimator, covariances
        self._keep(fitted)

    def __len__(self) -> int:
        """The number of sensors. With groups there are more indices."""
        return len(self._placed.sizes)

    def __repr__(self) -> str:
        return f"<{self._title()}, with a held-out error of {self._placed.held_out[-1]:.3g}>"

    @property
    def labels(self) -> list[Label] | None:
        """A list of the names or coordinates of :attr:`indices`, or None if the input had none."""
        return self._origin.labels(0, self.indices)

    @property
    def curve(self) -> DataFrame:
        """A ``pandas.DataFrame`` of the error for each number of sensors.

        Its index, ``count``, runs from 1 to the number of sensors.

        ``expected``, ``held_out``
            The relative error ‖x − x̂‖ / ‖x − mean‖ of the estimate x̂ of a field x, scaled and
            weighted like the input. With ``center="months"``, the mean is the climatology.
            ``held_out`` is the cross-validation error, which is the error to expect on new
            snapshots. With a mass matrix, it uses only the diagonal. ``expected`` is the error
            that the posterior covariance predicts, which is too low if snapshots are few.
        ``rms``
            The cross-validated root-mean-square error, in the units of the input. It is weighted
            like the input, but not scaled.
        ``rms_no_sensors``
            The same error of the mean or the climatology alone.
        ``rms_random``
            The same error if the new sensors stand at random among the allowed sites. The existing
            stations stay, and ``cost``, ``spacing`` and ``quota`` do not apply.

        If several variables are stacked, each has its own three columns, such as ``rms_u`` and
        ``rms_random_u``. They may be NaN for a variable without weight. A network from an
        earlier release has only the first two columns.
        """
        import pandas as pd

        columns = {"expected": self._placed.expected, "held_out": self._placed.held_out}
        columns |= self._rms_errors()
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self) + 1, name="count"))

    def _rms_errors(self) -> Table:
        """Return the columns of ``curve`` that are in the units of the input."""
        baselines = self._placed.baselines
        return baselines.columns(list(self._units)) if baselines else {}

    @property
    def _units(self) -> dict[str, str]:
        """The units of each variable by its name, which is "" for the only one."""
        origin = self._origin
        names, attrs = origin.places(0).variable_names or [""], origin.attrs or {}
        return {x: attrs.get(x or origin.variable or "", {}).get("units", "") for x in names}

    @overload
    def predict(self, readings: RowValues, return_std: Literal[False] = False) -> Field: ...
    @overload
    def predict(self, readings: RowValues, return_std: Literal[True]) -> tuple[Field, Field]: ...
    @overload
    def predict(self, readings: RowValues, return_std: bool) -> Any: ...
    def predict(self, readings: RowValues, return_std: bool = False) -> Field | tuple[Field, Field]:
        """Estimate the whole field from the readings of the sensors.

        NaN, or an empty cell in a table, marks a failed sensor. The estimate then leaves that
        sensor out, and the standard deviations grow.

        Parameters
        ----------
        readings : RowValues
            The readings in the units of the input, for one time or for p times, in one of these
            forms:

            - An array of shape (len(indices),) or (len(indices), p), in the order of
              :attr:`indices`.
            - A ``Series``, ``DataFrame``, ``DataArray``, ``Dataset`` or dict, which is matched by
              :doc:`its labels </reference/labels>`. It may be in any order, and locations without
              a sensor are ignored.
            - The table of :meth:`to_frame` with an added column of values, or with one for each
              time. It is matched by its labels, or else by ``index`` or ``sensor``.
            - A long table with the labels, a column ``time``, and a column of values or one for
              each variable. A sensor with no entry for a time counts as failed at that time.
            - A table with a line for each time, whose header has the labels of the locations,
              their indices or the numbers of the sensors.
            - The path of a file that holds one of these, in :doc:`any format </reference/inputs>`
              or in Excel.

            If the sites have names, those may replace the labels. With ``center="months"``, the
            readings need dates. Several members of an ensemble are a further dimension of an
            xarray object or a file, or a column such as ``member`` or ``run`` in a table.
        return_std : bool, default=False
            Whether to return the standard deviation of the error too.

        Returns
        -------
        field : Field
            The estimate in the units of the input, with NaN in rows without data, such as land. It
            is an array of shape (m,) or (m, p), or an xarray object on the input's grid if the
            input or the readings have labels. It is lazy if it is large.
        std : Field
            The standard deviation of the error of each value, in the same form. It is returned only
            if ``return_std`` is True.

        Raises
        ------
        InputError
            If a sensor is absent from readings that do not go by names, or if a reading is
            infinite. With a climatology, also if a date is missing or is in a month that it lacks.

        Warns
        -----
        DistdeimWarning
            If the other readings make a reading implausible, if the readings as a whole do not fit
            the snapshots, if the sensors' clocks seem to differ, if a name is unknown or has no
            readings, or if all sensors failed. No reading is changed.

        See Also
        --------
        Network.score : Measure the error on snapshots of the whole field.

        Notes
        -----
        If you pass a whole field as a file or a Dask array, only the sensors' cells are read. A
        table is loaded whole. Its dates are read in the calendar of the input, and may have any
        unambiguous format. An ambiguous date such as 01/02/2024 stays text, with a warning.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> x, waves = np.linspace(0, 1, 300), np.arange(1, 21)
        >>> amplitudes = np.random.default_rng(0).standard_normal((20, 300))
        >>> fields = np.sin(np.pi * np.outer(x, waves)) / waves**2 @ amplitudes
        >>> network = distdeim.place(fields[:, :200], 4)
        >>> readings = fields[network.indices, 250]
        >>> field, std = network.predict(readings, return_std=True)
        >>> field.shape
        (300,)

        With a failed sensor, the estimate is less certain.

        >>> readings[0] = np.nan
        >>> _, wider = network.predict(readings, return_std=True)
        >>> print(wider.mean() > std.mean())
        True
        """
        wanted = checks.flag("return_std", return_std)
        given = Readings.of(readings, self._origin, self._parser())
        field: Field = given.shaped(self._fields(given.values, given))
        if not wanted:
            return field
        return field, given.shaped_deviations(self._std(~np.isnan(given.values)))

    def _parser(self) -> ReadingsParser:
        origin, table, names = self._origin, self._table(), self._placed.sites.names
        named = (
            None
            if names is None
            else SiteNames(names, self.indices, table, origin.places(0).variable_names)
        )
        variable = origin.variable or "field"
        return ReadingsParser(origin.places(0), self.indices, table, variable, "readings", named)

    def _fields(self, readings: Array, labels: Readings | None = None) -> Factor:
        """Return a field for each column of the readings, whose dates ``labels`` may give."""
        inverse, estimator = self._inverse, self._estimator
        if labels is not None:
            inverse = inverse.for_dates_of(labels.columns, "the readings")
        names = Names(self._sensor_name, labels.time_of if labels else " in sample {}".format)
        refuse_infinite(readings, names)
        anomalies = estimator.anomalies(readings, inverse.months)
        warn_of_implausible(estimator, readings, anomalies, names)
        return expand(self._covariances, estimator.coefficients(anomalies), self._origin, inverse)

    def _sensor_name(self, reading: int) -> str:
        """Return the words for the sensor of one of the indices in a message."""
        row, names = self.indices[reading : reading + 1], self._placed.sites.names
        axis = self._origin.row_axis
        labels = axis.columns(row) if axis and self._origin.is_labelled else {"row": row}
        where = ", ".join(f"{name} {readable_cells(value)[0]}" for name, value in labels.items())
        name = f"sensor {self._numbers[reading]}" if names is None else repr(str(names[reading]))
        return f"{name} ({where})"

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

    def score(self, snapshots: MatrixLike, *, key: Key | None = None) -> float:
        """Return the relative error of the estimate on snapshots of the whole field.

        The error is ‖x − x̂‖ / ‖x − mean‖ over all snapshots x, where x̂ is predicted from the
        sensors' rows of x. It is the same measure as in :attr:`curve`, so the norm is scaled and
        weighted like the input, and uses only the diagonal of a mass matrix. It takes one pass.

        Parameters
        ----------
        snapshots : MatrixLike
            One snapshot or many, in any form that :meth:`SVD.transform` takes. Values that are NaN
            are left out. They may be of several members. A climatology needs their dates.
        key : str or sequence of str, optional
            The names of the variables in ``snapshots``, if they differ from the input's names.

        Returns
        -------
        float
            The relative error. At 1, the estimate is no better than the mean or the climatology.

        Raises
        ------
        InputError
            If the rows of the snapshots do not match the input's.

        Warns
        -----
        DistdeimWarning
            If the snapshots lie far further from the mean than the training snapshots did.

        See Also
        --------
        Network.curve : The same error by cross-validation, for each number of sensors.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> x, waves = np.linspace(0, 1, 300), np.arange(1, 21)
        >>> amplitudes = np.random.default_rng(0).standard_normal((20, 300))
        >>> fields = np.sin(np.pi * np.outer(x, waves)) / waves**2 @ amplitudes
        >>> network = distdeim.place(fields[:, :200], 4)
        >>> round(network.score(fields[:, 200:]), 1)
        0.1
        """
        return self._score(snapshots, key).error

    def _score(self, snapshots: object, key: Key | None) -> Score:
        origin, inverse = self._origin, self._inverse
        opened = Snapshots.open(snapshots, origin, key, origin.settings.storage_options)
        if inverse.has_climatology:
            columns = opened.dated_columns(snapshots, origin, key, origin.settings.storage_options)
            inverse = inverse.for_dates_of(columns, opened.source.name)
        with Job(origin.current_settings()) as job:
            model = self._estimator, self._covariances, inverse
            found = score(job, opened, self.indices, *model, origin)
        if errors := self._placed.baselines:
            warn_of_other_units(found.rms_no_sensors, errors.rms_no_sensors, opened.source.name)
        return found

    def plot(self, *, field: RowValues | None = None, ax: AxesLike | None = None) -> Figure:
        """Draw the sensors on the standard deviation of the error, and the error curve.

        There is a panel for each variable, in which the first 60 sensors are numbered, and a last
        panel for :attr:`curve` and its baselines. Existing stations are squares, and the names of
        the sites are listed if there are at most 24. Grids, meshes and other labels are drawn as in
        :meth:`CUR.plot`. This needs Matplotlib, which the extra ``plot`` installs.

        Parameters
        ----------
        field : RowValues, optional
            Values to draw behind the sensors instead, one for each row. They may be flat, have the
            shape of the grid, or have labels to be matched by.
        ax : AxesLike, optional
            Matplotlib or Cartopy axes to draw on, one for each panel, with None for a panel to
            leave out. A single one gets the sensors of the first variable. By default, a new figure
            is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        Raises
        ------
        InputError
            If ``field`` does not match the rows, or ``ax`` has the wrong length.

        See Also
        --------
        to_xarray : Get the standard deviation on the input's grid, to plot it yourself.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> x, waves = np.linspace(0, 1, 300), np.arange(1, 21)
        >>> amplitudes = np.random.default_rng(0).standard_normal((20, 300))
        >>> fields = np.sin(np.pi * np.outer(x, waves)) / waves**2 @ amplitudes
        >>> network = distdeim.place(fields[:, :200], 4)
        >>> network.plot().savefig("sensors.png")
        """
        placed, origin = self._placed, self._origin
        places, storage = origin.places(0), origin.settings.storage_options
        sides = plots.panel_data(self._layers(field), [places], origin.missing, field, storage)
        errors, sites = placed.baselines, placed.sites
        curve = ErrorCurve(placed.expected, placed.held_out, self.info.get("tol"))
        if errors and len(self._units) == 1 and self.scale is None:
            curve = curve._replace(
                rms_of_one=float(errors.rms_no_sensors[0]), units=next(iter(self._units.values()))
            )
        existing = 0 if sites.existing is None else len(np.unique(self._numbers[sites.existing]))
        curve = curve._replace(random=errors.random if errors else None, existing=existing)
        firsts = np.unique(self._numbers, return_index=True)[1]
        names = [] if sites.names is None else sites.names[firsts].tolist()
        return plot_network([replace(x, existing=existing) for x in sides], curve, names, ax)

    def _layers(self, field: object) -> list[plots.Layer]:
        origin = self._origin
        shown = field is None and origin.shape[0] <= plots.LONGEST
        units = self._units.get("")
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
        ours: Table = {}
        if placed.costs is not None:  # Only a group's first row has its cost, so that costs add up.
            is_first = np.diff(numbers, prepend=0) > 0
            ours["cost"] = np.where(is_first, placed.costs[numbers - 1], 0)
        ours |= {"held_out": placed.held_out[numbers - 1]} | placed.sites.columns()
        names = {x: f"{x}_" if x in table else x for x in ("sensor", *ours)}
        return {names["sensor"]: numbers, **table} | {names[x]: each for x, each in ours.items()}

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
            "rms error": placed.baselines.summary(self._units) if placed.baselines else "",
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
            "reading_mean": (estimator.mean, ("reading", "month")[: estimator.mean.ndim]),
            "reading_covariance": (estimator.covariance, ("reading", "reading_")),
        }
        if estimator.folds is not None:
            dims = "fold", "reading", "reading_"
            arrays["fold_covariances"] = estimator.folds.covariances, dims
            arrays["fold_readings"] = estimator.folds.held_out, dims
        arrays |= {f"site_{x}": (each, ("reading",)) for x, each in placed.sites.columns().items()}
        arrays |= self._transform_state()
        attrs: dict[str, object] = {"bars": estimator.bars.tolist(), "surprise": estimator.surprise}
        return arrays, attrs | ({"errors": placed.baselines.as_json()} if placed.baselines else {})

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        read, attrs = stored.read, stored.attrs

        def optional(name: str) -> Array | None:
            return read(name) if name in stored else None

        baselines = Baselines.from_json(attrs["errors"]) if "errors" in attrs else None
        sites = SiteLabels.from_columns(lambda heading: optional(f"site_{heading}"))
        curve = read("expected"), read("held_out"), baselines
        placed = Placed(read("indices"), read("sizes"), optional("costs"), *curve, sites)
        folds = None
        if "fold_readings" in stored:
            folds = FoldReadings(read("fold_covariances"), read("fold_readings"))
        mean, covariance = read("reading_mean"), read("reading_covariance")
        estimator = Estimator(mean, covariance, np.array(attrs["bars"]), attrs["surprise"], folds)
        table = read_factor(stored, "covariances", origin)
        return cls(placed, estimator, table, stored_fitted(stored, origin), origin, attrs["info"])
