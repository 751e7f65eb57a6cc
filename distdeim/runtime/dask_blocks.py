"""Read a Dask array a window at a time, if that repeats none of its work."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from dask.core import get_dependencies, istask
from dask.local import get_sync
from dask.task_spec import DataNode, GraphNode, TaskRef
from dask.typing import Key

from distdeim.arrays import Array
from distdeim.runtime.engine import Graph
from distdeim.runtime.slabs import dense
from distdeim.runtime.source import LazyMatrix

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray


class DaskBlocks(LazyMatrix):
    """A Dask array whose blocks are computed in the thread that reads them."""

    def __init__(self, array: DaskArray, graphs: dict[Key, Graph]) -> None:
        self.shape, self.dtype = (int(array.shape[0]), int(array.shape[1])), array.dtype
        self.chunks = int(array.chunksize[0]), int(array.chunksize[1])
        self._name, self._graphs = array.name, graphs
        self._edges = [np.cumsum((0, *sizes)) for sizes in array.chunks]

    @classmethod
    def of(cls, array: DaskArray) -> DaskBlocks | None:
        """Return None if the blocks share a task, or if only a scheduler can compute them.

        Blocks that share a task, such as a mean over all of them, would each compute it again.
        """
        lazy = array.__dask_graph__()
        if any(layer.annotations for layer in getattr(lazy, "layers", {}).values()):
            return None
        tasks = dict(array.__dask_optimize__(lazy, array.__dask_keys__()))
        graphs: dict[Key, Graph] = {}
        taken: set[Key] = set()
        for position in np.ndindex(array.numblocks):
            waiting: list[Key] = [(array.name, *position)]
            own = graphs[waiting[0]] = {}
            while waiting:
                if (key := waiting.pop()) in own:
                    continue
                # A block that lies on a worker is a future, or has no task at all.
                task = own[key] = tasks.get(key, TaskRef(key))
                is_node = isinstance(task, GraphNode)
                needs = task.dependencies if is_node else get_dependencies(tasks, key)
                if isinstance(task, TaskRef) or key in taken or key in needs:
                    return None
                waiting += needs
            taken.update(k for k, x in own.items() if istask(x) and not isinstance(x, DataNode))
        return cls(array, graphs)

    def column_edges(self, low: int, high: int) -> list[int]:
        blocks = _blocks_holding(self._edges[1], slice(low, high))
        return [int(edge) for edge in self._edges[1][blocks.start : blocks.stop + 1]]

    def read(self, rows: slice, cols: slice) -> Array:
        row_edges, col_edges = self._edges
        down, across = _blocks_holding(row_edges, rows), _blocks_holding(col_edges, cols)
        keys: list[Key] = [(self._name, row, col) for row in down for col in across]
        graph = {name: task for key in keys for name, task in self._graphs[key].items()}
        values = map(dense, get_sync(graph, keys))
        blocks = [[next(values) for _ in across] for _ in down]
        whole = blocks[0][0] if len(down) == len(across) == 1 else np.block(blocks)
        top, left = row_edges[down[0]], col_edges[across[0]]
        return whole[rows.start - top : rows.stop - top, cols.start - left : cols.stop - left]

    def check_visible(self) -> None:
        """The job has checked the stores that the array reads."""


def _blocks_holding(edges: Array, span: slice) -> range:
    first = int(np.searchsorted(edges, span.start, side="right")) - 1
    return range(first, int(np.searchsorted(edges, span.stop)))
