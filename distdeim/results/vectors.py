"""The singular vectors of an SVD, where a basis is expected."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from distdeim.arrays import NO_ROWS, Vector
from distdeim.io import open_source
from distdeim.job import Settings
from distdeim.options import ReadOptions
from distdeim.results.svd import SVD
from distdeim.runtime.locations import redact
from distdeim.runtime.missing import Missing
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
