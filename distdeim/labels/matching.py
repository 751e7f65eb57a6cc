"""Match an argument's labels to those of a matrix, although they may be written differently.

Throughout this package, *ours* are the labels of the matrix's places, and *theirs* are the labels
that come with an argument. The two may differ in three ways:

- in their names, as "Latitude (deg)" and "lat" do: ``match_names``;
- in their type or last digits, as "7" and 7.0 do: ``common_codes`` and ``find_labels``;
- by rounding, by a full turn of longitude, or by retyping: ``snap_labels``.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels import axes, geography
from distdeim.labels.axes import Attributes, Coordinate, Places

#: What ``find_labels`` returns for a label that is not found, and for one that is found twice.
ABSENT, REPEATED = -1, -2
#: Numbers with this many digits are taken to be exact, and not rounded.
_MOST_DIGITS = 9
#: Single precision rounds a longitude by this much, in degrees, even if it is then shifted to 0.
_SINGLE_PRECISION = 4e-5
#: How many of the places nearest to a position are examined.
_NEIGHBOURS = 4
#: ``to_csv`` puts an apostrophe before text that a spreadsheet would run as a formula.
_ESCAPED = re.compile(r"^'(?=[\t\r\n]|\s*[-=+@])")
_ZONED_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+[-+]\d\d:\d\d")


def listed(names: Sequence[object]) -> str:
    """Return the first few names, for a message."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:8])
    return f"{shown}, ..." if len(names) > 8 else shown


def match_names(theirs: Mapping[str, Array], attrs: Attributes, places: Places) -> dict[str, str]:
    """Map the names of an argument's labels to the names of the places' coordinates.

    Names match if they are equal, if they have the same ``plain_heading``, or if both are the
    true latitude or the true longitude. Names without a match are left out.
    """
    ours = axes.label_names(places)
    unclaimed = {axes.plain_heading(name): name for name in ours if name not in theirs}
    names = {name: name for name in theirs if name in ours}
    for name in theirs:
        if name not in names and axes.plain_heading(name) in unclaimed:
            names[name] = unclaimed.pop(axes.plain_heading(name))
    # A matrix's "lat" may only number the cells, while the argument's "lat" holds true latitudes.
    real = {each.name for each in places.all_coordinates if not axes.is_numbering(each.values)}
    for role, angle in geography.true_position(places).items():
        candidates = [
            name
            for name, values in theirs.items()
            if geography.role(name.strip(), attrs.get(name, {})) == role
            and names.get(name) not in real
            and not (name in names and axes.is_numbering(values))
        ]
        if len(candidates) == 1 and angle.name not in names.values():
            names[candidates[0]] = angle.name
    return names


def find_labels(theirs: Sequence[Array], ours: Sequence[Array]) -> Indices:
    """Return the position of each of our labels among theirs, or ``ABSENT`` or ``REPEATED``."""
    their_codes, our_codes = common_codes(theirs, ours)
    if np.array_equal(their_codes, our_codes.ravel()):  # In the same order, labels may repeat.
        return np.arange(len(their_codes)).reshape(our_codes.shape)
    position = np.empty(len(their_codes), np.int64)
    position[their_codes] = np.arange(len(their_codes))
    position[np.flatnonzero(np.bincount(their_codes) > 1)] = REPEATED
    return np.where(our_codes < 0, ABSENT, position[our_codes])


def common_codes(known: Sequence[Array], sought: Sequence[Array]) -> tuple[Indices, Indices]:
    """Factorize the ``known`` labels, and give the ``sought`` labels the same integer codes.

    Each argument is a list of columns, and a label is one entry from each column. The sought
    columns are broadcast against each other. A sought label that is not known gets -1.
    """
    codes, found = _column_codes(known[0], sought[0])
    for known_column, sought_column in zip(known[1:], sought[1:], strict=True):
        next_codes, next_found = _column_codes(known_column, sought_column)
        count = int(next_codes.max()) + 1
        combined = np.where((found < 0) | (next_found < 0), -1, found * count + next_found)
        codes, found = _column_codes(codes * count + next_codes, combined)
    return codes, found


def occur_in(sought: Array, known: Array) -> Array:
    """Like ``np.isin``, but with the tolerance of ``common_codes`` for types and last digits."""
    return common_codes([known], [sought])[1] >= 0


def same_labels(theirs: Array, ours: Array) -> bool:
    """Whether two arrays hold the same labels, in any order."""
    return theirs.size == ours.size and bool(occur_in(ours, theirs).all())


def as_floats(labels: Array) -> Array | None:
    """Return labels that are numbers, or that spell them with either decimal mark, as floats."""
    if labels.dtype.kind == "U" and labels.size:
        with suppress(ValueError):
            return np.char.replace(labels, ",", ".").astype(float)
    if labels.dtype.kind in "iu":
        return labels.astype(float)
    return labels if labels.dtype.kind == "f" else None


