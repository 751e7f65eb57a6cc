"""The range finder of the incremental solver: one pass, whose runs merge up a binary tree.

The tree follows from the matrix's shape alone. Threads work through its runs from left to right,
and a cluster takes a subtree at a time. A finished subtree waits on a stack for its right
neighbour, and that stack is the checkpoint.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from distdeim.linalg.incremental import Columns, Merger, PartialSvd
from distdeim.preprocessing.batches import Mask
from distdeim.runtime.batches import BatchedMatrix, BatchReader, BatchWork
from distdeim.runtime.engine import Counts
from distdeim.runtime.locations import REQUESTS_AT_ONCE
from distdeim.runtime.progress import Tick, unwatched
from distdeim.runtime.source import ColumnRange, ColumnStream, Transposed
from distdeim.runtime.tall import Tall, TallFile, window
from distdeim.runtime.tasks import Merge
from distdeim.runtime.workspace import Workspace
from distdeim.store.checkpoints import Checkpoints

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix

_STAGE = "SVD: pass 1 of 1"
#: A subtree on a cluster has this many runs for each that can run at once. Few workers then idle.
_RUNS_PER_TASK = 4
#: The size of a chunk of stored modes.
_CHUNK_BYTES = 2**22


def find_modes(
    matrix: BatchedMatrix,
    merger: Merger,
    space: Workspace,
    checkpoints: Checkpoints,
    mask: Mask | None = None,
) -> PartialSvd:
    """Return the partial SVD of all columns. ``mask`` is one that they must agree with."""
    engine, matrix = space.engine, matrix.within(space)
    if isinstance(matrix.data, ColumnStream):
        with space.progress.stage(_STAGE, 1), BatchReader(matrix, 0, engine.counts) as reader:
            engine.counts.passes += 1
            return merger.decompose(reader, slice(0, sys.maxsize), mask)
    runs, cols = matrix.layout.runs, matrix.data.shape[1]
    edges = matrix.layout.run_edges(cols)
    with (
        space.progress.stage(_STAGE, runs if engine.remote else cols) as tick,
        BatchReader(matrix, cols, engine.counts, unwatched if engine.remote else tick) as reader,
    ):
        stack = _recall_stack(checkpoints, edges)
        done = edges.index(stack[-1].stop) if stack else 0
        tick(done if engine.remote else edges[done])
        while done < runs:
            if engine.remote:
                count = _subtree_runs(matrix, space, done)
                own_edges = edges[done : done + count + 1]
                svd = _on_workers(matrix, merger, mask, space, own_edges, tick)
            else:
                count, svd = 1, merger.decompose(reader, slice(*edges[done : done + 2]), mask)
            done += count
            while not done & count:  # This subtree is the right half of a larger one.
                svd = merger.merge(reader, _writable(reader, stack.pop()), svd)
                count *= 2
            _remember(checkpoints, count, svd, reader.space.free_bytes)
            # Only a single run waits in memory, so that memory does not grow with the columns.
            if done < runs and (count > 1 or not matrix.layout.keeps_run):
                svd = _in_file(reader, svd)
            stack.append(svd)
            del svd
        return _writable(reader, stack.pop())


def _subtree_runs(matrix: BatchedMatrix, space: Workspace, done: int) -> int:
    """Return the number of runs in the next subtree that a cluster takes."""
    at_once = space.engine.workers * space.engine.threads // matrix.layout.threads
    wanted = 1 << (_RUNS_PER_TASK * at_once - 1).bit_length()
    return min(wanted, done & -done or matrix.layout.runs)


def _with_left(reader: BatchReader, svd: PartialSvd, target: Tall) -> PartialSvd:
    if len(svd.values):
        reader.copy(svd.left, slice(0, len(svd.values)), target)
    return replace(svd, left=target)


def _in_file(reader: BatchReader, svd: PartialSvd) -> PartialSvd:
    if not isinstance(svd.left, np.ndarray):
        return svd
    return _with_left(reader, svd, TallFile(svd.left.shape, svd.left.dtype, reader.space))


def _writable(reader: BatchReader, svd: PartialSvd) -> PartialSvd:
    """Return it with a B of this process. A checkpoint or a worker's result is read-only."""
    left = svd.left
    if isinstance(left, TallFile) or (isinstance(left, np.ndarray) and left.flags.writeable):
        return svd
    return _with_left(reader, svd, reader.space.new((left.shape[0], left.shape[1]), left.dtype))


