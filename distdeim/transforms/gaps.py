"""Fill scattered gaps from a low-rank model, which is fitted by expectation maximisation.

Each pass solves every row's least squares, and moves the modes along the gradient. Some known
values are held out, and the passes stop when the error on them stops falling.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, random_rows, squared_norms, squares
from distdeim.errors import warn
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.tasks import fieldwise
from distdeim.options import TransformOptions
from distdeim.slabs import double
from distdeim.transforms import Transformed
from distdeim.transforms.filling import Filling, spans, triangle, unpacked
from distdeim.transforms.moments import merged
from distdeim.transforms.spreads import find_spreads, of_columns

#: What a plan expects, and the most.
USUAL_PASSES, _MOST_PASSES = 12, 60
#: The passes stop once so many in a row have not lowered the error by this share.
_PATIENCE, _GAIN = 2, 0.002
#: One known value in so many is held out, unless its row or column has fewer than the second.
_HELD, _FEWEST = 20, 4
#: The rank to fill with if ``tol`` is to choose that of the SVD.
RANK_FOR_TOL = 30


def model_rank(k: int, cols: int) -> int:
    """One mode more stands for the means, and a few further ones take up what k leaves."""
    return max(1, min(k + 3 + k // 4, cols - 1))


class _HeldOut(NamedTuple):
    """Which known values the fit does not see. It depends on their places and the seed alone."""

    seed: int
    #: How many each column has.
    known: Array
    #: The axis of the means that a fill should beat.
    axis: int

    def among(self, known: Array, rows: Indices) -> Array:
        sides = rows, np.arange(len(self.known))
        down, across = (
            (random_rows(side, 1, self.seed + n) * 2**14 + 2**14).astype(np.uint16)
            for n, side in enumerate(sides)
        )
        held = ((down + across.T) & 0x7FFF < 2**15 // _HELD) & known & (self.known >= _FEWEST)
        return np.asarray(held & ((known & ~held).sum(axis=1, keepdims=True) >= _FEWEST // 2))

    def errors_of_means(self, values: Array, known: Array) -> Array:
        """Return each value's distance from the mean of the others. Columns come centred."""
        counts = known.sum(axis=1, keepdims=True) if self.axis else self.known
        means = np.nansum(values, axis=1, keepdims=True) / np.maximum(counts, 1) if self.axis else 0
        return np.asarray((values - means) * (counts / np.maximum(counts - 1, 1)))


class _Sums(NamedTuple):
    #: For each column, of the log-likelihood by its offset and modes.
    gradient: Array
    #: The second moments of (1, z).
    moments: Array
    #: The fitted values' squared errors and degrees of freedom; the held-out ones' squared errors
    #: in the model's units and in the user's, and their number.
    totals: Array


def _expect(slab: Array, start: int, model: Filling, holding: _HeldOut | None) -> _Sums:
    modes, rank = model.modes, model.modes.shape[1]
    sums = _Sums(
        np.zeros((len(modes), rank + 1), modes.dtype),
        np.zeros((rank + 1,) * 2, modes.dtype),
        np.zeros(5),
    )
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        present = np.flatnonzero(~np.isnan(values).all(axis=1))
        units, values = units[present], values[present]
        known = ~np.isnan(values)
        held = (
            holding.among(known, start + span.start + present) if holding else np.zeros_like(known)
        )
        known &= ~held
        system, right = model.normal_equations(values, known, slab.size)
        inverse = np.linalg.inv(system)
        z = (inverse @ right)[..., 0]
        errors = values - z @ modes.T
        missed, errors = np.where(held, errors, 0), np.where(known, errors, 0)
        regressors = np.column_stack([np.ones(len(z)), z])
        sums.gradient[...] += errors.T @ regressors.conj()
        packed, mask = model.noise * inverse[:, *triangle(rank)], known.T.astype(float)
        for cols in spans(len(modes), rank**2, slab.size):
            covariances = unpacked(mask[cols] @ packed, rank)
            sums.gradient[cols, 1:] -= np.einsum("ja,jab->jb", modes[cols], covariances)
        spread = model.noise * inverse.sum(axis=0)
        sums.moments[...] += regressors.T @ regressors.conj()
        sums.moments[1:, 1:] += spread
        freedom = known.sum() - (len(z) * rank - spread.trace().real)
        fitted, *others = (squared_norms(x).sum() for x in (errors, missed, missed * units))
        sums.totals[...] += fitted, freedom, *others, held.sum()
    return sums


def _maximised(model: Filling, sums: _Sums, known: Array, floor: float) -> Filling:
    rows = sums.moments[0, 0].real
    # A column's curvature is about its share of known values. Any step below 2 is stable.
    lengths = np.minimum(rows / np.maximum(known, 1), 1.8)
    step = np.linalg.solve(sums.moments.T, sums.gradient.T).T * lengths[:, None]
    modes, mean = model.modes + step[:, 1:], sums.moments[1:, 0] / rows
    # Giving z a zero mean and a unit covariance again saves most of the passes.
    covariance = sums.moments[1:, 1:] / rows - np.outer(mean, mean.conj())
    values, vectors = np.linalg.eigh(covariance)
    whitened = modes @ (vectors * np.sqrt(np.maximum(values, 0)))
    left, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
    # If the noise fell far below the error on unseen values, spare modes would fit single gaps.
    unseen = sums.totals[2] / sums.totals[4] if sums.totals[4] else model.noise
    noise = max(sums.totals[0] / max(sums.totals[1], 1e-3 * rows), unseen / 2, floor)
    offsets = model.offsets + step[:, 0] + modes @ mean
    return replace(model, modes=left * sizes, offsets=offsets, noise=noise)


