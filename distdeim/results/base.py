"""What all results share: ``info``, gaps, display, export and saving."""

from __future__ import annotations

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from distdeim.arrays import Array, Indices, is_dask
from distdeim.display import plots, summary
from distdeim.display.markup import summary_html
from distdeim.display.orientation import orientation_facts
from distdeim.display.tables import Table, write_csv
from distdeim.errors import InputError
from distdeim.files.locations import redact
from distdeim.job import Job, Settings, is_small
from distdeim.labels.axes import Named
from distdeim.matrix.opening import blocks_of, self_contained, vector_fits
from distdeim.results.datasets import to_dataset
from distdeim.results.faults import REVISION, Evidence, warn_of_faults
from distdeim.results.origin import Origin
from distdeim.selection.methods import METHODS
from distdeim.transforms import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from distdeim.store.reading import Stored


class Result(ABC):
    """The base of ``Selection``, ``SVD``, ``CUR`` and ``Network``. Users do not construct these."""

    _kind: ClassVar[str]
    #: The faults that it is free of. The releases that did not pickle this had revision 1 at most.
    _revision = 1

    def __init__(self, origin: Origin, info: dict[str, Any]) -> None:
        self._origin, self._revision = origin, REVISION
        #: The method, solver, parameters, plan, passes, seconds and versions.
        self.info = info
        #: Where its lazy arrays are, if in a stored result.
        self._stored_at: str | None = None

    def __getstate__(self) -> dict[str, Any]:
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

    def plot(self, *, field: Any = None, ax: Any = None) -> Figure:
        """Draw the spectrum, and the selected points on the field or along the axis.

        Behind the points is the first basis vector, or the first selected column and row.
        ``field`` replaces that: a value for each row, or else for each column, flat or gridded.
        One with labels is matched by them.

        ``ax`` takes a Matplotlib ``Axes`` for each panel, with None for any to leave out. A single
        one gets the rows, or the spectrum if nothing is selected and no field is given.
        """
        places = [self._origin.places(side) for side in range(2)]
        layers, missing = self._layers(field), self._origin.missing
        spectrum, storage = self._spectrum(), self._origin.settings.storage_options
        return plots.plot(layers, places, missing, spectrum, field, self._explained(), ax, storage)

    def to_frame(self) -> Any:
        """Return a DataFrame of the picks in pivot order, with their labels.

        A selection has the column ``index``, and a CUR ``row`` and ``col``, with labels under
        ``row_<name>`` and ``col_<name>``. An SVD has ``mode`` and ``s``.
        """
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_xarray(self) -> Any:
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
        origin, method = self._origin, METHODS.get(self.info.get("method", ""))
        lines = summary.input_facts(
            origin.address, origin.row_axis, origin.col_axis, origin.missing
        )
        lines |= self._orientation()
        lines |= summary.job_facts(
            self.info, self._accuracy(), bool(method and method.width == "b")
        )
        return {name: text for name, text in lines.items() if text}

    def _orientation(self) -> dict[str, str]:
        origin = self._origin
        sides = origin.places(0), origin.places(1)
        return orientation_facts(*sides, origin.address.get("row_dims"), self.info)

    def _explained(self) -> Array | None:
        """Return each mode's share of the variance, if that is known without reading anything."""
        return None

    def _accuracy(self) -> dict[str, str]:
        return {}

    def _spectrum(self) -> tuple[Array, int] | None:
        """Return the singular values that were found, if any, and how many are kept."""
        return None

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def _layers(self, field: Any) -> list[plots.Layer]:
        """Return what to draw of the rows, and perhaps of the columns."""

    def _paths(self, target: Any = None) -> list[str]:
        """Return the places that the result reads from, which a ``target`` must not be among."""
        new = os.fspath(target) if isinstance(target, str | os.PathLike) else None
        return [*self._origin.locations(new), *filter(None, [self._stored_at])]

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
        inputs = self._paths(path)
        # A request that equals no other: saving never passes for a finished job.
        request = {"saved": uuid.uuid4().hex}
        output = Output(
            path, self._kind, request, overwrite=overwrite, storage_options=options, inputs=inputs
        )
        with output, Job(Settings(usual.memory, usual.client, progress=usual.progress)) as job:
            job.output = output
            output.commit(self._write(job))

    def _write(self, job: Job) -> dict[str, Any]:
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
            if name not in job.written:
                job.output.write(name, value, dims)
        return {**attrs, **shared_attrs, "info": self.info, "revision": self._revision}

    @staticmethod
    def _open(path: str | os.PathLike[str], settings: Settings) -> Any:
        """Return a stored result, with no more of it in memory than the settings allow."""
        from distdeim.store.reading import read_result

        stored, name = read_result(path, settings.storage_options), f"'{redact(path)}'"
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
    def _load(cls, stored: Stored, origin: Origin) -> Self:
        result = cls._from_stored(stored, origin)
        result._stored_at, result._revision = stored.path, stored.revision
        return result

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        """Return the arrays and attributes to store."""

    @classmethod
    @abstractmethod
    def _from_stored(cls, stored: Stored, origin: Origin) -> Self:
        """The inverse of ``_contents``."""


def read_factor(stored: Stored, name: str, origin: Origin) -> Any:
    """Return a stored array: lazily if it is large, unless the input was not."""
    if origin.transient or stored.is_sparse(name):
        return stored.read(name)
    array, memory = stored.array(name), origin.settings.budget
    fits = vector_fits if array.ndim == 1 else is_small
    return stored.read(name) if fits(array.nbytes, memory) else stored.lazy(name, memory)
