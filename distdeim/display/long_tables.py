"""Fields as one long CSV table, with a line for each place and time, made in pieces."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array
from distdeim.display.tables import Table, csv_text

if TYPE_CHECKING:
    import xarray

#: About what a cell takes while it is a Python string, and then part of a line.
_CELL_BYTES = 200
#: Larger pieces would be no faster.
_MOST_LINES, _MOST_BLOCK_BYTES = 2**14, 2**26


def long_csv(dataset: xarray.Dataset, memory: int) -> Iterator[str]:
    """Yield the text of ``dataset.to_dataframe()`` as CSV, without ever holding all of it.

    Parameters
    ----------
    dataset : xarray.Dataset
        The fields, which may be lazy. No dimension may have a MultiIndex.
    memory : int
        The budget in bytes. The values at hand and their text each take an eighth of it.

    Yields
    ------
    str
        Some whole lines. The first piece begins with the header.
    """
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    numbered = {dim: np.arange(size) for dim, size in sizes.items() if dim not in dataset.coords}
    names = [*sizes, *(str(name) for name in dataset.variables if name not in sizes)]
    dataset = dataset.assign_coords(numbered)
    times = {name: dataset[name].values for name in names if dataset[name].dtype.kind in "mM"}
    line_bytes = sum(each.dtype.itemsize for each in dataset.data_vars.values())
    block_lines = max(1, min(memory // 8, _MOST_BLOCK_BYTES) // line_bytes)
    lines = max(1, min(memory // 8 // (_CELL_BYTES * len(names)), _MOST_LINES))
    header = True
    for box in _boxes(sizes, block_lines):
        block = dataset.isel(box).compute()
        shape = {dim: block.sizes[dim] for dim in sizes}
        spread = {name: _broadcast(block[name], shape) for name in names}
        for start in range(0, math.prod(shape.values()), lines):
            piece: Table = {name: x.flat[start : start + lines] for name, x in spread.items()}
            yield csv_text(piece, header=header, whole=times)
            header = False


def _broadcast(variable: xarray.DataArray, shape: Mapping[str, int]) -> Array:
    """Return a view of a variable that has all dimensions, in their order."""
    values = variable.transpose(*shape, missing_dims="ignore").values
    lengths = [size if dim in variable.dims else 1 for dim, size in shape.items()]
    return np.broadcast_to(values.reshape(lengths), tuple(shape.values()))


def _boxes(sizes: Mapping[str, int], most: int) -> Iterator[dict[str, slice]]:
    """Yield boxes of at most so many entries, which cover an array in C order."""
    first, *others = sizes
    inner = math.prod(sizes[dim] for dim in others)
    step = max(1, most // inner)
    for start in range(0, sizes[first], step):
        outer = {first: slice(start, start + step)}
        if inner <= most:
            yield outer
        else:
            yield from (outer | box for box in _boxes({dim: sizes[dim] for dim in others}, most))
