"""The demo's matrix: a tracer that a rotating flow carries round while it diffuses.

u_t + (−y, x) · ∇u = κ Δu has exact solutions: Gaussian puffs whose centres circle the origin
while their variances grow by 2κt. A puff is the product of a function of y and one of x.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import zarr

from distdeim.arrays import Array
from distdeim.engine.progress import Progress

TIMES = 1000
_DIFFUSIVITY = 3e-4
#: Each puff's distance from the origin, angle, first width and height.
_PUFFS = np.array([(0.62, 0.0, 0.10, 1.0), (0.40, 2.2, 0.08, 0.8), (0.25, 4.3, 0.12, -0.6)])
_CHUNK_BYTES = 4 * 2**20


def grid_side(size: int) -> int:
    """Return the side of the square grid whose snapshots take about ``size`` bytes."""
    return round(math.sqrt(size / (4 * TIMES)))


def profiles(points: Array, times: Array) -> tuple[Array, Array]:
    """Return the puffs' factors along y and along x, each indexed by puff, point and time."""
    radius, angle, width, height = _PUFFS.T[..., None, None]
    phase, variance = angle + times, width**2 + 2 * _DIFFUSIVITY * times

    def bell(centres: Array) -> Array:
        exponent = (points[:, None] - centres) ** 2 / (2 * variance)
        # Far tails would be denormal in single precision, which is slow.
        return np.where(exponent < 30, np.exp(-exponent), 0).astype(np.float32)

    peaks = (height * width**2 / variance).astype(np.float32)
    return peaks * bell(radius * np.sin(phase)), bell(radius * np.cos(phase))


def write_snapshots(path: Path, side: int, progress: Progress) -> None:
    """Write one turn of the flow as the array ``u`` of a Zarr group, a chunk at a time."""
    points, times = np.linspace(-1, 1, side), np.linspace(0, 2 * np.pi, TIMES)
    group = zarr.create_group(path)
    for name, values in (("y", points), ("x", points), ("time", times)):
        group.create_array(name, data=values, dimension_names=[name])
    lines = max(1, _CHUNK_BYTES // (4 * TIMES * side))
    field = group.create_array(
        "u",
        shape=(side, side, TIMES),
        chunks=(lines, side, TIMES),
        dtype="float32",
        compressors=None,
        dimension_names=["y", "x", "time"],
    )
    along_y, along_x = profiles(points, times)
    starts = range(0, side, lines)
    with progress.stage("Writing the snapshots", len(starts)) as tick:
        for start in starts:
            band = slice(start, start + lines)
            field[band] = np.einsum("pyt,pxt->yxt", along_y[:, band], along_x)
            tick(1)
