"""What the caller asked for, and the choice of one array among several."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypeVar

from distdeim.errors import InputError, abbreviated
from distdeim.options import ReadOptions

Shape: TypeAlias = tuple[int, ...]
T = TypeVar("T")
#: What an argument holds: a number for each row, a name for each, a list of some, or readings.
Use: TypeAlias = Literal["numbers", "names", "list", "readings"]

FORMATS = "a Zarr, NumPy, HDF5, NetCDF, MATLAB, Matrix Market, Parquet, CSV or TSV input"
_LISTED = 20


class UnknownKeyError(InputError):
    """A container lacks the array that was asked for."""


class ChoiceError(InputError):
    """No key says which array of a container is meant, and it has no one plausible matrix."""

    def __init__(self, message: str, shapes: Mapping[str, Shape] | None = None) -> None:
        super().__init__(message)
        #: Those of its numeric arrays, by key.
        self.shapes = dict(shapes or {})


class SeveralArraysError(ChoiceError):
    """A container holds several plausible arrays."""

    @property
    def names(self) -> list[str]:
        """The keys among which to choose."""
        return sorted(_plausible(self.shapes) or _vectors(self.shapes))


@dataclass(frozen=True)
class Expected:
    """What is known beforehand of an argument that has a value for each row of a matrix."""

    #: Whether a cell of a text table is the heading of a column of labels.
    is_heading: Callable[[str], bool]
    #: The labels of the rows, as far as they are text.
    labels: frozenset[str]
    #: How many values it holds, if it goes by position.
    size: int
    use: Use

    @property
    def listing(self) -> bool:
        return self.use == "list"


@dataclass(frozen=True)
class Request(ReadOptions):
    """The arguments of ``open_source``."""

    key: str | None = None
    spill: str | None = None
    #: In place of ``key``, the variables to stack.
    keys: tuple[str, ...] = ()
    #: Whether the file is one of many. It may then hold a vector, and only some of the keys.
    joined: bool = False
    #: If it is no matrix but an argument with a value for each row. It may then be a vector, and
    #: hold text. A table is read as a DataFrame, with all of its columns.
    expected: Expected | None = None

    @property
    def takes_vectors(self) -> bool:
        return self.joined or self.expected is not None

    @classmethod
    def of(cls, options: ReadOptions, spill: str | None = None) -> Request:
        """Several names in ``key`` become its ``keys``."""
        given = dict(vars(options))
        if isinstance(options.key, tuple):
            given |= {"key": None, "keys": options.key}
        return cls(**given, spill=spill)

    def each(self, read: Callable[[Request], T]) -> dict[str, T]:
        """Return, by key, what ``read`` makes of the request for each variable."""
        if not self.keys:
            return {"": read(self)}
        found, lacking = {}, []
        for key in self.keys:
            try:
                found[key] = read(replace(self, key=key, keys=()))
            except UnknownKeyError as error:
                lacking.append(error)
        if lacking and not (found and self.joined):
            raise lacking[0]
        return found

    def refuse_key(self, name: str) -> None:
        if self.key is not None:
            raise (UnknownKeyError if self.expected else InputError)(
                f"key={abbreviated(self.key)} was given, but {name} is a single array. "
                "Leave key out."
            )

    def refuse_csv(self, name: str) -> None:
        if self.csv:
            raise InputError(
                f"csv options were given, but {name} is not a CSV or TSV file. Leave them out."
            )

    def choose(
        self,
        name: str,
        shapes: Mapping[str, Shape],
        usual: str | None = None,
        positions: Collection[str] = (),
    ) -> str:
        """Return the key to read, among a container's numeric arrays.

        ``usual`` is where the format keeps its main matrix. Arrays of ``positions``, such as
        latitudes, are taken only if there is nothing else.
        """
        if self.key is not None:
            if self.key in shapes:
                return self.key
            choices = _listing(_plausible(shapes) or shapes)
            remedy = f"Choose from {choices}." if choices else "It holds none at all."
            raise UnknownKeyError(
                f"{name} has no numeric array with key={abbreviated(self.key)}. {remedy}"
            )
        if usual is not None and usual in shapes:
            return usual
        others = {key: shape for key, shape in shapes.items() if key not in positions}
        plausible = _plausible(others) or _plausible(shapes)
        if self.takes_vectors and not plausible:
            vectors = (
                {x: shape for x, shape in some.items() if shape > (1,)} for some in (others, shapes)
            )
            plausible = next(filter(None, vectors), {})
        if len(plausible) == 1:
            return next(iter(plausible))
        if plausible:
            raise SeveralArraysError(
                f"{name} holds several matrices: {_listing(plausible)}. Choose one with key.",
                shapes,
            )
        found = f", only {_listing(shapes)}" if shapes else ""
        raise ChoiceError(
            f"{name} holds no numeric matrix{found}. Pass a two-dimensional array.", shapes
        )


def shape_text(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "a scalar"


def _plausible(shapes: Mapping[str, Shape]) -> dict[str, Shape]:
    """Return the matrices. Single rows and columns count only if there is nothing else."""
    filled = {key: shape for key, shape in shapes.items() if len(shape) > 1 and 0 not in shape}
    return {key: shape for key, shape in filled.items() if is_proper(shape)} or filled


def _vectors(shapes: Mapping[str, Shape]) -> dict[str, Shape]:
    return {key: shape for key, shape in shapes.items() if shape > (1,)}


def is_proper(shape: Shape) -> bool:
    return len(shape) > 1 and 0 not in shape and sorted(shape)[-2] > 1


def _listing(shapes: Mapping[str, Shape]) -> str:
    items = [f"{key!r} ({shape_text(shapes[key])})" for key in sorted(shapes)[:_LISTED]]
    if len(shapes) > _LISTED:
        items.append(f"and {len(shapes) - _LISTED} more")
    return ", ".join(items)
