"""What all results share: ``info``, gaps, display, export and saving."""

from __future__ import annotations

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from distdeim.arrays import Indices, is_dask
from distdeim.engine.memory import DEFAULT_SHARE, free_memory, parse_memory
from distdeim.errors import InputError, warn
from distdeim.files.locations import redact
from distdeim.job import SMALL_BYTES, Job, Settings
from distdeim.matrix.centering import means_fit
from distdeim.matrix.opening import blocks_of, lazy_array, lazy_vector, self_contained
from distdeim.matrix.source import Named
from distdeim.results.origin import Origin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from distdeim.store.reading import Stored

#: Rises when a fault is mended that stored results may have. docs/format.md lists them.
REVISION = 1


class Result(ABC):
    """The base of ``Selection``, ``SVD`` and ``CUR``. Users do not construct these."""

    _kind: ClassVar[str]

    def __init__(self, origin: Origin, info: dict[str, Any]) -> None:
        self._origin = origin
        #: The method, solver, parameters, plan, passes, seconds and versions.
        self.info = info
        #: Where its lazy arrays are, if in a stored result.
        self._stored_at: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the factors that would otherwise go with this process's scratch."""
        return {name: self_contained(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def missing_rows(self) -> Indices:
        """The rows of the input that are missing throughout. The factors hold zeros there."""
        return self._origin.missing.rows

    @property
    def missing_cols(self) -> Indices:
        """The columns of the input that are missing throughout."""
        return self._origin.missing.cols

    def _repr_html_(self) -> str:
        from distdeim.display.markup import result_html

        return result_html(self)

    def plot(self, *, field: Any = None) -> Figure:
        """Draw the spectrum, and the selected points on the field or along the axis.

        Behind the points is the first basis vector, or the first selected column and row.
        ``field`` replaces that: a value for each row, or else for each column, flat or gridded.
        One with labels is matched by them.
        """
        from distdeim.display.plots import plot

        return plot(self, field)

    def to_frame(self) -> Any:
        """Return a DataFrame of the picks in pivot order, with their labels.

        A selection has the column ``index``, and a CUR ``row`` and ``col``, with labels under
        ``row_<name>`` and ``col_<name>``. An SVD has ``mode`` and ``s``.
        """
        import pandas as pd

        from distdeim.display.tables import table

        return pd.DataFrame(table(self))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write ``to_frame()`` as CSV in UTF-8, or return the text if there is no path.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        from distdeim.display.tables import table, write_csv

        return write_csv(table(self), path, self._paths())

    def _paths(self) -> list[str]:
        """Return the places that the result reads from, which must not be written to."""
        source, path = self._origin.source, self._origin.address.get("path")
        return [*filter(None, (path, source.came_from if source else None, self._stored_at))]

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the result as a Zarr group, for ``distdeim.load``, zarr or xarray to open."""
        from distdeim.store.output import Output

        usual = self._origin.current_settings()
        options = storage_options or usual.storage_options
        inputs = self._paths()
        # A request that equals no other: saving never passes for a finished job.
        request = {"saved": uuid.uuid4().hex}
        output = Output(
            path, self._kind, request, overwrite=overwrite, storage_options=options, inputs=inputs
        )
        with output, Job(Settings(usual.memory, usual.client, progress=usual.progress)) as job:
            job.output = output
            self._write(job)

    def _write(self, job: Job) -> None:
        """Write to the job's output whatever is not there yet, and mark it complete."""
        assert job.output is not None
        arrays, attrs = self._contents()
        shared_arrays, shared_attrs = self._origin.contents()
        for name, (value, dims) in {**arrays, **shared_arrays}.items():
            if is_dask(value) and value.ndim == 1:
                job.output.write_vector(name, blocks_of(value), value, dims)
                job.written.add(name)
            elif name not in job.written and is_dask(value):
                wide = value.shape[0] < value.shape[1]
                tall = job.open_array(value.T if wide else value, name)
                value = job.deliver(tall, name, dims, eager=False, transposed=wide)
            if name not in job.written:
                job.output.write(name, value, dims)
        job.confirm_input()
        job.output.commit({**attrs, **shared_attrs, "info": self.info, "revision": REVISION})

    def _finish(self, job: Job) -> Self:
        """Store the result if the job has an output, and return it as the caller gets it."""
        if job.output is None:
            job.confirm_input()
            return self
        if self._origin.address.get("path"):
            address = {**self._origin.address, "fingerprint": job.fingerprint}
            self._origin = replace(self._origin, address=address)
        self._write(job)
        # Lazy factors must read from where the commit has put them.
        return self._reloaded(job, self._origin) if job.written else self

    @classmethod
    def _reloaded(cls, job: Job, origin: Origin) -> Self:
        """Return the result in the job's output, attached to the input at hand."""
        from distdeim.store.reading import read_result

        assert job.settings.out is not None
        stored = read_result(job.settings.out, job.settings.storage_options)
        attached = Origin.from_stored(stored, origin.settings)
        if attached.shape != origin.shape:
            raise InputError(
                f"'{redact(stored.path)}' holds a result for the shape {attached.shape}, but the "
                f"input has shape {origin.shape}. Pass overwrite to replace it."
            )
        if not stored.revision and job.former_fault:
            warn(
                f"'{redact(stored.path)}' is from a release whose {job.former_fault}. "
                "Pass overwrite to compute it again."
            )
        # The fingerprint covers the labels, but not the further coordinates.
        kept = ("source", "row_axis", "col_axis", "tabular", "dims")
        attached = replace(attached, **{name: getattr(origin, name) for name in kept})
        return cls._load(stored, attached)

    @classmethod
    def _opened(cls, stored: Stored, settings: Settings) -> Self:
        """Return a stored result, with no more of it in memory than the settings allow."""
        settings = Settings(settings.memory, storage_options=settings.storage_options)
        try:
            return cls._load(stored, Origin.from_stored(stored, settings))
        except (KeyError, TypeError) as error:
            raise InputError(
                f"'{redact(stored.path)}' is damaged: its attributes lack {error}. "
                "Compute it again."
            ) from None

    @classmethod
    def _load(cls, stored: Stored, origin: Origin) -> Self:
        result = cls._from_stored(stored, origin)
        result._stored_at = stored.path
        return result

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        """Return the arrays and attributes to store."""

    @classmethod
    @abstractmethod
    def _from_stored(cls, stored: Stored, origin: Origin) -> Self:
        """The inverse of ``_contents``."""


def _budget(origin: Origin) -> int:
    return parse_memory(origin.settings.memory) or int(free_memory() * DEFAULT_SHARE)


def read_factor(stored: Stored, name: str, origin: Origin) -> Any:
    """Return a stored matrix: lazily if it is large, unless the input was in memory."""
    if not stored.is_sparse(name) and not origin.transient:
        array, memory = stored.array(name), _budget(origin)
        if array.size * np.dtype(array.dtype).itemsize > min(SMALL_BYTES, memory // 8):
            from distdeim.matrix.zarr_chunks import ZarrMatrix

            where = f"{name} of '{redact(stored.path)}'"
            return lazy_array(ZarrMatrix(array, where, whole=True), memory, stored.confirm)
    return stored.read(name)


def read_mean(stored: Stored, origin: Origin) -> Any:
    """Return what centring subtracted, if anything: lazily if it is too long for memory."""
    if "mean" not in stored:
        return None
    array, memory = stored.array("mean"), _budget(origin)
    if origin.transient or means_fit(array.size * np.dtype(array.dtype).itemsize, memory):
        return stored.read("mean")
    from distdeim.matrix.zarr_chunks import without_gaps

    return lazy_vector(without_gaps(array), array.chunks[0], stored.confirm)


def mean_contents(mean: Any, center: str | None) -> dict[str, Named]:
    """Return the array that stores what centring subtracted."""
    return {} if mean is None else {"mean": (mean, ("col" if center == "columns" else "row",))}
