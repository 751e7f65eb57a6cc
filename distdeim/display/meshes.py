"""Draw values at points that lie on no grid: as triangles if they fill a region, else as dots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Fewer points are stations, between which nothing is known. More than the most cannot be seen.
_FEWEST, _MOST = 200, 100_000
#: A triangle this many times longer than is usual at each of its corners spans a hole or a bay.
_TOO_LONG = 2.5


def draw_mesh(panel: Axes, x: Array, y: Array, values: Array, style: dict[str, Any]) -> Any:
    """Return what a colour bar is of. Values at the same point, such as depths, are averaged."""
    from matplotlib.tri import Triangulation

    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(located) > _MOST:  # Every n-th would show the order of the nodes as stripes.
        located = np.random.default_rng(0).choice(located, _MOST, replace=False)
    points, which = np.unique(x[located] + 1j * y[located], return_inverse=True)
    known = np.isfinite(values[located])
    counts = np.bincount(which, known, len(points))
    sums = np.bincount(which, np.where(known, values[located], 0), len(points))
    x, y, values = points.real, points.imag, sums / np.where(counts, counts, np.nan)
    if (triangles := _triangles(x, y)) is None:
        dots: Any = {"plotnonfinite": True, "edgecolors": "0.7", "linewidths": 0.3, **style}
        return panel.scatter(x, y, 14, values, **dots)
    corners = np.ma.masked_invalid(values[triangles])
    faces = np.where(corners.count(axis=1) > 1, corners.mean(axis=1).filled(np.nan), np.nan)
    panel.margins(0)
    return panel.tripcolor(
        Triangulation(x, y, triangles), facecolors=faces, rasterized=True, **style
    )


def _triangles(x: Array, y: Array) -> Array | None:
    """Return Delaunay's, less those outside the region. The nodes alone do not tell the cells."""
    from scipy.spatial import Delaunay, QhullError

    if len(x) < _FEWEST or not (np.ptp(x) and np.ptp(y)):
        return None
    points = np.stack([x - x.min(), y - y.min()], axis=1)
    if not 0.02 < np.ptp(x) / np.ptp(y) < 50:  # They have other units, as depth and distance do.
        points /= points.max(axis=0)
    try:
        triangles: Array = Delaunay(points).simplices
    except QhullError:
        return None
    corners = points[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, triangles, longest[:, None])
    # A node's smallest triangle may be tiny by chance, so it takes the largest of its neighbours'.
    usual = np.zeros(len(points))
    inner = longest <= 2 * _TOO_LONG * least[triangles].min(axis=1)
    np.maximum.at(usual, triangles[inner], least[triangles[inner]].max(axis=1, keepdims=True))
    kept = longest <= _TOO_LONG * np.maximum(usual, least)[triangles].max(axis=1)
    return triangles[kept] if kept.mean() > 0.8 else None
