"""Turn a source into a chunked matrix, and a chunked matrix into a Dask array."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from distdeim.arrays import Array, Slab, is_dask
from distdeim.engine.base import Engine, Graph
from distdeim.errors import one_at_a_time
from distdeim.matrix.chunked import Matrix, Rows, Workspace
from distdeim.matrix.layout import Layout, chunk_shape, in_memory, stored_entries
from distdeim.matrix.source import LazyMatrix, Source, Transposed
from distdeim.slabs import Implicit, precision

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix

_FROM_SCRATCH = "distdeim-scratch-"
Confirm = Callable[[], None] | None


def _transpose(data: Any) -> Any:
    if isinstance(data, LazyMatrix):
        return Transposed(data)
    if stored_entries(data) is None or isinstance(data, Implicit):
        return data.T
    if is_dask(data):
        import dask.array as da

        return da.blockwise(_transpose, "ji", data, "ij", meta=data._meta)
    return data.T.tocsr()


def load_if_cheap(source: Source, engine: Engine) -> Source:
    """Read a matrix into memory if it takes a small share, so that its passes are free.

    That pays if it is sparse, or lies in files so small that a pass would hold much of it anyway.
    """
    data = source.data
    if not isinstance(data, LazyMatrix) or engine.remote:
        return source
    if data.nnz is not None:
        nbytes = (data.nnz + sum(data.shape)) * (data.dtype.itemsize + 8)
    elif data.scattered and 8 * data.chunks[0] >= data.shape[0]:
        nbytes = data.shape[0] * data.shape[1] * data.dtype.itemsize
    else:
        return source
    if nbytes > engine.memory // 8:
        return source
    return replace(source, data=data.read(slice(0, data.shape[0]), slice(0, data.shape[1])))


def should_transpose(source: Source) -> bool:
    """Cut along the long side, unless sparse storage can only be read along the other."""
    rows, cols = source.shape
    if stored_entries(source.data) is not None:
        chunk_rows, chunk_cols = chunk_shape(source.data)
        if (chunk_rows == rows) != (chunk_cols == cols) and not in_memory(source.data):
            return chunk_rows == rows
    return cols > rows


def open_matrix(
    source: Source, transposed: bool, cols: int, layout: Layout, space: Workspace
) -> Matrix:
    """Return the first ``cols`` columns of the source, or of its transpose, cut as planned."""
    engine = space.engine
    with one_at_a_time:
        data = _transpose(source.data) if transposed else source.data
    total, resident = data.shape[0], in_memory(data)
    sparse = stored_entries(data) is not None
    if isinstance(data, LazyMatrix):
        engine.require_visible(data.check_visible, source.name)
    if window := layout.rechunk_window:
        copy = rechunked(data, cols, window, (layout.band_rows, window[1]), space)
        rows = Rows(copy, band_rows=layout.band_rows)
    elif is_dask(data):
        parts = _regroup(data, layout.part_rows, cols, cols)
        rows = Rows(*_block_keys(parts, engine), layout.band_rows)
    elif resident and engine.remote:
        lows = range(0, total, layout.part_rows)
        rows = Rows([engine.place(data[low : low + layout.part_rows, :cols]) for low in lows])
    else:
        rows = Rows(data, band_rows=layout.band_rows)
    rows, shape, local = (
        replace(rows, is_source=True, tile_cols=0 if sparse else layout.tile_cols),
        (total, cols),
        resident and not engine.remote,
    )
    return Matrix(space, layout, rows, shape, precision(data.dtype), sparse, local, unchecked=True)


def open_beside(matrix: Matrix, array: Any, name: str) -> Matrix:
    """Cut an array in memory like a matrix of as many rows. Reading it counts as no pass."""
    source, layout = Source(array, name, str), replace(matrix.layout, rechunk_window=None)
    opened = open_matrix(source, False, array.shape[1], layout, matrix.space)
    return replace(opened, rows=replace(opened.rows, is_source=False), unchecked=False)


def _regroup(array: Any, rows: int, cols: int, total_cols: int) -> Any:
    """Return the leading columns of a Dask array in regular blocks."""
    if stored_entries(array) is None:
        with one_at_a_time:
            return array[:, :total_cols].rechunk((rows, cols), method="tasks")
    # Dask cannot join SciPy's sparse arrays itself.
    import dask.array as da

    name, keys = f"join-{uuid.uuid4().hex}", array.__dask_keys__()
    edges = np.cumsum((0, *array.chunks[0]))
    chunks = da.core.normalize_chunks((rows, total_cols), (array.shape[0], total_cols))
    graph: Graph = {}
    for part, low in enumerate(range(0, array.shape[0], rows)):
        first = int(np.searchsorted(edges, low, side="right")) - 1
        blocks = [key for row in keys[first : np.searchsorted(edges, low + rows)] for key in row]
        start = int(low - edges[first])
        window = np.s_[start : start + rows, :total_cols]
        key = (name, part, 0)
        graph[key] = Task(key, _join_sparse, window, len(keys[0]), *map(TaskRef, blocks))
    layers = HighLevelGraph.from_collections(name, graph, [array])
    return da.Array(layers, name, chunks, meta=array._meta)


def _join_sparse(window: Any, across: int, *blocks: Any) -> Any:
    import scipy.sparse

    grid = [list(blocks[i : i + across]) for i in range(0, len(blocks), across)]
    return scipy.sparse.block_array(grid, format="csr")[window]


def _block_keys(array: Any, engine: Engine) -> tuple[list[Any], dict[Any, Any]]:
    """Return a reference to each block of a Dask array, row by row, and their graph."""
    return [TaskRef(key) for row in array.__dask_keys__() for key in row], engine.graph_of(array)


def rechunked(
    data: Any, cols: int, window: tuple[int, int], chunks: tuple[int, int], space: Workspace
) -> ZarrMatrix:
    """Copy the leading columns to scratch, a window at a time, in chunks that divide it."""
    (height, width), total = window, data.shape[0]
    target = space.new_scratch((total, cols), chunks, precision(data.dtype))
    windows = [
        (slice(row, min(row + height, total)), slice(col, min(col + width, cols)))
        for row in range(0, total, height)
        for col in range(0, cols, width)
    ]
    holders, graph = [data] * len(windows), None
    if is_dask(data):
        holders, graph = _block_keys(_regroup(data, height, width, cols), space.engine)
    calls = [(target, window, holder) for window, holder in zip(windows, holders, strict=True)]
    with space.progress.stage("Rechunking into scratch", len(calls)) as tick:
        space.engine.map_reduce(_copy_window, calls, len, name="rechunk", inputs=graph, tick=tick)
    return target


def _copy_window(target: ZarrMatrix, window: tuple[slice, slice], holder: Any) -> None:
    values = holder.read(*window) if isinstance(holder, LazyMatrix) else holder
    target.write(window[0].start, window[1].start, values)


def lazy_array(data: LazyMatrix, memory: int, confirm: Confirm = None) -> Any:
    """Return a Dask array that reads from dense storage, and keeps scratch alive meanwhile.

    Its blocks are small enough for a later job with this budget. ``confirm`` is called after each
    is read, to raise if the storage has since been given to other values.
    """
    long = int(data.shape[0] < data.shape[1])
    line_bytes, most = data.shape[1 - long] * data.dtype.itemsize, min(32 * 2**20, memory // 16)
    length = data.chunks[long] * max(1, most // (data.chunks[long] * line_bytes))
    if getattr(data, "mapped", False):  # Reading part of such a chunk costs only that part.
        length = min(length, max(1, most // line_bytes))
    return _in_blocks(data, data.shape, (-1, length) if long else (length, -1), confirm)


def vector_fits(nbytes: int, memory: int) -> bool:
    """Whether means or the like stay in memory. Collecting and storing them takes a few copies."""
    return nbytes <= max(memory // 16, 2**20)


def lazy_vector(data: Any, length: int, confirm: Confirm = None) -> Any:
    """Return a stored vector, or the only column of a matrix, as a Dask array in such blocks."""
    return _in_blocks(data, data.shape[:1], (length,), confirm)


def _in_blocks(data: Any, shape: tuple[int, ...], block: tuple[int, ...], confirm: Confirm) -> Any:
    import dask.array as da

    name = (_FROM_SCRATCH if getattr(data, "on_copy", None) else "read-") + uuid.uuid4().hex
    chunks = da.core.normalize_chunks(block, shape)
    keys = ((name, *place) for place in np.ndindex(*map(len, chunks)))
    windows = zip(keys, da.core.slices_from_chunks(chunks), strict=True)
    graph = {key: Task(key, _read_copy, data, window, confirm) for key, window in windows}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), data.dtype))


def blocks_of(vector: Any) -> Iterator[Array]:
    """Yield a NumPy vector whole, and a Dask one a block at a time, computed in this thread."""
    if not is_dask(vector):
        yield vector
        return
    from dask.local import get_sync

    graph = dict(vector.dask)
    for key in vector.__dask_keys__():
        yield get_sync(cull(graph, [key])[0], key)


def window_of(vector: Any, window: slice) -> Array | None:
    """Read part of a ``lazy_vector``, and not the blocks around it. Other vectors give None."""
    task = vector.dask[vector.name, 0]
    if getattr(task, "func", None) is not _read_copy:
        return None
    data, _, confirm = task.args
    return np.asarray(_read_copy(data, (slice(*window.indices(len(vector))[:2]),), confirm))


def self_contained(value: Any) -> Any:
    """Return what a pickle should hold: a Dask array's values, if they are only in scratch."""
    if not is_dask(value) or not any(name.startswith(_FROM_SCRATCH) for name in value.dask.layers):
        return value
    import dask.array as da

    return da.from_array(value.compute(scheduler="threads"), value.chunks, name=False)


def _read_copy(data: Any, window: tuple[slice, ...], confirm: Confirm = None) -> Slab:
    """Mapped chunks are read-only, and would vanish with their file.

    Pickles name this function. Those of the first release call it without ``confirm``.
    """
    try:
        if not isinstance(data, LazyMatrix):
            return data[window]
        values = data.read(*window) if window[1:] else data.read(window[0], slice(0, 1))[:, 0]
        return np.require(values, requirements="W")
    finally:
        if confirm:
            confirm()


def band_array(matrix: Matrix) -> Any:
    """Return a dense matrix as a Dask array with a block for each band, in double precision."""
    import dask.array as da

    total, cols = matrix.shape
    name, graph = f"band-{uuid.uuid4().hex}", dict(matrix.rows.graph)
    reading, band = matrix.reading(), matrix.layout.band_rows
    for i, low in enumerate(range(0, total, band)):
        holder, origin = matrix.holder(low // matrix.layout.part_rows)
        key, high = (name, i, 0), min(low + band, total)
        graph[key] = Task(key, reading.read, holder, origin, low, high)
    chunks = da.core.normalize_chunks((band, cols), matrix.shape)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0)))
