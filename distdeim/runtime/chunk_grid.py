"""The chunks that a box meets, in an array that is stored on a regular grid of chunks."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple


class Overlap(NamedTuple):
    """The part that a chunk and a box have in common."""

    #: The chunk's number along each axis.
    position: tuple[int, ...]
    in_chunk: tuple[slice, ...]
    in_box: tuple[slice, ...]


def overlaps(box: Sequence[slice], chunks: Sequence[int]) -> Iterator[Overlap]:
    """Yield the overlap of a box with each chunk, in C order. Each slice has a start and a stop."""
    for sides in product(*map(_along_axis, box, chunks)):
        yield Overlap(*zip(*sides, strict=True))


def _along_axis(span: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
    for number in range(span.start // size, -(-span.stop // size)):
        first = number * size
        low, high = max(span.start, first), min(span.stop, first + size)
        yield number, slice(low - first, high - first), slice(low - span.start, high - span.start)