def whole_numbers(labels: Array) -> Array:
    """Return labels as integers if all are whole numbers, and otherwise unchanged.

    Row numbers come back as text from a CSV file's header, and as floats from an array.
    """
    numbers = as_floats(labels) if labels.dtype.kind in "Uf" else None
    if numbers is None or not (np.abs(numbers) < 2**53).all() or (numbers % 1).any():
        return labels
    return numbers.astype(np.int64)


def _column_codes(known: Array, sought: Array) -> tuple[Indices, Indices]:
    """As ``common_codes``, for one column."""
    known, sought = _comparable(known.ravel(), sought)
    distinct, codes = np.unique(known, return_inverse=True)
    above = np.minimum(np.searchsorted(distinct, sought), len(distinct) - 1)
    found = np.where(distinct[above] == sought, above, -1)
    if distinct.dtype.kind == "f" and (found < 0).any():
        # Coordinates that two programs computed differ in their last digits.
        finite = distinct[np.isfinite(distinct)]
        size = np.abs(finite).max(initial=0)
        gaps = np.diff(np.unique(sought[np.isfinite(sought)]))
        spacing = np.append(np.diff(finite), gaps[gaps > 1e-15 * size]).min(initial=np.inf)
        slack = min(1e-6 * size, 0.01 * spacing)
        for near in (np.maximum(above - 1, 0), above):
            close = np.isclose(distinct[near], sought, rtol=0, atol=slack, equal_nan=True)
            found = np.where(close & (found < 0), near, found)
    return codes, found


def _comparable(*pair: Array) -> tuple[Array, ...]:
    """Return two arrays in one type. Text is read as the dates or numbers that the other holds."""
    kinds = {"f" if each.dtype.kind in "biu" else each.dtype.kind for each in pair}
    if kinds == {"U"} and all(each.size and _ZONED_TIME.fullmatch(each.flat[0]) for each in pair):
        import pandas as pd

        with suppress(ValueError):
            times = [pd.to_datetime(each.ravel(), utc=True, format="ISO8601") for each in pair]
            pair = tuple(
                t.tz_localize(None).to_numpy().reshape(x.shape)
                for t, x in zip(times, pair, strict=True)
            )
    if {each.dtype.kind for each in pair} in ({"U", "i"}, {"U", "u"}, {"i", "u"}):
        with suppress(ValueError, OverflowError):  # As floats, long numbers would run together.
            return tuple(each.astype(np.int64) for each in pair)
    if kinds == {"U", "f"}:
        first, second = (as_floats(each) if each.dtype.kind == "U" else each for each in pair)
        if first is not None and second is not None:
            pair, kinds = (first, second), {"f"}
    if kinds == {"U", "M"}:
        with suppress(ValueError):
            pair = tuple(each.astype("M8") if each.dtype.kind == "U" else each for each in pair)
            kinds = {"M"}
    if len(kinds) == 2:
        return tuple(each.astype(str) for each in pair)
    common = np.result_type(*pair)
    if common.kind in "mM":  # As integers, a missing time equals itself.
        return tuple(each.astype(common).view(np.int64) for each in pair)
    if all(each.dtype.kind == "f" for each in pair) and any(each.itemsize == 4 for each in pair):
        common = np.dtype(np.float32)
    return tuple(each.astype(common, copy=False) for each in pair)


def snap_labels(
    labels: Mapping[str, Array], places: Places, *, as_grid: bool = False
) -> dict[str, Array]:
    """Replace each rounded or retyped label by the places' exact one, if only one fits.

    The arrays in ``labels`` have one shape, and the names of the places' coordinates. ``as_grid``
    says that they are the axes of a grid. If such an axis also has values between the places'
    grid lines, it belongs to another grid, and is not taken for a rounded copy.
    """
    snapped = dict(labels)
    # Columns are usually times, and times that differ in a decimal are different snapshots.
    may_be_rounded = places.noun == "row" or bool(geography.true_position(places))
    # Coordinates along the same dimensions form points, which are snapped as a whole.
    groups: dict[tuple[int, ...], list[tuple[Coordinate, Array]]] = {}
    for own in places.axis.all_coordinates if places.axis else ():
        if own.name not in labels:
            continue
        if own.values.dtype.kind == labels[own.name].dtype.kind == "U":
            snapped[own.name] = snap_text(labels[own.name], own.values)
        kinds = "iuf" if geography.period_of(own, places.attrs) else "f"
        is_roundable = may_be_rounded and own.values.dtype.kind in kinds
        if is_roundable and (given := as_floats(labels[own.name])) is not None:
            groups.setdefault(own.dims, []).append((own, given))
    for dims, group in groups.items():
        ours = [own for own, _ in group]
        theirs = [given.ravel() for _, given in group]
        is_grid_axis = as_grid and len(dims) == len(group) == 1 and len(places.shape) > 1
        matches = _snap_points(theirs, ours, places.attrs, is_grid_axis=is_grid_axis)
        for own, given in group:
            dtype = own.values.dtype if own.values.dtype.kind == "f" else np.dtype(float)
            exact = np.where(matches < 0, given.ravel(), own.values.ravel()[matches])
            snapped[own.name] = exact.astype(dtype).reshape(given.shape)
    return snapped


