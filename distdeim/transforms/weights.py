"""Multiply each row by the root of its weight in the inner product ⟨x, y⟩ = xᴴ W y.

Of a mass matrix this step takes the diagonal. ``lowrank/mass.py`` accounts for the rest.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab, is_instance, is_sparse
from distdeim.errors import InputError
from distdeim.labels import geography
from distdeim.labels.alignment import Field, align, as_labelled
from distdeim.labels.axes import Coordinate
from distdeim.labels.labelled import Labelled
from distdeim.labels.places import Places
from distdeim.labels.stacked import Stacked
from distdeim.labels.tables import value_table
from distdeim.matrix.layout import in_memory
from distdeim.matrix.opening import blocks_of
from distdeim.matrix.scaling import faint_limit
from distdeim.matrix.source import Source
from distdeim.matrix.vectors import from_formula
from distdeim.options import ReadOptions, TransformOptions
from distdeim.readers.fields import load_field
from distdeim.readers.fingerprints import content_stamp
from distdeim.transforms import Transformed
from distdeim.transforms.mass_matrix import checked_mass, is_mass


def fit(data: Transformed, options: TransformOptions) -> Transformed:
    """The job has put the checked weights among what is known."""
    weights = diagonal(data.fitted.weights)
    land = data.missing.flipped(data.transposed).rows  # Its modes are zero at any weight.
    sea = np.delete(weights, land) if isinstance(weights, np.ndarray) else weights
    return data.scaled("rows", weights=weights, faint_limit=faint_limit(_not_all_zero(sea)))


def diagonal(weights: Any) -> Any:
    return weights.diagonal() if is_mass(weights) else weights


def checked_weights(
    given: Any, source: Source, reading: ReadOptions, memory: int
) -> tuple[Any, str, Indices]:
    """Return a weight for each row or a mass matrix, and what stands for that in a request.

    Ocean models give land no area, so the third value is the rows with NaN, which must be masked.
    """
    rows = source.shape[0]
    if isinstance(given, str) and given == "coslat":
        weights, absent = _coslat(source, None if in_memory(source.data) else memory)
        return _not_all_zero(weights), "coslat", absent
    if is_instance(given, "scipy.sparse.linalg", "LinearOperator"):
        raise InputError("weights is an operator. Pass the mass matrix's entries, as a sparse one.")
    places = source.places(0)
    field = load_field(given, places, "weights", reading.storage_options)
    if (matrix := _mass_matrix(field, places)) is not None:
        mass = checked_mass(matrix, rows)
        if mass.nnz > rows:
            parts = mass.data, mass.indices.astype(np.int64), mass.indptr.astype(np.int64)
            return mass, f"mass matrix {content_stamp(*parts)[:16]}", NO_ROWS
        field = mass.diagonal()
    values = align(places, field, "weights").numbers()
    if values.dtype.kind == "c":
        raise InputError(
            f"weights has the type {values.dtype}. Pass 'coslat', a real number for each row, or "
            "a sparse mass matrix."
        )
    weights = values.astype(float)
    if len(bad := np.flatnonzero(np.isinf(weights) | (weights < 0))):
        raise bad_weight(source, bad, weights[bad[0]])
    weights[absent := np.flatnonzero(np.isnan(weights))] = 0
    return _not_all_zero(weights), f"cell sizes {content_stamp(weights)[:16]}", absent


def _mass_matrix(field: Field, places: Places) -> Slab | None:
    """Return weights that are a matrix with a row and a column for each place, in their order."""
    if is_sparse(field):
        return field
    if is_instance(field, "pandas", "DataFrame"):
        field = value_table(field, places, "weights", text=False)
    if getattr(field, "shape", None) != (places.length, places.length) or places.length == 1:
        return None
    given = as_labelled(field, "weights")
    if not given.labels:
        return given.whole()
    order = []
    for dim in range(2):
        labels = tuple(replace(each, dims=(0,)) for each in given.along(dim))
        numbers = Labelled(np.arange(places.length), ("",), labels)
        order.append(align(places, numbers, "weights").values())
    return given.whole()[np.ix_(*order)]


def bad_weight(source: Source, rows: Indices, value: float) -> InputError:
    label = f" ({source.row_axis.take(rows[:1])[0]!r})" if source.row_axis else ""
    return InputError(
        f"weights holds {value} for row {rows[0]}{label}, but the weights of rows with data must "
        "be finite and not negative. A zero leaves a row out."
    )


def _not_all_zero(weights: Any) -> Any:
    if not any(block.any() for block in blocks_of(weights)):
        raise InputError("All weights are zero or NaN where there is data. Pass some above zero.")
    return weights


def _coslat(source: Source, memory: int | None) -> tuple[Any, Indices]:
    """Return the weights, and the rows whose latitude is missing, as it may be on land."""
    axis, parts, absent = source.row_axis, [], [NO_ROWS]
    if isinstance(axis, Stacked):
        spans = zip(axis.variables, axis.spans, strict=True)
        sides = [(each.axis, span.start, f"{each.name!r} in ") for each, span in spans]
    else:
        sides = [(axis, 0, "")]
    for own, start, name in sides:
        if own is None or not (found := geography.area_latitude(own, source.attrs)):
            across = source.col_axis and geography.area_latitude(source.col_axis, source.attrs)
            raise InputError(
                f"weights='coslat' needs a latitude along the rows, and {name}{source.name} has "
                + (
                    f"it along the columns. Name {across.name!r} in row_dims."
                    if across
                    else "none. Give it a coordinate of floats named lat, or pass the cells' sizes."
                )
            )
        parts.append((start, _cosines(found, source), own.shape))
        if (unknown := np.isnan(found.spread(own.shape))).any():
            absent.append(start + np.flatnonzero(np.broadcast_to(unknown, own.shape)))
    return from_formula(source.shape[0], partial(_on_grids, parts), memory), np.concatenate(absent)


def _cosines(latitude: Coordinate, source: Source) -> Coordinate:
    degrees = geography.degrees(latitude, source.attrs)
    if len(bad := degrees[np.abs(degrees) > 90.0001]):
        raise InputError(
            f"weights='coslat' needs degrees from -90 to 90, but {latitude.name!r} of "
            f"{source.name} holds {bad[0]:g}. Pass the cells' sizes."
        )
    cosines = np.where(np.abs(degrees) < 90, np.cos(np.radians(degrees)), 0)
    return Coordinate(latitude.name, latitude.dims, cosines)


def _on_grids(parts: list[tuple[int, Coordinate, tuple[int, ...]]], rows: Indices) -> Array:
    which = np.searchsorted([start for start, _, _ in parts], rows, side="right") - 1
    weights = np.empty(len(rows))
    for number, (start, cosines, grid) in enumerate(parts):
        weights[which == number] = cosines.at(rows[which == number] - start, grid)
    return weights
