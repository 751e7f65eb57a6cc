"""The named types of the public signatures, for editors and type checkers.

Use them to annotate your own code. For example, a variable that holds the name of a method needs
the type :data:`Method`, because a type checker cannot tell whether a plain ``str`` is a valid name.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, SupportsIndex, TypeAlias, TypeVar

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray
    from distributed import Client
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray
    from scipy.sparse import sparray
    from xarray import DataArray, Dataset

    NumpyArray: TypeAlias = NDArray[Any]
else:
    # ``distdeim --help`` imports this module, so it imports no other library when it runs. These
    # stand-ins let ``typing.get_type_hints`` resolve the names below all the same.
    ArrayLike = Axes = Client = DaskArray = DataArray = Dataset = NumpyArray = sparray = Any

__all__ = [
    "AnyOf",
    "AxesLike",
    "BlockSize",
    "Center",
    "ClientLike",
    "Coefficients",
    "CurFactor",
    "CurMethod",
    "Dims",
    "Factor",
    "Field",
    "Gaps",
    "Join",
    "Key",
    "Keywords",
    "Label",
    "MatrixLike",
    "MemorySize",
    "Method",
    "Norm",
    "PathOrUrl",
    "PlaceMethod",
    "Quota",
    "RowList",
    "RowValues",
    "Scale",
    "SnapshotsLike",
    "Solver",
    "WeightsLike",
]

#: The methods of ``select``, which are DEIM and its six variants.
Method = Literal[
    "deim", "qdeim", "maxvol", "block-qr", "block-maxvol", "adaptive-qr", "adaptive-maxvol"
]
#: The methods of ``cur``.
CurMethod = Literal[Method, "pivoted-qr"]
#: The methods of ``place``.
PlaceMethod = Literal["greedy", Method]
#: The SVD solvers.
Solver = Literal["auto", "dask-ml", "streaming", "exact", "incremental"]
#: The values of the option ``center``.
Center = Literal["columns", "rows", "months"]
#: The values of the option ``scale``.
Scale = Literal["variables", "rows", "columns"]
#: The values of the option ``gaps``.
Gaps = Literal["fill"]
#: The values of the option ``join``.
Join = Literal["runs", "rows"]
#: The spectral norm or the Frobenius norm.
Norm = Literal[2, "fro"]
#: The number of columns in a block.
BlockSize: TypeAlias = int | Literal["auto"]


class _HasShape(Protocol):
    """An array, a table or an operator of any library, whether or not that library has types."""

    @property
    def shape(self) -> object: ...


class _HasKeys(Protocol):
    """A container of named arrays. A Zarr group is one, although it is not a ``Mapping``."""

    def keys(self) -> Iterable[object]: ...


class _HasToNumpy(Protocol):
    """A vector array of pyMOR."""

    def to_numpy(self) -> object: ...


class _HasAssemble(Protocol):
    """An operator of pyMOR."""

    def assemble(self) -> object: ...


#: A local path as a ``str`` or a ``pathlib.Path``, or a URL that fsspec can open.
PathOrUrl: TypeAlias = str | os.PathLike[str]
#: A matrix: a path, URL or glob pattern, or a list of paths; an array, table or operator of NumPy,
#: SciPy, Dask, Zarr, h5py, xarray, pandas, AnnData or pyMOR; a group or mapping that holds such
#: arrays; or nested lists. See :doc:`/reference/inputs`.
MatrixLike: TypeAlias = (
    PathOrUrl | ArrayLike | _HasShape | _HasKeys | _HasToNumpy | _HasAssemble | Sequence[object]
)
#: A :data:`MatrixLike` whose columns are snapshots, or an iterator that yields the snapshots.
SnapshotsLike: TypeAlias = MatrixLike | Iterator[object]
#: A value for each row: an array, a table, a ``dict`` by label, a file of one of these, or the name
#: of a coordinate. See :doc:`/reference/labels`.
RowValues: TypeAlias = MatrixLike
#: Some of the rows, or of the columns: one index or label, an iterable or a table of them, a mask,
#: or a file of one of these.
RowList: TypeAlias = RowValues | Iterable[object] | date | timedelta
#: The inner product: ``"coslat"``, ``"volume"``, the cell sizes as :data:`RowValues`, or a sparse
#: mass matrix.
WeightsLike: TypeAlias = Literal["coslat", "volume"] | RowValues
#: The pair ``(regions, limit)``. The regions are :data:`RowValues`. The limit is one ``int``
#: for all regions, or a mapping from some regions to their limits.
Quota: TypeAlias = tuple[RowValues, SupportsIndex | _HasKeys] | list[Any]
#: The name of an array within a file or group, or a sequence of such names.
Key: TypeAlias = str | Sequence[str]
#: The name or number of a dimension, or a sequence of them.
Dims: TypeAlias = str | int | Sequence[str | int]
#: Settings by name, which are passed on to a reader or a file system.
Keywords: TypeAlias = Mapping[str, object]
#: A number of bytes, or text such as ``"2GiB"``.
MemorySize: TypeAlias = int | str
#: A ``distributed.Client``, or the address of a scheduler.
ClientLike: TypeAlias = Client | str
#: One Matplotlib ``Axes``, or a sequence or array of them in which some may be None.
AxesLike: TypeAlias = Axes | Sequence[Axes | Sequence[Axes | None] | None] | ArrayLike

_Kinds = TypeVar("_Kinds")


class AnyOf(Any, Generic[_Kinds]):  # type: ignore[misc]
    """An array whose class depends on the size and the labels of the input.

    A type checker cannot know which of the classes a call returns, and with a plain union it would
    reject correct code such as ``modes.U.compute()``. It lets an ``AnyOf`` be used as any of them.
    No object is an instance of this class.
    """

    shape: tuple[int, ...]
    ndim: int


#: A NumPy array, or a Dask array if it is large and the input was not in memory.
Factor: TypeAlias = AnyOf[NumpyArray | DaskArray]
#: C or R of a CUR factorization: a :data:`Factor`, or a SciPy sparse array.
CurFactor: TypeAlias = AnyOf[NumpyArray | DaskArray | sparray]
#: The coefficients of snapshots: a :data:`Factor`, or an ``xarray.DataArray`` if they have labels.
Coefficients: TypeAlias = AnyOf[NumpyArray | DaskArray | DataArray]
#: Reconstructed snapshots: a :data:`Factor`, or with labels an ``xarray.DataArray``, or an
#: ``xarray.Dataset`` if there are several variables.
Field: TypeAlias = AnyOf[NumpyArray | DaskArray | DataArray | Dataset]
#: The label of a row or a column: a name, a number or a date, or a tuple of these if there are
#: several coordinates. A date in a calendar that NumPy lacks is text.
Label: TypeAlias = Any