def unescaped(text: str) -> str:
    """Return text without the apostrophe by which ``to_csv`` keeps it from being a formula."""
    return _ESCAPED.sub("", text)


def plain_text(text: str) -> str:
    """Return text without what retyping or a spreadsheet changes: case, spacing and encoding."""
    return " ".join(unescaped(unicodedata.normalize("NFKC", text)).casefold().split())


def snap_text(theirs: Array, ours: Array) -> Array:
    """Replace each of their texts by our label with the same ``plain_text``, if only one has it."""
    distinct, codes = np.unique(theirs, return_inverse=True)
    if np.isin(distinct, ours).all():
        return theirs
    known = set(ours.ravel().tolist())
    spellings: dict[str, list[str]] = {}
    for label in known:
        spellings.setdefault(plain_text(label), []).append(label)
    unique = {plain: alike[0] for plain, alike in spellings.items() if len(alike) == 1}
    found = [x if x in known else unique.get(plain_text(x), x) for x in distinct.tolist()]
    return np.array(found, str)[codes].reshape(theirs.shape)


def _snap_points(
    theirs: Sequence[Array], ours: Sequence[Coordinate], attrs: Attributes, *, is_grid_axis: bool
) -> Indices:
    """Return for each of their points the position of our point that it stands for, or -1.

    A point is first sought within the error of single precision, and then within the error of
    rounding to the digits that their points show.
    """
    periods = [geography.period_of(each, attrs) for each in ours]
    given = np.stack(theirs, axis=1).astype(float)
    own = np.stack([each.values.ravel() for each in ours], axis=1).astype(float)
    usable = np.flatnonzero(np.isfinite(own).all(axis=1))
    asked = np.isfinite(given).all(axis=1)
    found = np.full(len(given), -1)
    if not (len(usable) and asked.any()):
        return found
    given, own = given[asked], own[usable]
    for column, period in enumerate(periods):
        if period:
            seam = _seam(own[:, column], period)
            for points in (given, own):
                points[:, column] = seam + (points[:, column] - seam) % period
    distinct = np.unique(own.round(_MOST_DIGITS + 3), axis=0, return_index=True)[1]
    own, usable = own[distinct], usable[distinct]
    floor = np.maximum(_SINGLE_PRECISION * np.minimum(np.abs(own).max(axis=0) / 180, 1), 1e-300)
    floor = np.where([bool(period) for period in periods], _SINGLE_PRECISION, floor)
    unrounded = _only_neighbour(given, own, np.broadcast_to(floor, given.shape))
    nearest = unrounded.copy()
    for reach in zip(*(_rounding_errors(column[asked]) for column in theirs), strict=True):
        pending = nearest < 0
        reaches = np.stack(reach, axis=1)[pending] + floor
        nearest[pending] = _only_neighbour(given[pending], own, reaches)
    between = ((own.min(axis=0) < given) & (given < own.max(axis=0))).all(axis=1)
    if is_grid_axis and (between & (nearest < 0)).any():
        nearest = unrounded
    found[asked] = np.where(nearest < 0, -1, usable[nearest])
    return found


def _seam(longitudes: Array, period: float) -> float:
    """Return where to cut the circle: in the middle of the widest gap between the longitudes."""
    ordered = np.unique(longitudes % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    return float(ordered[gaps.argmax()] + gaps.max() / 2 - period)


def _rounding_errors(values: Array) -> Iterator[Array]:
    """Yield two bounds on each value's rounding error: for fixed decimals, and for fixed digits.

    Each bound is half of the coarsest decimal step of which all values are multiples.
    """
    wide = values.astype(float)
    exponents = np.floor(np.log10(np.where(wide == 0, 1e-30, np.abs(wide))))
    tolerance = 2 * np.finfo(values.dtype).eps * np.abs(wide)
    for coarsest in (np.ones(len(wide)), 10.0**exponents):
        steps = (coarsest / 10**digits for digits in range(_MOST_DIGITS))
        exact = (x for x in steps if (np.abs(np.round(wide / x) * x - wide) <= tolerance).all())
        yield 0.5001 * np.minimum(next(exact, np.zeros(len(wide))), 1)


def _only_neighbour(points: Array, places: Array, reach: Array) -> Indices:
    """Return the index of the place within ``reach`` of each point, or -1 unless exactly one is."""
    from scipy.spatial import KDTree

    if not len(points):
        return np.empty(0, np.int64)
    unit = reach.max(axis=0)
    ranks = list(range(1, min(_NEIGHBOURS, len(places)) + 1))
    near = KDTree(places / unit).query(points / unit, ranks, p=np.inf)[1]
    within = (np.abs(places[near] - points[:, None]) <= reach[:, None]).all(axis=2)
    first = near[np.arange(len(near)), within.argmax(axis=1)]
    return np.where(within.sum(axis=1) == 1, first, -1)
