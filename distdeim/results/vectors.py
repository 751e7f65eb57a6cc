"""The singular vectors of an SVD, where a basis is expected, and the arguments of a projector."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Vector
from distdeim.errors import InputError, warn
from distdeim.io import open_source
from distdeim.io.snapshots import Snapshots
from distdeim.job import Settings
from distdeim.linalg.expansion import blockwise_r_factor
from distdeim.options import ReadOptions
from distdeim.preprocessing.transform import Weights
from distdeim.preprocessing.weights import bad_weight, checked_weights
from distdeim.results.origin import Origin
from distdeim.results.svd import SVD
from distdeim.runtime.lazy_arrays import blocks_of, entries
from distdeim.runtime.locations import redact
from distdeim.runtime.missing import Missing
from distdeim.runtime.slabs import frobenius
from distdeim.runtime.source import Source


def is_svd(basis: object, settings: Settings) -> bool:
    """Whether a basis is an SVD, or the path of a stored one."""
    if not isinstance(basis, str | os.PathLike):
        return isinstance(basis, SVD)
    from distdeim.store.result_format import result_kind

    return result_kind(basis, settings.storage_options) == "svd"


@dataclass(frozen=True)
class Vectors:
    """The left or right singular vectors of an SVD as a basis, with the labels of its input."""

    svd: SVD
    #: "U" or "V".
    key: str
    source: Source

    @classmethod
    def open(cls, basis: Any, reading: ReadOptions, settings: Settings) -> Vectors:
        key = str(reading.key)
        if isinstance(basis, SVD):
            svd = basis
            source = replace(open_source(getattr(basis, key)), name=f"{key} of the SVD")
        else:
            svd = SVD._open(basis, settings)
            source = open_source(basis, replace(reading, storage_options=settings.storage_options))
            source = replace(source, name=f"{key} of '{redact(basis)}'")
        side = svd._origin.places(1 if key == "V" else 0)
        source = replace(source, row_axis=side.axis, col_axis=None, tabular=side.tabular)
        return cls(svd, key, replace(source, dims=(side.dim, None), attrs=svd._origin.attrs or {}))

    @property
    def means(self) -> Vector | None:
        """The means that were subtracted, if there is one for each row of these vectors."""
        inverse = self.svd._inverse
        return inverse.col_means if self.key == "V" else inverse.row_means

    @property
    def scale(self) -> Vector | None:
        """The divisors of ``scale``, if there is one for each row of these vectors."""
        inverse = self.svd._inverse
        return inverse.col_scale if self.key == "V" else inverse.row_scale

    @property
    def weighted(self) -> bool:
        return self.key == "U" and self.svd.weights is not None

    @property
    def gaps(self) -> Missing:
        """The rows that are zeros because the matrix had no data there."""
        return Missing(self.svd._origin.missing.flipped(self.key == "V").rows, NO_ROWS)


@dataclass(frozen=True)
class Centring:
    """What readings at the selected rows look like, for modes of a matrix that was centred."""

    #: The mean that was subtracted at these rows.
    mean: Array
    #: The usual norm of the readings minus that mean.
    spread: float

    @classmethod
    def of(cls, vectors: Vectors, indices: Indices, rows: Array) -> Centring | None:
        """Return None unless the SVD was centred. ``rows`` are the vectors' rows at ``indices``."""
        svd = vectors.svd
        if svd.mean is None:
            return None
        if vectors.means is not None:
            mean = entries(vectors.means, indices)
            mean = np.nanmean(mean, axis=1) if mean.ndim == 2 else mean  # Over the months.
        else:  # Each snapshot had its own mean, so their average stands for all of them.
            average = sum(np.nansum(block) / svd.mean.size for block in blocks_of(svd.mean))
            mean = np.full(len(indices), average, svd.mean.dtype)
        k = rows.shape[1]
        opposite = replace(vectors, key="V" if vectors.key == "U" else "U")
        other_vectors = getattr(svd, opposite.key)
        readings = rows * svd.s[:k]
        if opposite.weighted or opposite.scale is not None:  # These vectors are not orthonormal.
            readings = readings @ blockwise_r_factor(other_vectors[:, :k]).conj().T
        return cls(mean, frobenius(readings) / math.sqrt(len(other_vectors)))

    def check(self, samples: Array) -> None:
        """Warn of samples that are too large for anomalies, and much nearer the mean than zero."""
        average = samples.mean(axis=1)
        usual = self.spread / math.sqrt(min(samples.shape[1], 9))
        if frobenius(average) > 2 * max(usual, frobenius(average - self.mean)):
            warn(
                "The modes were centred, but the samples still hold the mean. Subtract the SVD's "
                "mean from them first, and add it to the field afterwards."
            )


def open_test_basis(V: object, origin: Origin) -> Snapshots:
    """Open an SVD's left vectors, or any matrix, and match it to the rows of a result's input."""
    settings, variables = origin.settings, {origin.variable, *origin.places(0).variable_names}
    # V is another quantity than the input, so it has its own name and units.
    attrs = {name: each for name, each in (origin.attrs or {}).items() if name not in variables}
    rows = replace(origin, address={**origin.address, "key": None}, variable=None, attrs=attrs)
    if is_svd(V, settings):
        return Snapshots.of_modes(Vectors.open(V, ReadOptions("U"), settings).source, rows)
    try:
        return Snapshots.open(V, rows, None, settings.storage_options)
    except InputError as error:
        length = origin.shape[0]
        if not isinstance(V, np.ndarray) or V.ndim != 2 or len(V) == length:
            raise
        remedy = "Give V the same rows, with zeros where the solver has no unknown."
        if V.shape[1] == length:
            remedy = "Pass its transpose."
        raise InputError(f"V has {len(V)} rows, but the basis has {length}. {remedy}") from error


def checked_row_weights(given: object, basis: Source, origin: Origin) -> Weights | None:
    """Return weights in the order of a result's rows, whose labels ``basis`` need not have."""
    if given is None:
        return None
    source = replace(basis, row_axis=origin.row_axis, tabular=origin.tabular, dims=origin.dims)
    source = replace(source, attrs=origin.attrs or {})
    reading = ReadOptions(storage_options=origin.settings.storage_options)
    weights, _, absent = checked_weights(given, source, reading, origin.settings.budget)
    if len(bad := np.setdiff1d(absent, origin.missing.rows)):
        raise bad_weight(source, bad, np.nan)
    return weights
