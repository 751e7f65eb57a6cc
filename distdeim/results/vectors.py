"""An SVD, or the path of one, where a basis is expected."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from distdeim.files.locations import redact
from distdeim.job import Settings
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.results.svd import SVD


def is_svd(basis: Any, settings: Settings) -> bool:
    if not isinstance(basis, str | os.PathLike):
        return isinstance(basis, SVD)
    from distdeim.store.reading import result_kind

    return result_kind(basis, settings.storage_options) == "svd"


@dataclass(frozen=True)
class Vectors:
    """Singular vectors, with the labels of their matrix."""

    svd: SVD
    #: "U" or "V".
    key: str
    source: Source

    @classmethod
    def open(cls, basis: Any, reading: ReadOptions, settings: Settings) -> Vectors:
        key = str(reading.key)
        if isinstance(basis, SVD):
            svd, source = basis, replace(open_source(getattr(basis, key)), name=f"{key} of the SVD")
        else:
            svd = SVD._open(basis, settings)
            source = open_source(basis, replace(reading, storage_options=settings.storage_options))
            source = replace(source, name=f"{key} of '{redact(basis)}'")
        side = svd._origin.places(key == "V")
        source = replace(source, row_axis=side.axis, col_axis=None, tabular=side.tabular)
        return cls(svd, key, replace(source, dims=(side.dim, None)))

    @property
    def gaps(self) -> Missing:
        """The rows that are zeros because the matrix had no data there."""
        return Missing(self.svd._origin.missing.flipped(self.key == "V").rows, NOTHING_MISSING.cols)
