"""Latitudes and longitudes that a file repeats for each time, as WRF does."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from distdeim.arrays import Array
from distdeim.readers.raw_input import Unread
from distdeim.readers.request import Shape
from distdeim.readers.windows import Box

#: Positions are as large as the field itself, so beyond this many values only some times are read.
_MOST_VALUES, _SAMPLED_TIMES = 2**22, 5


def collapsed(
    coordinate: Unread, shape: Shape, read_box: Callable[[Box], Array], times: Collection[str]
) -> Unread:
    """Remove the time from the dimensions of a position that does not change with it.

    Parameters
    ----------
    coordinate : tuple
        The name, the dimensions and the reader of a latitude or a longitude.
    shape : tuple of int
        Its shape.
    read_box : callable
        Reads and decodes a part of it.
    times : collection of str
        The dimensions that are times.

    Returns
    -------
    tuple
        The coordinate without the time, or as it was if it moves or has no time.
    """
    name, dims, _ = coordinate
    along = next((number for number, dim in enumerate(dims) if dim in times), None)
    if along is None or len(dims) < 2 or 0 in shape:
        return coordinate
    count = shape[along]
    steps = [slice(0, count)]
    if math.prod(shape) > _MOST_VALUES:
        sampled = np.unique(np.linspace(0, count - 1, _SAMPLED_TIMES).astype(int)).tolist()
        steps = [slice(step, step + 1) for step in sampled]
    first = None
    for step in steps:
        box = tuple(step if dim == along else slice(0, size) for dim, size in enumerate(shape))
        values = np.moveaxis(read_box(box), along, 0)
        first = values[0].copy() if first is None else first
        if not ((values == first) | ((values != values) & (first != first))).all():
            return coordinate
    return name, dims[:along] + dims[along + 1 :], partial(np.asarray, first)
