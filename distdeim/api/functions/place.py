"""``distdeim.place``."""

from __future__ import annotations

from typing import Literal

from distdeim.api.place_driver import place_problem
from distdeim.api.problem import run
from distdeim.docstrings import with_shared_entries
from distdeim.job import Settings
from distdeim.options import (
    PlaceOptions,
    ReadOptions,
    SolverOptions,
    TransformOptions,
)
from distdeim.results.network import Network
from distdeim.results.svd import SVD
from distdeim.typing import (
    BlockSize,
    ClientLike,
    Dims,
    Gaps,
    Join,
    Key,
    Keywords,
    MatrixLike,
    MemorySize,
    PathOrUrl,
    PlaceMethod,
    Quota,
    RowList,
    RowValues,
    Scale,
    Solver,
    WeightsLike,
)


@with_shared_entries
def place(
    snapshots: MatrixLike | SVD,
    count: int | None = None,
    *,
    tol: float | None = None,
    modes: int | None = None,
    noise: float | None = None,
    method: PlaceMethod = "greedy",
    b: BlockSize = 10,
    refine: bool | None = None,
    stretches: int = 30,
    include: RowList | None = None,
    candidates: RowList | None = None,
    exclude: RowList | None = None,
    cost: RowValues | None = None,
    budget: float | None = None,
    spacing: float | str | None = None,
    group: RowValues | None = None,
    quota: Quota | None = None,
    solver: Solver = "auto",
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    gaps: Gaps | None = None,
    center: Literal["rows", "months"] | None = None,
    scale: Scale | None = None,
    weights: WeightsLike | None = None,
    key: Key | None = None,
    row_dims: Dims | None = None,
    csv: Keywords | None = None,
    join: Join | None = None,
    memory: MemorySize | None = None,
    client: ClientLike | None = None,
    out: PathOrUrl | None = None,
    overwrite: bool = False,
    scratch: PathOrUrl | None = None,
    storage_options: Keywords | None = None,
    progress: bool | None = None,
) -> Network:
    """Place sensors so that the whole field can be estimated from their readings.

    The modes of the snapshots give a Gaussian model of the field. The sensors are added one at a
    time, each at the location where it lowers the total posterior variance most. This is the
    greedy A-optimal design. The result estimates the field from noisy readings, with a standard
    deviation for each value, and reports its own cross-validation error.

    See :doc:`/how-to/place-sensors` for a guide, and :doc:`/explanation/sensors` for the formulas
    and the validation. For sensor placement by the pivoted QR factorization of the modes, as in
    [1]_, pass ``method="qdeim"``.

    Parameters
    ----------
    snapshots : MatrixLike or SVD
        The training data, of shape (m, n), with a row for each location and a column for each
        snapshot. Snapshots without times as labels must be in the order of time. A SciPy
        ``LinearOperator`` is accepted too, and so is an :class:`SVD` of such data or the path of a
        stored one.
    count : int, optional
        The number of sensors. Pass at least one of ``count``, ``tol`` and ``budget``.
    tol : float, optional
        Return the fewest sensors whose relative cross-validation error, as :attr:`Network.curve`
        gives it, is at most ``tol``. The search goes up to ``count`` sensors, or up to 512 if
        ``count`` is not given.
    modes : int, optional
        How many modes the estimate uses. By default, cross-validation chooses the number.
    noise : float, optional
        The variance of the noise in the readings, in the units of the input after ``scale``. By
        default, cross-validation chooses it. If your instruments are noisier than the snapshots,
        pass their variance, together with ``refine=True``.
    method : PlaceMethod, default="greedy"
        ``"greedy"`` is the design described above. Any method of :func:`select` may be named
        instead. It takes p sensors at the interpolation points of the first p modes, and does not
        accept ``tol``, ``cost`` or ``budget``.
    b : int or "auto", default=10
        The block size, if ``method`` is a block or adaptive method of :func:`select`.
    refine : bool, optional
        Whether to exchange sensors after the greedy choice, and to shrink the covariance as far
        as that lowers the cross-validation error. By default this is done unless ``noise`` is
        given.
    stretches : int, default=30
        The number of contiguous blocks into which the snapshots are cut for five-fold
        cross-validation. The least value, 5, gives the strictest test. The members of an ensemble
        are cut at the same times. See :doc:`/explanation/sensors`.
    include : RowList, optional
        Sensors that exist already, in any form that ``include`` of :func:`select` takes. They
        come first, and count towards ``count``, ``budget`` and ``quota``.

        A table of sites, which may be an Excel file, can give their names and their true positions.
        Each site then moves to the nearest cell that has data. The names appear in the result, and
        can label the readings. See :doc:`/reference/labels` for the rules.
    candidates : RowList, optional
        The only sites where new sensors may stand, in any form that ``include`` takes. By default,
        any row with data may get a sensor.
    exclude : RowList, optional
        Locations where no sensor may stand. The field is still estimated there. This option does
        not take the names of sites. To rule out a candidate, remove it from its table, or give it a
        ``cost`` of NaN.
    cost : RowValues, optional
        The cost of a sensor at each row. Each new sensor is then the one with the largest
        reduction of variance per unit of cost. A cost of NaN or infinity excludes a location. Only
        an included location may cost 0.

        With ``candidates``, the costs need cover only those. They may be the heading of a column in
        the table of candidates, a value for each of its lines, or a table, ``Series`` or dict by
        name or position. An existing station without a cost is then free.
    budget : float, optional
        The limit on the total ``cost``. Without ``count`` or ``tol``, sensors are added until the
        budget is spent. If the greedy choice cannot afford ``count`` sensors, each step reserves
        enough to buy the remaining sensors at the cheapest locations.
    spacing : float or str, optional
        The minimum distance between sensors. If the rows have latitudes and longitudes, this is
        the great-circle distance, and needs one of the units ``km``, ``m``, ``mi``, ``nmi`` and
        ``deg``, as in ``"500km"``. Otherwise it is a number in the units of the coordinates x, y
        and z, or else of all the numeric labels.
    group : str, sequence of str or RowValues, optional
        Which rows one sensor reads together. With ``"variable"``, or with a vertical dimension
        such as ``"depth"``, a sensor reads all variables or all depths at its location. With the
        names of other labels, such as ``("lat", "lon")`` or ``"station"``, or with a value for
        each row, the rows that share a value form one sensor.

        Rows without data are dropped from their group. A group costs as much as its most
        expensive row. Including or excluding any row includes or excludes its whole group.
        ``count`` counts the sensors, and :attr:`Network.indices` lists every row that they read.
    quota : tuple of (RowValues, int or dict), optional
        The most sensors that a region may have. ``(regions, 3)`` allows three in each region,
        and ``(regions, {"north": 2})`` limits only the regions that it names. Here ``regions``
        gives the region of each row. If it holds booleans, the limit applies only where it is
        true, whereas the integers 0 and 1 are two regions.
    solver : Solver, default="auto"
        The solver for the modes, as in :func:`svd`.
    n_iter : int, optional
        The number of power iterations of a randomized solver. The default is 1, or 2 if ``modes``
        is given.
    n_oversamples : int, optional
        How many extra vectors a randomized solver works with. The default is 4.
    center : {"rows", "months"}, optional
        By default, each row's mean over all times is subtracted. ``"months"`` subtracts its mean
        for each calendar month instead, so that the sensors only have to find the departures from
        the seasonal cycle. The snapshots and the readings then need dates, in any calendar, and
        the record should cover at least seven years.

    Returns
    -------
    Network
        The sensors, the most valuable first, and the estimator of the field.

    Raises
    ------
    InputError
        If the snapshots cannot be read, if an option is invalid, if a site lies more than about a
        cell from the data, or if the sensors cannot meet the constraints. In the last case, the
        message gives a count for which the method found room, although a tighter packing may hold
        more. A count that the number of rows, ``candidates``, ``exclude``, ``cost``, ``budget`` or
        ``quota`` rules out is refused before the snapshots are read. Rows that then prove to have
        no data may lower the count further.
    StorageError
        If a read or write fails while the job runs.

    Warns
    -----
    DistdeimWarning
        If the most sensors allowed do not reach ``tol``, or if ``memory`` is too small to validate
        that many, in which case the result has as many as could be validated. If included sensors
        are closer to each other than ``spacing``, in which case they all stay. If two sites share
        a cell, in which case the first one counts. If the cross-validation error may be unreliable,
        for example because snapshots are few. If the monthly climatology alone beats the network.

    See Also
    --------
    Network.predict : Estimate the field from readings.
    select : Select interpolation points for a given basis.
    distdeim.sklearn.SensorSelector : Place sensors in a scikit-learn pipeline.

    Notes
    -----
    The constraints, from ``include`` to ``quota``, apply alone or together. An option with a value
    for each row may be an array, a table, a file or the name of a coordinate, as
    :doc:`/reference/labels` describes.

    References
    ----------
    .. [1] K. Manohar, B. W. Brunton, J. N. Kutz and S. L. Brunton, "Data-driven sparse sensor
       placement for reconstruction", IEEE Control Syst. Mag. 38(3), 63–86, 2018.
       https://doi.org/10.1109/MCS.2018.2810460

    Examples
    --------
    Train six sensors on 200 snapshots of a random smooth field, and test them on 100 others.

    >>> import numpy as np
    >>> import distdeim
    >>> rng = np.random.default_rng(0)
    >>> x, waves = np.linspace(0, 1, 300), np.arange(1, 21)
    >>> fields = np.sin(np.pi * np.outer(x, waves)) / waves**2 @ rng.standard_normal((20, 300))
    >>> past, later = fields[:, :200], fields[:, 200:]
    >>> network = distdeim.place(past, 6)
    >>> network.predict(later[network.indices]).shape
    (300, 100)
    >>> network.score(later) < 0.1
    True

    Keep an existing station, and allow only one sensor in the right half.

    >>> right = x > 0.5
    >>> network = distdeim.place(past, 4, include=[30], quota=(right, 1))
    >>> int(network.indices[0]), int(right[network.indices].sum())
    (30, 1)
    """
    settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
    sensing = count, tol, modes, noise, method, b, refine, stretches
    constraints = include, candidates, exclude, cost, budget, spacing, group, quota
    solving = SolverOptions(seed, n_iter, n_oversamples)
    transforming = TransformOptions(gaps, center, scale, weights)
    reading = ReadOptions(key, row_dims, csv, storage_options, join)
    options = PlaceOptions(*sensing, *constraints, solver, solving, transforming, reading)
    return run(place_problem(snapshots, options, settings))