def _chunk_rows(block_rows: int, cols: int) -> int:
    return block_rows * max(1, _CHUNK_BYTES // (8 * block_rows * cols))


def _bands(svd: PartialSvd, height: int) -> list[slice]:
    rows = svd.left.shape[0]
    return [slice(top, min(top + height, rows)) for top in range(0, rows, height)]


@dataclass(frozen=True)
class _Shelf:
    """Scratch with a slot for each node of a subtree, if its modes do not fit on the workers."""

    array: ZarrMatrix
    edges: Sequence[int]

    def holding(self, svd: PartialSvd) -> PartialSvd:
        """Write B to the node's own slot, so that a task which runs twice spoils nothing."""
        (height, width), kept = self.array.chunks, len(svd.values)
        first = width * (self.edges.index(svd.first) + self.edges.index(svd.stop) - 1)
        for rows in _bands(svd, height):
            chunk = np.zeros((rows.stop - rows.start, width), self.array.dtype, "F")
            svd.fill(rows, chunk[:, :kept])
            self.array.write(rows.start, first, chunk)
        return replace(svd, left=ColumnRange(self.array, first, width))


def _on_workers(
    matrix: BatchedMatrix,
    merger: Merger,
    mask: Mask | None,
    space: Workspace,
    edges: Sequence[int],
    tick: Tick,
) -> PartialSvd:
    shelf, size = None, merger.truncation.size
    if not matrix.layout.keeps_run:
        shape = matrix.rows, size * (2 * len(edges) - 3)
        chunks = _chunk_rows(matrix.layout.block_rows, size), size
        shelf = _Shelf(space.new_scratch(shape, chunks, matrix.dtype), edges)
    run: BatchWork[PartialSvd] = partial(_decompose_run, merger, mask, shelf)
    # A merge reads none of the input, so it need not carry the input's description.
    unread = replace(matrix, data=np.empty((matrix.rows, 0)), order=None)
    merge: Merge[PartialSvd] = partial(_merge_runs, unread, merger, shelf)
    return matrix.on_workers(space, run, merge, edges, tick)


def _decompose_run(
    merger: Merger, mask: Mask | None, shelf: _Shelf | None, reader: BatchReader, cols: slice
) -> PartialSvd:
    return _for_sending(merger.decompose(reader, cols, mask), shelf)


def _merge_runs(
    matrix: BatchedMatrix, merger: Merger, shelf: _Shelf | None, pair: list[PartialSvd]
) -> PartialSvd:
    with BatchReader(matrix, 0, Counts()) as reader:
        return _for_sending(merger.merge(reader, pair[0], pair[1], in_place=False), shelf)


def _for_sending(svd: PartialSvd, shelf: _Shelf | None) -> PartialSvd:
    svd = replace(svd, additions=PartialSvd.additions_of(svd.columns()))
    if shelf:
        return shelf.holding(svd)
    rows, cols = slice(0, svd.left.shape[0]), slice(0, len(svd.values))
    return replace(svd, left=window(svd.left, rows, cols))


def _remember(checkpoints: Checkpoints, runs: int, svd: PartialSvd, free_bytes: int) -> None:
    """Checkpoint a subtree. It replaces the last one of its size, which has been merged since."""
    if checkpoints.output is None or svd.mask is None or not len(svd.values):
        return
    name, cols = f"runs-{runs}", len(svd.values)
    height = _chunk_rows(1, cols)
    # Checkpoints are in C order, so the transpose of B is written without reordering.
    stored = checkpoints.new_matrix(name, (cols, svd.left.shape[0]), (cols, height), svd.left.dtype)
    assert stored is not None
    stored.durable = True
    # zarr overlaps the requests of one write. It holds each chunk as given, reordered and encoded.
    room = free_bytes // (3 * height * cols * stored.dtype.itemsize)
    at_once = max(1, min(room, REQUESTS_AT_ONCE)) if stored.distant else 1
    for rows in _bands(svd, at_once * height):
        stored.write(0, rows.start, window(svd.left, rows, slice(0, cols)).T)
    arrays: dict[str, ArrayLike] = {
        "span": (svd.first, svd.stop),
        "values": svd.values,
        "dropped": svd.dropped,
    }
    arrays |= {"masked": svd.mask.rows, "masked_in": svd.mask.col, "merges": svd.merges}
    means = {} if svd.row_means is None else {"row_means": svd.row_means}
    checkpoints.remember(name, {**arrays, **means, **svd.columns()._asdict()})


def _recall_stack(checkpoints: Checkpoints, edges: list[int]) -> list[PartialSvd]:
    """Return the finished subtrees that follow each other from the first column on."""
    stack: list[PartialSvd] = []
    done, runs = 0, len(edges) - 1
    while runs and done < len(edges) - 1:
        saved = checkpoints.recall(f"runs-{runs}")
        span = edges[done], edges[done + runs]
        follows = saved is not None and tuple(saved["span"]) == span
        if saved and follows and (stored := checkpoints.recall_matrix(f"runs-{runs}")):
            columns = Columns(*(saved[name] for name in Columns._fields))
            single, double = saved["merges"].tolist()
            svd = PartialSvd(
                *span,
                Transposed(stored),
                saved["values"],
                float(saved["dropped"]),
                int(columns.right[:, -1].real.sum()),
                Mask(saved["masked"], int(saved["masked_in"])),
                saved.get("row_means"),
                PartialSvd.additions_of(columns),
                (single, double),
            )
            stack.append(svd)
            done += runs
        runs //= 2
    return stack
