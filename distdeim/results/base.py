"""What all results share: ``info``, gaps, display, export and saving."""

from __future__ import annotations

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from distdeim.arrays import Array, Indices, is_dask
from distdeim.display import plots
from distdeim.display.summary import input_facts, job_facts, orientation_facts, summary_html
from distdeim.display.tables import Table, write_csv
from distdeim.errors import InputError
from distdeim.job import Job, Settings, is_small
from distdeim.labels.axes import NamedArray
from distdeim.preprocessing import Fitted
from distdeim.results.datasets import to_dataset
from distdeim.results.faults import REVISION, Evidence, warn_of_faults
from distdeim.results.origin import Origin
from distdeim.runtime.lazy_arrays import blocks_of, self_contained, vector_fits
from distdeim.runtime.locations import redact
from distdeim.selection.methods import METHODS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

    from distdeim.store.result_format import StoredResult


class Result(ABC):
    """The base of ``Selection``, ``SVD``, ``CUR`` and ``Network``. Users do not construct these."""

    _kind: ClassVar[str]
    #: The ``faults.REVISION`` of the release that made the result. Older pickles lack it.
    _revision = 1

    def __init__(self, origin: Origin, info: dict[str, Any]) -> None:
        self._origin = origin
        self._revision = REVISION
        #: The method, solver, parameters, plan, passes, seconds and versions.
        self.info = info
        #: The store that the lazy arrays read from, if the result was loaded or written to one.
        self._stored_at: str | None = None

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the factors that would otherwise go with this process's scratch."""
        return {name: self_contained(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._warn_of_faults("This result", self._origin)

    def _warn_of_faults(self, name: str, origin: Origin) -> None:
        """``origin`` describes the input as the release that made this result read it."""
        if self._revision < REVISION:
            warn_of_faults(self._evidence(origin), name)

    def _evidence(self, origin: Origin) -> Evidence:
        """Return what ``warn_of_faults`` examines. Each kind of result adds what it has."""
        return Evidence(self.info, origin, getattr(self, "_fitted", Fitted()), self._spectrum())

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
        return summary_html(self._title(), self._facts(), self._table())

    def plot(self, *, field: object = None, ax: Any = None) -> Figure:
        """Draw the spectrum, and the selected points on the field or along the axis.

        Behind the points is the first basis vector, or the first selected column and row.
        ``field`` replaces that: a value for each row, or else for each column, flat or gridded.
        One with labels is matched by them.

        ``ax`` takes a Matplotlib ``Axes`` for each panel, with None for any to leave out. A single
        one gets the rows, or the spectrum if nothing is selected and no field is given.
        """
        layers, origin = self._layers(field), self._origin
        places = [origin.places(side) for side in range(len(layers))]
        storage = origin.settings.storage_options
        sides = plots.panel_data(layers, places, origin.missing, field, storage)
        return plots.plot(sides, self._spectrum(), self._explained(), ax)

    def to_frame(self) -> DataFrame:
        """Return a DataFrame of the picks in pivot order, with their labels.

        A selection has the column ``index``, and a CUR ``row`` and ``col``, with labels under
        ``row_<name>`` and ``col_<name>``. An SVD has ``mode`` and ``s``.
        """
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_xarray(self) -> Dataset:
        """Return an xarray Dataset on the input's grid, with NaN where the input was masked.

        An SVD has ``U``, ``s``, ``V`` and ``explained_variance_ratio``, a CUR ``C``, ``M`` and
        ``R``, and both their ``mean``, ``scale`` and ``weights``. Each of several variables has its
        own, such as ``U_u`` and ``U_v``. A selection has ``index``, with the picks' coordinates.
        What is lazy stays so. Complex values need ``to_netcdf(..., auto_complex=True)``.
        """
        return to_dataset(self, self._kind, self._title(), self._origin)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write ``to_frame()`` as CSV in UTF-8, or return the text if there is no path.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        return write_csv(self._table(), path, () if path is None else self._paths(path))

    def _facts(self) -> dict[str, str]:
        """Return named lines of text for a summary. Nothing is read."""
        origin = self._origin
        method = METHODS.get(self.info.get("method", ""))
        in_blocks = method is not None and method.width == "b"
        lines = input_facts(origin.address, origin.row_axis, origin.col_axis, origin.missing)
        lines |= self._orientation() | job_facts(self.info, self._accuracy(), in_blocks)
        return {name: text for name, text in lines.items() if text}

    def _orientation(self) -> dict[str, str]:
        sides = self._origin.places(0), self._origin.places(1)
        return orientation_facts(*sides, self._origin.address.get("row_dims"), self.info)

    def _explained(self) -> Array | None:
        """Return each mode's share of the variance, if that is known without reading anything."""
        return None

    def _accuracy(self) -> dict[str, str]:
        """Return the summary's lines about errors."""
        return {}

    def _spectrum(self) -> tuple[Array, int] | None:
        """Return the singular values that were found, if any, and how many are kept."""
        return None

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def _layers(self, field: object) -> list[plots.Layer]:
        """Return what to draw of the rows, and perhaps of the columns."""

    def _paths(self, target: object = None) -> list[str]:
        """Return the places that the result reads from, which a ``target`` must not be among."""
        new = os.fspath(target) if isinstance(target, str | os.PathLike) else None
        return [*self._origin.locations(new), *filter(None, [self._stored_at])]

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Store the result as a Zarr group, for ``distdeim.load``, zarr or xarray to open."""
        from distdeim.store.output import Output

        usual = self._origin.current_settings()
        options = storage_options or usual.storage_options
        inputs = self._paths(path)
        # A request that equals no other: saving never passes for a finished job.
        request = {"saved": uuid.uuid4().hex}
        output = Output(
            path, self._kind, request, overwrite=overwrite, storage_options=options, inputs=inputs
        )
        with output, Job(Settings(usual.memory, usual.client, progress=usual.progress)) as job:
            job.output = output
            output.commit(self._write(job))

    def _write(self, job: Job) -> dict[str, object]:
        """Write to the job's output whatever is not there yet. Return the attributes to commit."""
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
            if name not in job.written and value is not None:
                job.output.write(name, value, dims)
        return {**attrs, **shared_attrs, "info": self.info, "revision": self._revision}

    @staticmethod
    def _open(path: str | os.PathLike[str], settings: Settings) -> Any:
        """Return a stored result, with no more of it in memory than the settings allow."""
        from distdeim.store.result_format import read_result

        stored = read_result(path, settings.storage_options)
        name = f"'{redact(path)}'"
        kind = {each._kind: each for each in Result.__subclasses__()}.get(stored.kind)
        if kind is None:
            raise InputError(f"{name} holds a {stored.kind!r}, which is no result of this version.")
        settings = Settings(settings.memory, storage_options=settings.storage_options)
        try:
            result = kind._load(stored, Origin.from_stored(stored, settings))
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{name} is damaged: its attributes lack {error}. Compute it again."
            ) from None
        result._warn_of_faults(name, result._origin)
        return result

    @classmethod
    def _load(cls, stored: StoredResult, origin: Origin) -> Self:
        stored.fetch_small_arrays()
        result = cls._from_stored(stored, origin)
        result._stored_at = stored.path
        result._revision = stored.revision
        return result

    @abstractmethod
    def _contents(self) -> tuple[dict[str, NamedArray], Mapping[str, object]]:
        """Return the arrays and attributes to store. An array that is None is left out."""

    @classmethod
    @abstractmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        """The inverse of ``_contents``."""


def read_factor(stored: StoredResult, name: str, origin: Origin) -> Any:
    """Return a stored array: lazily if it is large, unless the input was in memory."""
    if origin.transient or stored.is_sparse(name):
        return stored.read(name)
    array = stored.array(name)
    memory = origin.settings.budget
    fits = vector_fits if array.ndim == 1 else is_small
    return stored.read(name) if fits(array.nbytes, memory) else stored.lazy(name, memory)
