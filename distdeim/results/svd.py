"""The result of ``svd``, and its vectors where a basis is expected."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Factor, Vector
from distdeim.display import summary
from distdeim.display.plots import Layer
from distdeim.display.tables import Table
from distdeim.errors import InputError
from distdeim.io import open_source
from distdeim.job import Settings
from distdeim.labels.axes import NamedArray
from distdeim.options import ReadOptions
from distdeim.preprocessing import Fitted
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fields import ModalBasis
from distdeim.results.fitted import WithTransforms, reopened, stored_fitted
from distdeim.results.origin import Origin
from distdeim.runtime.layout import Demand
from distdeim.runtime.locations import redact
from distdeim.runtime.missing import Missing
from distdeim.runtime.source import Source

if TYPE_CHECKING:
    from distdeim.store.result_format import StoredResult

#: The name and the dimensions of each stored array of spare vectors.
SPARE_U, SPARE_V = ("spare_U", ("row", "spare_mode")), ("spare_V", ("col", "spare_mode"))


class SVD(Result, WithTransforms):
    """A truncated singular value decomposition: A − mean ≈ U diag(s) Vᴴ."""

    _kind = "svd"
    #: The Frobenius norm of the matrix as it was transformed. An older result does not know it.
    _norm: float | None = None
    #: What ``update`` needs, and only the incremental solver leaves: the vectors of the further
    #: singular values if there are any, and the Frobenius norm of what all the modes leave out.
    _spare_U: Factor | None = None
    _spare_V: Factor | None = None
    _dropped: float | None = None
    #: The stamp of each file that was used, by its location, if the input was read from files.
    _files: dict[str, str] | None = None
    #: Whether those include the files of the first snapshots, and not only those of updates.
    _lists_first_files = False

    def __init__(
        self,
        vectors: tuple[Any, Any],
        values: Array,
        norm: float | None,
        fitted: Fitted,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        #: The singular vectors, as columns: NumPy arrays, or Dask arrays if they are large.
        self.U, self.V = vectors
        kept = values[: self.U.shape[1]]
        limits = np.finfo(self.U.real.dtype)
        in_range = float(limits.tiny) <= kept.min() and kept.max() <= float(limits.max)
        #: The singular values, largest first, in the precision of U if its range holds them.
        self.s: Array = kept.astype(limits.dtype if in_range else float)
        #: All singular values that the solver found, which may be more than are kept.
        self._values = values
        self._norm = norm
        self._keep(fitted)

    @property
    def explained_variance_ratio(self) -> Array:
        """Each σ² over the squared norm of the whole centred, scaled and weighted matrix.

        For a result of an earlier release, it takes a pass over the input.
        """
        if self._norm is None:
            rows, cols = self._origin.shape
            demand = Demand(rows if self.info["plan"]["transposed"] else cols, 0, 0)
            try:
                with reopened(self, None, demand, 1) as (_, A, _):
                    self._norm = A.norm("Measuring variance")
            except InputError as error:  # Its remedy is an argument, which a property cannot take.
                raise InputError(
                    "An earlier release made this SVD without the total variance, and its input "
                    "cannot be read again. Compute the SVD again."
                ) from error
        return np.square(self._values[: len(self.s)] / self._norm)

    def transform(self, new: object, *, key: str | Sequence[str] | None = None) -> Any:
        """Return the coefficients of snapshots: (U / scale)ᴴ W ((new − mean) / scale).

        ``new`` is one snapshot or many, in any form that ``svd`` takes. It is read as the input
        was, in one pass, and matched by its labels. ``key`` names its variables, if they are called
        otherwise, in the input's order. Plain input gives an array of shape (k,) or (k, snapshots),
        and labelled input a DataArray. For an input without gaps that is diag(s) Vᴴ.

        Masked rows are ignored. NaN elsewhere is an error, unless the SVD filled gaps: such a
        snapshot is then fitted to its known values, by regularised least squares.
        """
        ratios = None
        if self.info.get("gaps"):
            relative = self._values[: len(self.s) + 1] / self._values[0]
            ratios = self.explained_variance_ratio[0] * np.square(relative)
        return self._modal_basis().coefficients(new, key, ratios)

    def inverse_transform(self, coefficients: object = None) -> Any:
        """Return the fields U c + mean, with NaN on masked rows. They are lazy if they are large.

        Plain coefficients of shape (k,) or (k, snapshots) give (rows,) or (rows, snapshots).
        Labelled ones, of any of the modes, give a DataArray on the input's grid, or a Dataset of
        its variables. Without any, they are U diag(s) Vᴴ + mean, which also covers the gaps.
        """
        basis = self._modal_basis()
        return basis.own_fields(self.V) if coefficients is None else basis.fields(coefficients)

    def update(
        self,
        new: object,
        *,
        key: str | Sequence[str] | None = None,
        memory: int | str | None = None,
        client: object = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        scratch: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, object] | None = None,
        progress: bool | None = None,
    ) -> SVD:
        """Return the SVD of the earlier snapshots and some new ones, reading only the new ones.

        The rank or the tolerance, the weights and the scales stay as they are. The means take in
        the new snapshots, unless the scales of the columns rest on them. This SVD does not change,
        and neither does its store, unless that store is ``out`` and ``overwrite`` is set. It is
        then replaced once the new result is whole.

        Parameters
        ----------
        new
            One snapshot or many, in any form that ``transform`` takes, or an iterator of them. Of
            several files, those that the SVD has used already are skipped.
        key
            The names of the variables in ``new``, if they differ from the input's.
        memory, client, out, overwrite, scratch, storage_options, progress
            As for ``distdeim.select``.

        Returns
        -------
        SVD
            Its V has a row for each earlier snapshot, and then one for each new snapshot. If
            ``new`` also lists files that were used, all rows are sorted by their times.

        Raises
        ------
        InputError
            If a file that was used has changed, if a time is repeated, if the new snapshots have
            other rows or another mask, or if this SVD filled gaps.

        Warns
        -----
        DistdeimWarning
            If this SVD has no spare modes, which only the incremental solver keeps.

        Examples
        --------
        >>> dec = distdeim.svd(A[:, :100], 5, solver="incremental", center="rows")
        >>> dec.update(A[:, 100:]).V.shape == (A.shape[1], 5)
        True
        """
        from distdeim.api.update_driver import update

        storage_options = storage_options or self._origin.settings.storage_options
        settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
        return update(self, new, key, settings)

    def _evidence(self, origin: Origin) -> Evidence:
        ratios = self._explained()
        single = self.U.real.dtype == np.float32
        error = None if ratios is None else float(np.sqrt(max(1 - ratios.sum(), 0)))
        return replace(super()._evidence(origin), single_precision=single, error=error)

    def _modal_basis(self) -> ModalBasis:
        return ModalBasis(self.U, self.s, self._origin, self._inverse)

    def __repr__(self) -> str:
        return f"<{self._title()}, by {self.info['solver']}>"

    def _title(self) -> str:
        return "SVD of rank {} of a {} x {} matrix".format(len(self.s), *self._origin.shape)

    def _table(self) -> Table:
        return {"mode": np.arange(len(self.s)), "s": self.s}

    def _explained(self) -> Array | None:
        return None if self._norm is None else self.explained_variance_ratio

    def _accuracy(self) -> dict[str, str]:
        ratios = self._explained()
        return {} if ratios is None else {"explained": summary.explained(ratios, self.info)}

    def _spectrum(self) -> tuple[Array, int]:
        return self._values, len(self.s)

    def _layers(self, field: object) -> list[Layer]:
        left, right = "First left vector", "First right vector"
        return [Layer(NO_ROWS, self.U, left), Layer(NO_ROWS, self.V, right)]

    def _contents(self) -> tuple[dict[str, NamedArray], Mapping[str, object]]:
        arrays: dict[str, NamedArray] = {
            "U": (self.U, ("row", "mode")),
            "s": (self.s, ("mode",)),
            "V": (self.V, ("col", "mode")),
            "spectrum": (self._values, ("estimate",)),
            SPARE_U[0]: (self._spare_U, SPARE_U[1]),
            SPARE_V[0]: (self._spare_V, SPARE_V[1]),
        }
        files = {"files": self._files, "lists_first_files": self._lists_first_files}
        attrs = {"norm": self._norm, "dropped": self._dropped, **files}
        return arrays | self._transform_state(), attrs

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        vectors = read_factor(stored, "U", origin), read_factor(stored, "V", origin)
        values, norm = stored.read("spectrum"), stored.attrs.get("norm")
        fitted, attrs = stored_fitted(stored, origin), stored.attrs
        svd = cls(vectors, values, norm, fitted, origin, attrs["info"])
        svd._dropped, svd._files = attrs.get("dropped"), attrs.get("files")
        svd._lists_first_files = attrs.get("lists_first_files", False)
        if SPARE_U[0] in stored:
            svd._spare_U = read_factor(stored, SPARE_U[0], origin)
            svd._spare_V = read_factor(stored, SPARE_V[0], origin)
        return svd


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
