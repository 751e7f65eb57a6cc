"""The interface of a transform, and the values that pass through that interface."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np

from distdeim.arrays import Array, Indices, SparseArray, Vector
from distdeim.labels.axes import NamedArray, Places
from distdeim.labels.timeline import calendar_months, require_known_months
from distdeim.options import TransformOptions
from distdeim.preprocessing.climatology import indicators, known_months
from distdeim.preprocessing.filling import Filling
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.missing import Missing
from distdeim.runtime.scaling import ScaleFactors
from distdeim.runtime.slabs import frobenius

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray

    from distdeim.preprocessing import Transformed
    from distdeim.store.result_format import StoredResult

#: A weight for each of the input's rows, or a sparse mass matrix.
Weights: TypeAlias = "Vector | SparseArray"
#: Reads a vector of a stored result, lazily if it is long. An absent name gives None.
VectorReader: TypeAlias = Callable[[str], "Vector | None"]


@dataclass(frozen=True)
class Fitted:
    """The parameters of all transforms. A transform whose parameter is known takes no pass."""

    filling: Filling | None = None
    #: The means of the input's rows or columns, or a row of twelve for each of its rows.
    mean: Vector | None = None
    #: The divisors of the input's rows, or of its columns.
    scale: Vector | None = None
    weights: Weights | None = None

    @property
    def report(self) -> dict[str, float | None]:
        """The figures that the fit adds to a result's ``info``."""
        return self.filling.report if self.filling else {}


@dataclass(frozen=True)
class Inverse:
    """The affine map from the transformed matrix B back to the input A.

    A = diag(row_scale) W^-½ B diag(col_scale) + row_means 1ᵀ + 1 col_meansᵀ, where W holds the
    weights and a term that is None is left out. A result's factors already contain the scales and
    W^-½, so a product of the factors lacks only the means.

    ``row_means`` may be a climatology of twelve columns. ``months`` then says which of those
    belongs to each column of A, and must be set for the snapshots at hand.
    """

    row_means: Vector | None = None
    col_means: Vector | None = None
    row_scale: Vector | None = None
    col_scale: Vector | None = None
    weights: Weights | None = None
    months: Indices | None = None

    @property
    def has_climatology(self) -> bool:
        return self.row_means is not None and self.row_means.ndim == 2

    def for_dates_of(self, snapshots: Places, name: str) -> Inverse:
        """Return the inverse for other snapshots, which need dates if there is a climatology."""
        if self.row_means is None or not self.has_climatology:
            return self
        months = calendar_months(snapshots, name, "Give them dates such as 2024-01-31.")
        require_known_months(months, known_months(self.row_means), name)
        return replace(self, months=months)

    def add_means(self, product: DaskArray, missing: Missing) -> DaskArray:
        """Add the means to a lazy product of factors. Missing rows and columns stay zero."""
        import dask.array as da

        def present(axis: int, gaps: Array) -> DaskArray:
            numbers = da.arange(product.shape[axis], chunks=(product.chunks[axis],))
            is_present = partial(np.isin, test_elements=gaps, invert=True)
            mask: DaskArray = numbers.map_blocks(is_present, dtype=bool)
            return mask

        if self.months is not None:
            means = da.nan_to_num(da.asarray(self.row_means).rechunk((product.chunks[0], -1)))
            which = indicators(self.months).T
            which[:, missing.cols] = 0
            product = product + means @ da.from_array(which, (-1, product.chunks[1]), name=False)
        elif self.row_means is not None:
            means = da.asarray(self.row_means).rechunk((product.chunks[0],))
            product = product + da.outer(means, present(1, missing.cols))
        if self.col_means is not None:
            means = da.asarray(self.col_means).rechunk((product.chunks[1],))
            product = product + da.outer(present(0, missing.rows), means)
        return product


class Transform(ABC):
    """One stage of preprocessing. It has no state of its own: its parameters are in ``Fitted``."""

    #: The field of ``TransformOptions`` that asks for this transform.
    option: ClassVar[str]

    @abstractmethod
    def fit(self, data: Transformed, options: TransformOptions) -> Fitted:
        """Return ``data.fitted`` with this transform's parameters, found only if unknown."""

    @abstractmethod
    def apply(self, data: Transformed, options: TransformOptions) -> Transformed:
        """Add the step that transforms each slab as it is read. This reads nothing."""

    @abstractmethod
    def invert(self, inverse: Inverse, fitted: Fitted, options: TransformOptions) -> Inverse:
        """Return ``inverse`` with the term that undoes this transform."""

    @abstractmethod
    def state(self, fitted: Fitted, options: TransformOptions) -> dict[str, NamedArray]:
        """Return the arrays to store, each with its dimensions. A value of None is left out."""

    @abstractmethod
    def restore(self, fitted: Fitted, stored: StoredResult, read_vector: VectorReader) -> Fitted:
        """Return ``fitted`` with the parameters that ``state`` gave to a store."""

    @abstractmethod
    def passes(self, options: TransformOptions) -> int:
        """Return the number of passes that a plan should expect of ``fit``."""

    def needs_whole_rows(self, options: TransformOptions, known: Fitted) -> str | None:
        """If the transform cannot work on tiles, return its option as a message names it."""
        return None


def dimension_of(side: str | None) -> tuple[str]:
    """Return the stored dimension of a vector that ``center=side`` or ``scale=side`` gives."""
    return ("col",) if side == "columns" else ("row",)


@dataclass(frozen=True)
class ScaledVector:
    """The means along one side, or else ones, times the scales and weights of that side."""

    length: int
    factors: ScaleFactors
    means: Vector | None

    def sizes(self, span: slice) -> Array:
        """Return the absolute values of the entries in a range."""
        count = len(range(self.length)[span])
        values = np.ones(count) if self.means is None else np.abs(entries(self.means, span))
        return np.asarray(self.factors.applied(values[:, None], span))[:, 0]

    def norm_and_peak(self, step: int) -> tuple[float, float]:
        """Return the norm and the largest absolute value, reading ``step`` entries at a time."""
        norm = peak = 0.0
        for low in range(0, self.length, step):
            sizes = self.sizes(slice(low, min(low + step, self.length)))
            norm, peak = math.hypot(norm, frobenius(sizes)), max(peak, float(sizes.max()))
        return norm, peak


@dataclass(frozen=True)
class Removed:
    """The rank-one matrix of means that centring subtracted, after scaling and weighting.

    The input was rounded while it still held the means. So the size of this matrix decides which
    singular values of the centred matrix are only rounding errors.
    """

    #: Its two factors, along the rows and the columns as the matrix is cut. Empty if not centred.
    vectors: tuple[ScaledVector, ...] = ()
    #: The norm and the largest entry of each vector.
    norms: tuple[float, ...] = (0.0, 0.0)
    peaks: tuple[float, ...] = (0.0, 0.0)

    @property
    def norm(self) -> float:
        """The spectral norm, which is also the Frobenius norm."""
        return self.norms[0] * self.norms[1]

    def largest_norm(self, side: int) -> float:
        """Return the largest norm of a row for side 0, and of a column for side 1."""
        return self.peaks[side] * self.norms[1 - side]