def _covariance(
    slab: Array, start: int, model: Filling, holding: _HeldOut, directions: Array
) -> tuple[Array, Array]:
    """Multiply by the covariance of the rows, with their means in the gaps. Measure means too."""
    image, totals = np.zeros(directions.shape, model.modes.dtype), np.zeros(3)
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        known = ~np.isnan(values)
        held = holding.among(known, start + np.arange(span.start, span.stop))
        errors = holding.errors_of_means(values + holding.axis * model.offsets, known)
        missed = squared_norms(np.where(held, errors, 0) * units).sum()
        known &= ~held
        values = np.where(known, values, model.estimate(values, known, slab.size))
        image += values.T @ (values.conj() @ directions)
        totals += squared_norms(values).sum(), known.any(axis=1).sum(), missed
    return image, totals


def _first(
    matrix: Matrix, data: Transformed, options: TransformOptions, blank: Filling
) -> dict[str, Any]:
    """Return the state before the first step: the modes of the matrix filled with means."""
    columns = matrix.then(data.scaling).reduce(of_columns, merge=merged, stage="Filling: means")
    usable, dtype = columns.known > 0, double(matrix.dtype)
    variance = columns.deviations.sum() / columns.known.sum()
    floor = max(1e-21 * (variance + squares(columns.means).mean()), 1e-300)
    offsets, level = np.where(usable, columns.means, np.nan), usable[:, None] * math.sqrt(variance)
    flat = replace(blank, modes=level.astype(dtype), offsets=offsets, noise=0.01 * variance + floor)
    rank = model_rank(data.rank, int(usable.sum()))
    basis = random_rows(np.arange(len(usable)), min(rank + 10, int(usable.sum())), data.seed)
    holding = _HeldOut(data.seed, columns.known, data.axis_of(options.center or "rows"))
    for _ in range(2):
        basis = np.linalg.qr(basis).Q
        image, (total, rows, missed) = matrix.reduce(
            _covariance, flat, holding, basis, merge=fieldwise(sum, sum), stage="Filling: start"
        )
        basis = image
    left, values, _ = np.linalg.svd(image / rows, full_matrices=False)
    noise = max((total / rows - values[:rank].sum()) / max(usable.sum() - rank, 1), 1e-6 * variance)
    modes = left[:, :rank] * np.sqrt(values[:rank]) * usable[:, None]
    model = {"modes": modes, "offsets": offsets, "noise": max(noise, floor)}
    progress = {"passes": 0, "idle": 0, "error": np.inf, "held": np.zeros(2)}
    return model | progress | {"known": columns.known, "floor": floor, "mean_misses": missed}


def _fitted(data: Transformed, options: TransformOptions) -> Filling:
    matrix, checkpoints = replace(data.with_gaps, unchecked=False), data.checkpoints.within("fill")
    data = replace(data, checkpoints=checkpoints)
    model = Filling(np.empty(0), np.empty(0), 0, data.transposed)
    if options.scale:
        divisors = find_spreads(data, options)[0]
        model = replace(model, divisors=divisors, of_rows=bool(data.axis_of(options.scale)))
        data = data.scaled(options.scale, divisors=divisors)
    state: dict[str, Any] = checkpoints.recall("model") or _first(matrix, data, options, model)
    holding, floor = _HeldOut(data.seed, state["known"], 0), float(state["floor"])
    model = replace(
        model, modes=state["modes"], offsets=state["offsets"], noise=float(state["noise"])
    )
    while state["idle"] <= _PATIENCE:
        last = state["idle"] == _PATIENCE  # This one learns from the held-out values too.
        sums = _Sums(
            *matrix.reduce(
                _expect,
                *(model, None if last else holding),
                merge=fieldwise(sum, sum, sum),
                fan_in=2,
                stage=f"Filling: step {state['passes'] + 1}",
            )
        )
        model = _maximised(model, sums, state["known"], floor)
        error = sums.totals[2] / sums.totals[4] if sums.totals[4] else model.noise
        falling = not last and 1e3 * floor < error < state["error"] * (1 - _GAIN) ** 2
        state |= {"idle": 0 if falling else state["idle"] + 1, "passes": state["passes"] + 1}
        if not last:
            state |= {"error": min(error, state["error"]), "held": sums.totals[3:]}
        if falling and state["passes"] >= _MOST_PASSES:
            state["idle"] = _PATIENCE
            if error > 1e9 * floor:
                warn(
                    f"The fill was still improving after {_MOST_PASSES} passes, so the known "
                    "values hardly determine some gaps. Check its held-out error."
                )
        state |= {"modes": model.modes, "offsets": model.offsets, "noise": model.noise}
        checkpoints.remember("model", state)
    misses, count = state["held"]
    errors = [math.sqrt(x / count) if count else None for x in (misses, state["mean_misses"])]
    report = zip(Filling.REPORTED, (data.missing.scattered, *errors), strict=True)
    return replace(model, report=dict(report))


def fit(data: Transformed, options: TransformOptions) -> Transformed:
    """Fill the gaps, if the census has found any that are scattered."""
    filling = data.fitted.filling or (_fitted(data, options) if data.missing.scattered else None)
    if filling is None:
        return data
    matrix = replace(data.with_gaps.then(filling), unchecked=False)
    return replace(data.knowing(filling=filling), with_gaps=matrix)
