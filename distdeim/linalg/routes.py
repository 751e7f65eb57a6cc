"""How a job reads its matrix (in row blocks, in tiles or by products), and with which operator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import starmap
from operator import attrgetter
from typing import TypeVar

from dask.utils import format_bytes

from distdeim.job import Job
from distdeim.linalg.mass import MassOperator
from distdeim.linalg.operator import Operator
from distdeim.linalg.row_blocks import MatrixFreeOperator, RowBlockOperator
from distdeim.linalg.tiles import TiledOperator
from distdeim.options import TransformOptions
from distdeim.preprocessing import Fitted, Transformed, options_needing_whole_rows
from distdeim.preprocessing.weights import is_mass
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Demand, Layout, plan_layout
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.memory import MemoryRefusal
from distdeim.runtime.slabs import MatrixFree
from distdeim.runtime.source import Source
from distdeim.runtime.tiling import Tiling, plan_tiles

T = TypeVar("T")


@dataclass(frozen=True)
class Route:
    """How the passes of a job go over its input."""

    source: Source
    #: Whether the algorithms see the transpose, so that the long side of a wide input is cut.
    transposed: bool
    layout: Layout
    #: How both sides are cut, if whole rows do not fit.
    tiling: Tiling | None = None
    #: Why it takes tiles or a copy, as a sentence for the plan.
    reason: str = ""

    def __str__(self) -> str:
        if isinstance(self.source.data, MatrixFree):
            return "by products with the operator"
        if self.tiling:
            return "in tiles"
        return "in blocks of columns" if self.transposed else "in blocks of rows"

    @property
    def copies_input(self) -> bool:
        """Whether the input is first copied to scratch, because its chunks are too large."""
        return bool(self.tiling.copying if self.tiling else self.layout.rechunk_window)

    def cuts_like(self, other: Route) -> bool:
        """Whether an input that was opened for the other route serves for this one too."""
        if self.tiling and other.tiling:
            pairs = zip(self.tiling.layouts, other.tiling.layouts, strict=True)
            return self.tiling.copying == other.tiling.copying and all(starmap(_cut_alike, pairs))
        same_slabs = self.layout.slab_bytes == other.layout.slab_bytes
        return same_slabs and _cut_alike(self.layout, other.layout)

    def oriented(self, of_rows: T, of_cols: T) -> tuple[T, T]:
        """Turn a pair for the sides of the input into one for the matrix as it is cut, or back."""
        return (of_cols, of_rows) if self.transposed else (of_rows, of_cols)

    def open(self, job: Job) -> OpenedInput:
        if self.tiling:
            return OpenedInput(*self.tiling.open(self.source, self.transposed, job.space))
        return OpenedInput(job.open_input(self.source, self.transposed, self.layout))


def _cut_alike(first: Layout, second: Layout) -> bool:
    sizes = attrgetter("slab_rows", "band_rows", "part_rows", "rechunk_window", "tile_cols")
    return bool(sizes(first) == sizes(second))


def choose_route(
    source: Source, transposed: bool, demand: Demand, engine: Engine, tiled_cols: int = 0
) -> Route:
    """Take blocks of whole rows if they fit the budget, or else tiles, or raise ``MemoryRefusal``.

    ``tiled_cols`` is the most columns that a product with tiles would have. Zero rules tiles out.
    """
    try:
        route = Route(source, transposed, plan_layout(source, transposed, demand, engine))
    except MemoryRefusal as refusal:
        if not tiled_cols or isinstance(source.data, MatrixFree):
            raise
        tiling = plan_tiles(source, transposed, tiled_cols, engine)
        if tiling is None:
            raise
        reason = (
            f"Whole {'columns' if transposed else 'rows'} would need "
            f"{format_bytes(refusal.needed)}, so both sides are cut, which doubles the passes."
        )
        route = Route(source, transposed, tiling.layouts[1 if transposed else 0], tiling, reason)
    if route.copies_input:
        copying = "The input's chunks do not suit the budget, so it is copied to scratch first."
        route = replace(route, reason=f"{route.reason} {copying}".strip())
    return route


def route_with_transforms(
    source: Source,
    transposed: bool,
    demand: Demand,
    engine: Engine,
    tiled_cols: int,
    options: TransformOptions,
    known: Fitted,
) -> Route:
    """Like ``choose_route``, for a matrix that is read through the transforms of these options."""
    if is_mass(known.weights):
        # Each slab of A is read beside a slab of its product with the mass matrix.
        demand = replace(demand, made_cols=demand.made_cols + demand.cols)
    if options_needing_whole_rows(options, known):
        tiled_cols = 0
    return choose_route(source, transposed, demand, engine, tiled_cols)


@dataclass(frozen=True)
class OpenedInput:
    """The input as a route cuts it, before any transform."""

    matrix: Matrix
    #: Its transpose, which is opened too if it is in tiles.
    transpose: Matrix | None = None

    def operator(self, data: Transformed, options: TransformOptions, name: str) -> Operator:
        """Return the operator of this input, given its matrix with the fitted transforms."""
        matrix, removed = data.matrix, data.removed
        if self.transpose is not None:
            transpose = data.transposed_view(self.transpose, options)
            return TiledOperator(matrix, name, removed, transpose)
        if is_mass(data.fitted.weights):
            return MassOperator(matrix, name, removed, data.fitted.weights)
        if matrix.is_matrix_free:
            return MatrixFreeOperator(matrix, name, removed)
        return RowBlockOperator(matrix, name, removed)
