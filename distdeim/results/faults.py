"""Recognise the stored results that a fault of an earlier release may have spoiled.

Each check uses only what a result holds, so it serves stores and pickles alike. The page on the
stored format lists them for users.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Indices, Vector
from distdeim.errors import InputError, warn, withholding_warnings
from distdeim.io.formats.table_columns import IDENTIFIER
from distdeim.io.packing import default_fill
from distdeim.labels import geography
from distdeim.labels.axes import Axis, Places
from distdeim.labels.matching import same_labels
from distdeim.labels.timeline import time_steps
from distdeim.labels.times import are_iso_dates
from distdeim.preprocessing import Fitted, is_mass
from distdeim.results.origin import Origin
from distdeim.runtime.lazy_arrays import blocks_of, entries
from distdeim.runtime.locations import is_url
from distdeim.sensors.sites import Spacing

#: Rises when faults are corrected that stored results may have.
REVISION = 3
#: Reopening more files than this, only to compare their times, would make ``load`` slow.
_MOST_FILES = 100
_SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class Evidence:
    """What the checks know of a result. Each kind of result fills in what it has."""

    info: Mapping[str, object]
    origin: Origin
    fitted: Fitted
    #: The singular values that were found, and how many are kept.
    spectrum: tuple[Array, int] | None = None
    single_precision: bool = False
    #: The relative error in the Frobenius norm, if it is known.
    error: float | None = None
    bound: float | None = None
    #: For a network: the rows that it reads, and the number of each one's sensor.
    sensors: tuple[Indices, Indices] | None = None

    def number(self, name: str) -> float:
        """Return a number from ``info``, or NaN, with which every comparison is false."""
        value = self.info.get(name)
        return value if isinstance(value, int | float) else np.nan


def warn_of_faults(evidence: Evidence, name: str, revision: int) -> None:
    """Warn if a result of an earlier ``revision`` shows signs of a fault. ``name`` names it."""
    checks = _FAULTS_BEFORE_REVISION_3 | (_FAULTS_BEFORE_REVISION_2 if revision < 2 else {})
    if faults := [fault for fault, applies in checks.items() if applies(evidence)]:
        warn(
            f"{name} is from an earlier release, and may be wrong: {'; '.join(faults)}. Compute it "
            "again, with overwrite if it is stored."
        )


def _variables(places: Places) -> Iterator[tuple[int, Axis]]:
    """Yield the first row and the labels of each variable that has any."""
    for _, span, own in places.variables_or_whole:
        if own.axis is not None:
            yield span.start, own.axis


def _largest(vector: Vector) -> float:
    return max(float(np.nanmax(np.abs(block), initial=0)) for block in blocks_of(vector))


def _filled_gaps(evidence: Evidence) -> bool:
    return evidence.info.get("gaps") == "fill" and evidence.info.get("filled") != 0


def _dropped_modes(evidence: Evidence) -> bool:
    transformed = evidence.fitted.mean is not None or evidence.fitted.scale is not None
    if not (evidence.spectrum and evidence.single_precision and transformed):
        return False
    if evidence.info.get("tol") is None:
        return evidence.spectrum[1] < evidence.number("requested_k")
    capped = evidence.spectrum[1] == evidence.number("requested_k")
    return not capped and (evidence.error or 0) > evidence.number("tol")


def _bound_below_rounding(evidence: Evidence) -> bool:
    if evidence.bound is None or evidence.spectrum is None:
        return False
    values, rank = evidence.spectrum
    next_value = values[rank] if rank < len(values) else 0
    # The values of an ordinary matrix of low rank end near the rounding, and its bound holds.
    lost = evidence.bound == 0 or next_value < 1e-20 * values[0]
    return lost and rank < evidence.number("requested_k")


def _cancelled_variance(evidence: Evidence) -> bool:
    """Sparse matrices and operators are centred implicitly, which lost a small variance."""
    mean, spectrum = evidence.fitted.mean, evidence.spectrum
    if mean is None or spectrum is None or evidence.fitted.scale is not None:
        return False
    gridded = any(evidence.origin.places(side).shape[1:] for side in range(2))
    return not gridded and _largest(mean) > 1e6 * _usual_size(evidence)


def _out_of_range(evidence: Evidence) -> bool:
    if evidence.spectrum is None:
        return False
    largest = float(evidence.spectrum[0][0])
    squared = is_mass(evidence.fitted.weights) or "products" in evidence.info
    if (squared or evidence.fitted.scale is not None) and not 1e-140 < largest < 1e140:
        return True
    return not np.isfinite(largest)


def _scaled_rounding(evidence: Evidence) -> bool:
    """A constant row or column got a spread from the rounding of its sum, and was divided by it."""
    mean, scale = evidence.fitted.mean, evidence.fitted.scale
    if scale is None:
        return False
    if mean is None or evidence.info.get("center") != evidence.info.get("scale"):
        return evidence.spectrum is not None and _usual_size(evidence) > 1e11
    return bool(np.any(scale < 1e-13 * abs(mean)))


def _usual_size(evidence: Evidence) -> float:
    """Return the size of the transformed entries, as far as the first mode shows it."""
    assert evidence.spectrum is not None
    return float(evidence.spectrum[0][0]) / math.sqrt(math.prod(evidence.origin.shape))


def _unwritten_weights(evidence: Evidence) -> bool:
    weights = evidence.fitted.weights
    if weights is None or is_mass(weights):
        return False
    return bool(np.float64(_largest(weights)) == default_fill(np.dtype("f4")))


def _coslat_of_other_coordinate(evidence: Evidence) -> bool:
    weights, places = evidence.fitted.weights, evidence.origin.places(0)
    if evidence.info.get("weights") != "coslat" or weights is None or is_mass(weights):
        return False
    for start, axis in _variables(places):
        if (latitude := geography.area_latitude(axis, places.attrs)) is None:
            return True
        rows = np.linspace(0, np.prod(axis.shape) - 1, _SAMPLED_ROWS).astype(np.int64)
        in_degrees = replace(latitude, values=geography.degrees(latitude, places.attrs))
        cosines = np.cos(np.radians(in_degrees.at(rows, axis.shape)))
        if (np.abs(entries(weights, start + rows) - cosines) > 1e-5).any():
            return True
    return False


def _too_close(evidence: Evidence) -> bool:
    spacing, places = evidence.info.get("spacing"), evidence.origin.places(0)
    if not spacing or evidence.sensors is None:
        return False
    try:
        rule = Spacing.parse(spacing, places, places.attrs)
    except InputError:
        return True
    rows, numbers = evidence.sensors
    included = int(str(evidence.info.get("include") or 0).split()[0])  # These may be closer.
    for number in range(max(included, 1) + 1, numbers[-1] + 1):
        own, earlier = rows[numbers == number], rows[numbers < number]
        if not rule.clear(rule.points(own[None]), rule.points(earlier[None]))[0]:
            return True
    return False


def _labelled_by_one_coordinate(evidence: Evidence) -> bool:
    """A mesh or a table was labelled by x alone.

    Where x repeats, files were compared by x alone, and a group held all nodes with the same x.
    """
    joined = "joined" in evidence.origin.address
    for start, axis in _variables(evidence.origin.places(0)):
        for dim, labels in enumerate(axis.values if axis.grid else ()):
            if len(np.unique(labels)) == len(labels):
                continue
            if joined and not any(each.dims == (dim,) for each in axis.coordinates):
                return True
            if evidence.sensors:
                rows, numbers = evidence.sensors
                inside = (start <= rows) & (rows < start + math.prod(axis.shape))
                nodes = np.unravel_index(rows[inside & (numbers == 1)] - start, axis.shape)[dim]
                if len(set(nodes)) > 1 and len(set(labels[nodes])) == 1:
                    return True
    return False


def _identifier_as_data(evidence: Evidence) -> bool:
    axis, address = evidence.origin.col_axis, evidence.origin.address
    if address.get("csv") or address.get("row_dims") or axis is None:
        return False
    names = axis.values[0][:_SAMPLED_ROWS]
    return names.dtype.kind == "U" and any(map(IDENTIFIER.fullmatch, names.tolist()))


def _shifted_times(evidence: Evidence) -> bool:
    """Only the input shows whether its epoch had an hour or a zone, so it is opened if at hand."""
    origin, address = evidence.origin, evidence.origin.address
    stored = [_dates(origin.places(side).axis) for side in range(2)]
    few = address.get("joined", {}).get("count", 1) <= _MOST_FILES
    local = address.get("path") and not is_url(address["path"])
    if not (any(stored) and few and local and address.get("key") and origin.variable):
        return False
    with suppress(InputError), withholding_warnings():
        source = origin.open(None, "matrix")
        for side, old in enumerate(stored):
            new = _dates(source.places(side).axis)
            if any(name in new and not same_labels(new[name], old[name]) for name in old):
                return True
    return False


def _dates(axis: Axis | None) -> dict[str, Array]:
    labels = axis.all_coordinates if type(axis) is Axis else ()
    named = ((label.name, label.values) for label in labels)
    return {name: x for name, x in named if x.dtype.kind == "M" or are_iso_dates(x.ravel()[:1])}


def _too_few_to_validate(evidence: Evidence) -> bool:
    origin = evidence.origin
    return evidence.sensors is not None and origin.shape[1] - len(origin.missing.cols) < 10


def _short_svd(evidence: Evidence) -> bool:
    if evidence.sensors is None or "svd" not in evidence.info:
        return False
    wanted = min(min(evidence.origin.shape) - 1, max(8, 2 * len(evidence.sensors[0])))
    return evidence.number("k") < wanted


def _exodus_joined_by_node(evidence: Evidence) -> bool:
    origin = evidence.origin
    several = origin.address.get("joined", {}).get("count", 1) > 1
    return several and origin.has_exodus_steps_as_rows


def _validated_across_members(evidence: Evidence) -> bool:
    """The folds went by the order of the columns, so that another member could stand in for one."""
    if evidence.sensors is None or (steps := time_steps(evidence.origin.places(1))) is None:
        return False
    changes = np.diff(steps)
    return bool((changes > 0).any() and (changes < 0).any())


#: Each fault, in the words of the warning, with the check for its signs.
_FAULTS_BEFORE_REVISION_3: dict[str, Callable[[Evidence], bool]] = {
    "its Exodus files were joined along the nodes, and not along time": _exodus_joined_by_node,
    "its validation did not hold out the same times of all members": _validated_across_members,
}
_FAULTS_BEFORE_REVISION_2: dict[str, Callable[[Evidence], bool]] = {
    "its gaps may be filled worse than its held-out error says": _filled_gaps,
    "it may lack real modes of single-precision data": _dropped_modes,
    "its bound is too small": _bound_below_rounding,
    "the large mean may have spoiled its variance and errors": _cancelled_variance,
    "its squares were out of range": _out_of_range,
    "it scaled up the rounding of constant values": _scaled_rounding,
    "it took NetCDF's fill value for a weight": _unwritten_weights,
    "its coslat weights are not of the true latitudes": _coslat_of_other_coordinate,
    "its sensors are closer than spacing allows": _too_close,
    "it told places apart by their first coordinate alone": _labelled_by_one_coordinate,
    "it took a column of identifiers for data": _identifier_as_data,
    "its times lack the hour or the zone of their epoch": _shifted_times,
    "its snapshots are too few for its held-out error and intervals": _too_few_to_validate,
    "its SVD has too few modes for its held-out error and intervals": _short_svd,
}
