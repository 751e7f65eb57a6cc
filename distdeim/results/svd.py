"""The result of ``svd``, and its vectors where a basis is expected."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim.arrays import NO_ROWS, Array
from distdeim.display.plots import Layer
from distdeim.display.tables import Table
from distdeim.files.locations import redact
from distdeim.job import Settings
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.source import Named, Source
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.results.base import Result, mean_contents, read_factor
from distdeim.results.origin import Origin

if TYPE_CHECKING:
    from distdeim.store.reading import Stored


class SVD(Result):
    """A truncated singular value decomposition: A − mean ≈ U diag(s) Vᴴ."""

    _kind = "svd"

    def __init__(
        self,
        vectors: tuple[Any, Any],
        values: Array,
        mean: Any,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        #: The singular vectors, as columns: NumPy arrays, or Dask arrays if they are large.
        self.U, self.V = vectors
        #: The singular values, largest first.
        self.s: Array = values[: self.U.shape[1]].astype(self.U.real.dtype)
        #: What ``center`` subtracted, or None. A Dask array if it is too long for memory.
        self.mean = mean
        self._values = values

    def __repr__(self) -> str:
        return f"<{self._title()}, by {self.info['solver']}>"

    def _title(self) -> str:
        return "SVD of rank {} of a {} x {} matrix".format(len(self.s), *self._origin.shape)

    def _table(self) -> Table:
        return {"mode": np.arange(len(self.s)), "s": self.s}

    def _spectrum(self) -> tuple[Array, int]:
        return self._values, len(self.s)

    def _layers(self, field: Any) -> list[Layer]:
        left, right = "First left vector", "First right vector"
        return [Layer(NO_ROWS, self.U, left), Layer(NO_ROWS, self.V, right)]

    def _contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        arrays: dict[str, Named] = {
            "U": (self.U, ("row", "mode")),
            "s": (self.s, ("mode",)),
            "V": (self.V, ("col", "mode")),
            "spectrum": (self._values, ("estimate",)),
        }
        return arrays | mean_contents(self.mean, self.info["center"]), {}

    @classmethod
    def _from_stored(cls, stored: Stored, origin: Origin) -> Self:
        vectors = read_factor(stored, "U", origin), read_factor(stored, "V", origin)
        mean = read_factor(stored, "mean", origin) if "mean" in stored else None
        return cls(vectors, stored.read("spectrum"), mean, origin, stored.attrs["info"])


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
