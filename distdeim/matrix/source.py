"""What a reader hands to the algorithms: a matrix, its name and its labels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.aliases import moved_attribute
from distdeim.arrays import Slab
from distdeim.errors import InputError
from distdeim.labels.axes import Axis
from distdeim.labels.places import Places

if not TYPE_CHECKING:
    __getattr__ = partial(moved_attribute, __name__)


class LazyMatrix(ABC):
    """A matrix in storage, read a window at a time.

    Instances travel to workers in every task, so they pickle small and open their file where
    they are read. ``read`` is called from several threads at once.
    """

    shape: tuple[int, int]
    #: The type that ``read`` returns. Integers and booleans are promoted later.
    dtype: np.dtype[Any]
    #: The window that is decoded as a whole. Reads aligned to it waste nothing.
    chunks: tuple[int, int]
    #: The number of stored entries if ``read`` returns sparse arrays, otherwise None.
    nnz: int | None = None
    #: Whether it lies in many files, so that each pass has to open them all.
    scattered = False

    @abstractmethod
    def read(self, rows: slice, cols: slice) -> Slab:
        """Return a window, with NaN for missing values. Both slices have a start and a stop."""

    @abstractmethod
    def check_visible(self) -> None:
        """Raise ``OSError`` unless this process sees the storage."""


class Transposed(LazyMatrix):
    """The plain transpose of a matrix in storage."""

    def __init__(self, inner: LazyMatrix) -> None:
        self._inner = inner
        self.shape, self.chunks = inner.shape[::-1], inner.chunks[::-1]
        self.dtype, self.nnz = inner.dtype, inner.nnz

    def read(self, rows: slice, cols: slice) -> Slab:
        window = self._inner.read(cols, rows).T
        return window if self.nnz is None else window.tocsr()

    def check_visible(self) -> None:
        self._inner.check_visible()


@dataclass(frozen=True)
class Source:
    """An opened input: two-dimensional, numeric and not empty. Missing values are NaN."""

    #: A NumPy array, a canonical SciPy ``csr_array``, a Dask array or a ``LazyMatrix``.
    data: Any
    #: How messages refer to it: ``'A.zarr'`` with its quotes, or ``the array``. No secrets.
    name: str
    #: Returns text that changes when the data does. It may have to read all of it, and takes a
    #: function that computes a Dask array for that.
    fingerprint: Callable[..., str]
    #: The absolute path or URL that it came from, if any.
    path: str | None = None
    #: The array's name within that file, if it has one, or those of stacked variables.
    key: str | tuple[str, ...] | None = None
    row_axis: Axis | None = None
    col_axis: Axis | None = None
    #: Whether it is of a kind that can have labels, so that having none means 0, 1, 2 and so on.
    tabular: bool = False
    #: The name of each side's dimension, if it is one that has a name.
    dims: tuple[str | None, ...] = (None, None)
    #: Tells quickly whether its files have changed since it was opened, if it has any.
    changed: Callable[[], bool] | None = None
    #: Whether those files are all that it reads.
    watched: bool = False
    #: Values outside this are missing, by the input's own attributes.
    valid_range: tuple[float, ...] | None = None
    #: The file that an object was opened from. Reading that again may give another matrix.
    came_from: str | None = None
    #: The name of the variable that it is, if it is one and has a name.
    variable: str | None = None
    #: The units, long name and standard name of its variables and coordinates, by their names.
    attrs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    #: Where its parts lie, if it has several.
    files: tuple[str, ...] = ()
    #: If it is many files, as JSON: their ``count`` and ``order``, and those of a list by name.
    joined: Mapping[str, Any] | None = None

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """The first release pickled it without ``attrs``, whose default is not the class's."""
        vars(self).update({"attrs": {}, **state})

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.data.shape
        return int(rows), int(cols)

    def places(self, side: int) -> Places:
        """Return what is known of the rows (side 0) or of the columns (side 1)."""
        noun, axis = (("row", self.row_axis), ("column", self.col_axis))[side]
        dims = self.dims[side], self.dims[1 - side]
        return Places(noun, self.shape[side], axis, self.tabular, *dims, self.attrs)

    @property
    def locations(self) -> tuple[str, ...]:
        """Where it lies, if that is known. No output may overlap those places."""
        return self.files or tuple(filter(None, [self.path or self.came_from]))

    @property
    def keys(self) -> tuple[str | None, ...]:
        return self.key if isinstance(self.key, tuple) else (self.key,)

    @property
    def range_note(self) -> str:
        """A sentence for messages about gaps, since an attribute may have outlived its data."""
        if self.valid_range is None:
            return ""
        low, high = self.valid_range
        return (
            f" Its attribute valid_range, valid_min or valid_max makes values outside {low:g} to "
            f"{high:g} missing; remove that if it no longer holds."
        )

    def has_changed(self) -> bool:
        return self.changed is not None and self.changed()


def changed_meanwhile(source: Source) -> InputError:
    return InputError(
        f"{source.name} changed while the job read it, so its result would mix two versions. "
        "Run it again once nothing writes to the input."
    )
