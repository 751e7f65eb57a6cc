"""Find the cells nearest to some positions, on a regular grid, a curvilinear grid or a mesh.

A *cell* is one position of a variable, whatever its depths or components. Latitudes and longitudes
become points on the unit sphere, whose straight distances are in the order of the great circles.

The memory does not grow with the cells. A regular grid is searched along its axes. Other cells are
scanned in batches, with a k-d tree for each batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels import geography
from distdeim.labels.axes import Attributes, Axis, Coordinate, Places
from distdeim.labels.mesh import NODE, Mesh

#: This many neighbours show the spacing of scattered points, and mostly include a cell with data.
_NEIGHBOURS = 12
#: Along each axis of a regular grid, this many cells on either side of a position are compared.
_WINDOW = 2
_BATCH_CELLS = 2**17
#: A position may lie this many cells beyond the edge of a grid.
_MOST_CELLS_AWAY = 1.5
#: The nearest cell with data may lie diagonally, and a little further where cells differ in size.
_DIAGONAL_SLACK = 1.05
#: Among scattered points, this share of the neighbours' spread is about the diagonal of a cell.
_SHARE_OF_SPREAD = 0.75


class Neighbours(NamedTuple):
    """The cells nearest to each point, in order. An infinite distance marks an unused entry."""

    cells: Indices
    distances: Array

    def best(self, count: int) -> Neighbours:
        """Return the nearest entries. Of equally near cells, the first wins."""
        order = np.lexsort((self.cells, self.distances))[:, :count]
        return Neighbours(*(np.take_along_axis(each, order, axis=1) for each in self))


@dataclass(frozen=True)
class Cells:
    """The cells of one variable, numbered in C order along the dimensions of their coordinates."""

    axis: Axis
    coordinates: tuple[Coordinate, ...]
    on_sphere: bool
    attrs: Attributes

    @classmethod
    def located_by(cls, places: Places, names: Collection[str]) -> Cells | None:
        """Return the cells if the coordinates ``names`` give a whole position, or else None."""
        axis, attrs = places.axis, places.attrs
        if axis is None or not places.is_labelled:
            return None
        angles, straight = geography.on_sphere(axis, attrs), geography.cartesian(axis, attrs)
        given = tuple(each for each in straight if each.name in names)
        # A plane mesh has a constant z, which a table need not give.
        lacking = (x for x in straight if x.name not in names and np.ptp(x.values) != 0)
        if angles and all(each.name in names for each in angles):
            return cls(axis, angles, True, attrs)
        return cls(axis, given, False, attrs) if given and not next(lacking, None) else None

    @cached_property
    def dims(self) -> list[int]:
        """The dimensions of the variable along which the position changes."""
        return sorted({dim for each in self.coordinates for dim in each.dims})

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axis.shape[dim] for dim in self.dims)

    @cached_property
    def _is_regular(self) -> bool:
        """Whether each coordinate is an axis of a grid."""
        along = sorted(each.dims for each in self.coordinates)
        finite = (np.isfinite(each.values).all() for each in self.coordinates)
        return along == [(dim,) for dim in self.dims] and all(finite)

    def labels(self, cells: Indices) -> dict[str, Array]:
        """Return the coordinates of some cells, by name."""
        at = dict(zip(self.dims, np.unravel_index(cells, self.shape), strict=True))
        return {x.name: x.values[tuple(at[dim] for dim in x.dims)] for x in self.coordinates}

    def points(self, labels: Mapping[str, Array]) -> Array:
        """Return a point for each position, along a new last axis."""
        if not self.on_sphere:
            return np.moveaxis(np.array([labels[x.name] for x in self.coordinates], float), 0, -1)
        angles = (Coordinate(x.name, (), labels[x.name]) for x in self.coordinates)
        return geography.unit_vectors(*(geography.degrees(each, self.attrs) for each in angles))

    def _points_of(self, cells: Indices) -> Array:
        return self.points(self.labels(cells))

    def lengths(self, distances: Array) -> Array:
        """Turn distances between points into kilometres along the sphere, if they lie on one."""
        if not self.on_sphere:
            return distances
        return np.asarray(2 * np.arcsin(np.minimum(distances / 2, 1)) * geography.RADIUS / 1000)

    def neighbours(self, labels: Mapping[str, Array]) -> Neighbours:
        """Return some cells around each position. No other cell is nearer than one of these."""
        if self._is_regular:
            return self._in_window(labels)
        return self.scanned(self.points(labels), _NEIGHBOURS)

    def _in_window(self, labels: Mapping[str, Array]) -> Neighbours:
        axes = sorted(self.coordinates, key=lambda each: each.dims)
        steps = np.indices([2 * _WINDOW + 1] * len(axes)).reshape(len(axes), -1) - _WINDOW
        positions = []
        for axis, step in zip(axes, steps, strict=True):
            described = self.attrs.get(axis.name, {})
            ours, theirs = (
                geography.within_one_turn(axis.name, each.astype(float), described)
                for each in (axis.values, labels[axis.name])
            )
            order = np.argsort(ours, kind="stable")
            near = np.searchsorted(ours[order], theirs)[:, None] + step
            positions.append(order.take(near, mode="wrap"))
        cells = np.ravel_multi_index(tuple(positions), self.shape)
        distances = np.linalg.norm(self._points_of(cells) - self.points(labels)[:, None], axis=2)
        # A cell outside the window may be nearer than those beyond the nearest cell of its rim.
        rim = distances[:, (np.abs(steps) == _WINDOW).any(axis=0)].min(axis=1, keepdims=True)
        return Neighbours(cells, np.where(distances <= rim, distances, np.inf)).best(_NEIGHBOURS)

    def scanned(
        self, points: Array, count: int, usable: Callable[[Indices], Array] | None = None
    ) -> Neighbours:
        """Return the ``count`` nearest cells of each point, among the cells that are ``usable``."""
        total = math.prod(self.shape)
        found = Neighbours(
            np.zeros((len(points), count), int), np.full((len(points), count), np.inf)
        )
        # A sample of the cells bounds the distances, so that a batch skips the points far from it.
        bounds = found.distances[:, -1]
        if total > _BATCH_CELLS:
            sample = np.unique(np.random.default_rng(0).integers(total, size=_BATCH_CELLS))
            bounds = self._in_batch(sample, points, bounds, count, usable)[1].distances[:, -1]
            bounds = bounds * (1 + 1e-9) if len(bounds) else found.distances[:, -1]
        for low in range(0, total, _BATCH_CELLS):
            batch = np.arange(low, min(low + _BATCH_CELLS, total))
            bounds = np.minimum(bounds, found.distances[:, -1])
            asked, more = self._in_batch(batch, points, bounds, count, usable)
            both = (np.hstack([old[asked], new]) for old, new in zip(found, more, strict=True))
            found.cells[asked], found.distances[asked] = Neighbours(*both).best(count)
        return found

    def _in_batch(
        self,
        cells: Indices,
        points: Array,
        bounds: Array,
        count: int,
        usable: Callable[[Indices], Array] | None,
    ) -> tuple[Indices, Neighbours]:
        """Return which points may have some of these cells within their bounds, and those cells."""
        from scipy.spatial import KDTree

        ours = self._points_of(cells)
        low, high = np.fmin.reduce(ours.T, axis=1), np.fmax.reduce(ours.T, axis=1)
        outside = np.maximum(low - points, points - high).clip(0)
        asked = np.flatnonzero(np.linalg.norm(outside, axis=1) <= bounds)
        if len(asked):
            kept = np.isfinite(ours.T.sum(axis=0))  # A grid may lack its positions on land.
            kept = kept & usable(cells) if usable else kept
            cells, ours = (cells, ours) if kept.all() else (cells[kept], ours[kept])
        if not (len(asked) and len(cells)):
            return asked[:0], Neighbours(np.empty((0, count), int), np.empty((0, count)))
        tree = KDTree(ours, leafsize=64, balanced_tree=False, compact_nodes=False)
        farthest = bounds[asked].max() * (1 + 1e-9) + 1e-100  # The tree's bound is exclusive.
        ranks = list(range(1, count + 1))
        distances, found = tree.query(points[asked], ranks, distance_upper_bound=farthest)
        near = distances[:, 0] <= bounds[asked]
        return asked[near], Neighbours(cells.take(found[near], mode="clip"), distances[near])

    def reach(self, points: Array, near: Neighbours) -> Array:
        """Return how far each point may move: about one cell, or -1 if it lies outside them."""
        cells, distances = near.cells[:, 0], near.distances[:, 0]
        nearest = self._points_of(cells)
        if len(self.dims) > 1 or (self._is_regular and self._is_sorted):
            return self._reach_on_grid(cells, nearest, points - nearest)
        # A point among scattered ones is surrounded by its neighbours, so those lie far apart.
        spread = np.linalg.norm(self._points_of(near.cells) - nearest[:, None], axis=2)
        spread = np.where(np.isfinite(near.distances), spread, 0).max(axis=1)
        reach: Array = np.where(distances <= spread / 2, _SHARE_OF_SPREAD * spread, -1)
        # That understates a long, thin cell.
        if self.axis.mesh and not self.on_sphere and (beyond := distances > reach).any():
            of_nodes = self.axis.names[0] == NODE
            reach[beyond] = _cell_diagonals(self.axis.mesh, cells[beyond], of_nodes=of_nodes)
        return reach

    @property
    def _is_sorted(self) -> bool:
        steps = np.diff(self.coordinates[0].values.astype(float))
        return bool((steps > 0).all() or (steps < 0).all())

    def _reach_on_grid(self, cells: Indices, centres: Array, offsets: Array) -> Array:
        """Measure each cell by the steps to its neighbours, on the side where the point lies."""
        at, edges = np.unravel_index(cells, self.shape), []
        for dim in range(len(self.shape)):
            moved = ((*at[:dim], at[dim] + step, *at[dim + 1 :]) for step in (-1, 1))
            beside = (np.ravel_multi_index(each, self.shape, mode="clip") for each in moved)
            steps = np.nan_to_num([self._points_of(each) - centres for each in beside])
            sizes = np.linalg.norm(steps, axis=2)
            # A step towards the point is preferred. Of two steps alike, the shorter is taken.
            towards = (steps * offsets).sum(axis=2) > 0
            ranks = np.where(sizes > 0, sizes + 2 * sizes.max(axis=0) * ~towards, np.inf)
            edges.append(steps[ranks.argmin(axis=0), np.arange(len(cells))])
        basis = np.stack(edges, axis=2)
        in_cells = np.linalg.pinv(basis, rcond=1e-6) @ offsets[:, :, None]
        diagonals = _DIAGONAL_SLACK * np.linalg.norm(basis, axis=(1, 2))
        return np.where(np.abs(in_cells).max(axis=(1, 2)) <= _MOST_CELLS_AWAY, diagonals, -1)


def _cell_diagonals(mesh: Mesh, numbers: Indices, *, of_nodes: bool) -> Array:
    """Return the diagonal of the box around each cell, or the largest one at each node."""
    cells = mesh.cells.take(mesh.cells.containing(numbers) if of_nodes else numbers)
    corners, owners = mesh.points[cells.items], np.repeat(np.arange(len(cells)), cells.lengths)
    low, high = np.full((len(cells), 3), np.inf), np.full((len(cells), 3), -np.inf)
    np.minimum.at(low, owners, corners)
    np.maximum.at(high, owners, corners)
    diagonals = np.linalg.norm((high - low).clip(0), axis=1)
    if not of_nodes:
        return np.asarray(diagonals)
    nodes = np.union1d(numbers, cells.items)
    largest = np.zeros(len(nodes))
    np.maximum.at(largest, np.searchsorted(nodes, cells.items), diagonals[owners])
    return largest[np.searchsorted(nodes, numbers)]
