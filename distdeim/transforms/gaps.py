"""Fill scattered gaps from a low-rank model, which is fitted by expectation maximisation.

Some known values are held out, and the iterations stop when the error on them stops falling. Rows
of zero weight are filled, but take no part in the fit or in its error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Vector, random_rows, squared_norms, squares
from distdeim.errors import InputError, warn
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import summaries_alive
from distdeim.matrix.opening import blocks_of
from distdeim.matrix.scaling import Factors
from distdeim.matrix.tasks import fieldwise
from distdeim.options import TransformOptions
from distdeim.slabs import double, frobenius
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms import Transformed, fill_steps, weights
from distdeim.transforms.fill_errors import ErrorSums, Leverages
from distdeim.transforms.fill_steps import ColumnSums, Iterate, Prior, Totals
from distdeim.transforms.filling import Filling
from distdeim.transforms.held_out import BorrowedGaps, HeldOut
from distdeim.transforms.moments import Moments, merged, moments
from distdeim.transforms.spreads import SpreadPrior, find_spreads

#: The passes that a plan expects, and the most iterations.
USUAL_PASSES, _MOST_ITERATIONS = 12, 60
#: The iterations stop once so many in a row have not lowered the error by this share.
_PATIENCE, _GAIN = 2, 0.002
#: The iterations in which a model forgets the values under borrowed gaps, and is tested on them.
_FORGETTING = 4
#: The share of the held-out values' squared error that counts as noise, whatever their leverages.
_LEAST_NOISE = 0.02
#: The rank to fill with if ``tol`` is to choose that of the SVD.
RANK_FOR_TOL = 30
#: So many known values, if they are all equal, show that a row or a column is constant.
_CONSTANT_FROM = 4
#: The model holds variances, so its values must lie between this and its reciprocal.
_LARGEST = 1e120

#: The state of the fit, as its checkpoint holds it.
Saved = dict[str, Any]


def model_rank(k: int, cols: int) -> int:
    """One mode more stands for the means, and a few further ones take up what k leaves."""
    return max(1, min(k + 3 + k // 4, cols - 1))


def _hide_unweighted(
    factors: Factors, transposed: bool, slab: Array, rows: slice | Indices, cols: slice
) -> Array:
    """The transform that makes the input's rows of zero weight missing."""
    hidden = slab.copy()
    if transposed:
        hidden[:, factors.faint(cols)] = np.nan
    else:
        hidden[factors.faint(rows)] = np.nan
    return hidden


def _weighted_part(data: Transformed, options: TransformOptions) -> Matrix:
    """Return the matrix in which the input's rows of zero weight are missing."""
    if data.fitted.weights is None:
        return data.with_gaps
    scaling = weights.fit(data, options).scaling
    factors = scaling.cols if data.transposed else scaling.rows
    if factors.faint_limit is None:
        return data.with_gaps
    return data.with_gaps.then(partial(_hide_unweighted, factors, data.transposed))


def _units(data: Transformed, weighted: Matrix, options: TransformOptions) -> tuple[Vector, float]:
    """Return the divisors in which the model is fitted, and the largest that has weight.

    They are about those that ``scale`` will find.
    """
    divisors = find_spreads(replace(data, with_gaps=weighted), options)[0]
    # What is constant or hidden has the divisor 1.
    largest = max(float(x[x != 1].max(initial=0)) for x in blocks_of(divisors)) or 1.0
    if options.scale == "variables":
        return divisors, largest
    # Rows of zero weight are filled too, so they need divisors of their own.
    matrix = data.with_gaps if options.scale == "rows" else weighted
    data = replace(data, with_gaps=matrix, checkpoints=data.checkpoints.within("posterior"))
    return find_spreads(data, options, prior=SpreadPrior.of(divisors))[0], largest


def _census(slab: Array, start: int) -> tuple[Moments, int]:
    return moments(slab, 0), int(np.count_nonzero(~np.isnan(slab).all(axis=1)))


def _errors_of_means(values: Array, known: Array, sample: HeldOut, axis: int) -> Array:
    """Return each value's distance from the mean of the others. Columns come centred."""
    counts = known.sum(axis=1, keepdims=True) if axis else sample.known
    means = np.nansum(values, axis=1, keepdims=True) / np.maximum(counts, 1) if axis else 0
    return np.asarray((values - means) * (counts / np.maximum(counts - 1, 1)))


@dataclass(frozen=True)
class _Problem:
    """What stays the same in all passes."""

    #: The matrix to fit. It keeps the columns of zero weight, whose modes are needed too.
    matrix: Matrix
    sample: HeldOut
    #: The least variance of the noise, which is that of rounding errors.
    floor: float
    #: The largest of the model's divisors.
    largest_unit: float


def _covariance(
    slab: Array,
    start: int,
    model: Filling,
    sample: HeldOut,
    directions: Array,
    axis: int,
    largest_unit: float,
) -> tuple[Array, Array]:
    """Multiply by the covariance of the rows, with their means in the gaps. Measure means too.

    ``axis`` is that of the means which a fill should beat.
    """
    image, totals = np.zeros(directions.shape, model.modes.dtype), np.zeros(3)
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        known = ~np.isnan(values)
        held = sample.among(known, start + np.arange(span.start, span.stop))
        errors = _errors_of_means(values + model.offsets if axis else values, known, sample, axis)
        importance = sample.importance(known, *np.nonzero(held))
        missed = importance @ squares(errors[held] * (units[held] / largest_unit))
        known &= ~held
        values = np.where(known, values, model.estimate(values, known, slab.size))
        image += values.T @ (values.conj() @ directions)
        totals += squared_norms(values).sum(), missed, importance.sum()
    return image, totals


def _first_state(
    weighted: Matrix, data: Transformed, options: TransformOptions, blank: Filling, unit: float
) -> Saved:
    """Return the state before the first iteration: the modes of the matrix filled with means."""
    columns, rows = weighted.then(data.scaling).reduce(
        _census, merge=fieldwise(merged, sum), stage="Filling: means"
    )
    usable, dtype = columns.known > 0, double(weighted.dtype)
    spread = frobenius(columns.norms) / math.sqrt(columns.known.sum())
    size = math.hypot(spread, frobenius(columns.means) / math.sqrt(len(usable)))
    if size and not 1 / _LARGEST < size < _LARGEST:
        raise InputError(
            f"The values are about {size:.0e} in size, but gaps='fill' needs sizes from "
            f"{1 / _LARGEST:.0e} to {_LARGEST:.0e}. Change their unit, or mask any fill values."
        )
    variance, floor = spread**2, 1e-21 * (size or 1 / _LARGEST) ** 2
    offsets, level = np.where(usable, columns.means, np.nan), usable[:, None] * spread
    flat = replace(blank, modes=level.astype(dtype), offsets=offsets, noise=0.01 * variance + floor)
    rank = model_rank(data.rank, int(usable.sum()))
    image = random_rows(np.arange(len(usable)), min(rank + 10, int(usable.sum())), data.seed)
    sample, axis = HeldOut(data.seed, columns.known, rows), data.axis_of(options.center or "rows")
    for _ in range(2):
        arguments = flat, sample, np.linalg.qr(image).Q, axis, unit
        image, (total, missed, importance) = weighted.reduce(
            _covariance, *arguments, merge=fieldwise(sum, sum), stage="Filling: start"
        )
    left, values, _ = np.linalg.svd(image / rows, full_matrices=False)
    noise = max((total / rows - values[:rank].sum()) / max(usable.sum() - rank, 1), 1e-6 * variance)
    # A column that is known only where the weights are zero starts as a typical one.
    offsets = np.where(usable, offsets, np.nanmean(offsets))
    offsets[data.missing.cols] = np.nan
    rounding = 4 * np.finfo(float).eps * np.abs(columns.means) * np.sqrt(columns.known)
    constant = (columns.known >= _CONSTANT_FROM) & (columns.norms <= rounding)
    return {
        "modes": left[:, :rank] * np.sqrt(values[:rank]) * usable[:, None],
        "offsets": offsets,
        "noise": max(noise, floor),
        "leverages": np.zeros((len(Leverages._fields), len(usable))),
        "probes": np.zeros((len(usable), fill_steps.PROBES), dtype),
        "constants": np.where(constant, columns.means, np.nan),
        "known": columns.known,
        "rows": rows,
        "floor": floor,
        "mean_error": unit * math.sqrt(missed / importance) if importance else np.nan,
        "iterations": 0,
        "idle": 0,
        "lowest": np.full(2, np.inf),
    }


def _column_groups(matrix: Matrix, rank: int) -> list[slice]:
    """Return the columns whose normal equations each pass sums: all, if these fit in memory."""
    layout, cols = matrix.layout, matrix.shape[1]
    free = (matrix.space.engine.memory - layout.working_bytes) // summaries_alive(layout.threads)
    # The plan has left room for the summaries of an SVD, which are about as large as the modes.
    entries = cols * (rank + 1) + max(free, 0) // double(matrix.dtype).itemsize
    step = max(1, entries // fill_steps.entries_per_column(rank))
    return [slice(low, low + step) for low in range(0, cols, step)]


def _added(summaries: list[tuple[Totals, ColumnSums]]) -> tuple[Totals, ColumnSums]:
    totals, sums = (zip(*side, strict=True) for side in zip(*summaries, strict=True))
    return (
        Totals(*(sum(terms[1:], terms[0]) for terms in totals)),
        ColumnSums(*(sum(terms[1:], terms[0]) for terms in sums)),
    )


def _iterated(
    problem: _Problem, state: Iterate, stage: str, *, holding_out: bool
) -> tuple[Iterate, ErrorSums]:
    """Make one iteration. Return the next model, and the errors of the one that was given."""
    model, sample = state.model, problem.sample
    prior, solved = Prior.of(model, sample), []
    for cols in _column_groups(problem.matrix, model.modes.shape[1]):
        arguments = state, sample, holding_out, cols, problem.largest_unit
        totals, sums = problem.matrix.reduce(
            fill_steps.expectation, *arguments, merge=_added, fan_in=2, stage=stage
        )
        solved.append(fill_steps.solve_columns(sums, totals, model.offsets[cols], prior))
        del sums
    parameters = np.vstack([parameters for parameters, _ in solved])
    leverages = np.hstack([leverages for _, leverages in solved])
    errors, (residuals, freedom) = ErrorSums(*totals.errors), totals.residuals
    # If the noise fell far below the error on unseen values, spare modes would fit single gaps.
    unseen = model.noise
    if errors.held and sample.scattered:
        unseen = max(errors.noise, _LEAST_NOISE * errors.squared_errors) / errors.held
    noise = max(residuals / max(freedom, 1e-3 * sample.rows), unseen, problem.floor)
    model = replace(fill_steps.standardized(model, parameters, totals, sample), noise=noise)
    probes = totals.probes / np.sqrt(np.maximum(sample.known, 1))[:, None]
    return Iterate(model, Leverages(*leverages), probes), errors


def _restored(blank: Filling, saved: Saved) -> Iterate:
    model = replace(
        blank,
        modes=saved["modes"],
        offsets=saved["offsets"],
        noise=float(saved["noise"]),
        unweighted_modes=saved.get("unweighted_modes"),
    )
    return Iterate(model, Leverages(*saved["leverages"]), saved["probes"])


def _to_save(state: Iterate) -> Saved:
    model = state.model
    saved: Saved = {"modes": model.modes, "offsets": model.offsets, "noise": model.noise}
    if model.unweighted_modes is not None:
        saved["unweighted_modes"] = model.unweighted_modes
    return saved | {"leverages": np.array(state.leverages), "probes": state.probes}


def _converged(
    problem: _Problem, state: Iterate, saved: Saved, checkpoints: Checkpoints
) -> Iterate:
    """Iterate until the held-out errors stop falling, and record the progress in ``saved``."""
    while saved["idle"] <= _PATIENCE:
        last = saved["idle"] == _PATIENCE  # This one learns from the held-out values too.
        saved["iterations"] = saved["iterations"] + 1
        stage = f"Filling: step {saved['iterations']}"
        state, sums = _iterated(problem, state, stage, holding_out=not last)
        # The second error stands for the gaps, which a few cloudy snapshots may dominate.
        errors = np.array([sums.squared_errors / max(sums.held, 1), sums.weighted_errors])
        errors = errors if sums.held else np.full(2, state.model.noise)
        lower = errors < saved["lowest"] * (1 - _GAIN) ** 2
        falling = not last and lower.any() and errors[0] > 1e3 * problem.floor
        saved["idle"] = 0 if falling else saved["idle"] + 1
        saved["lowest"] = np.minimum(errors, saved["lowest"])
        saved["final" if last else "validation"] = np.array(sums)
        if falling and saved["iterations"] >= _MOST_ITERATIONS:
            if lower[0] and errors[0] > 1e9 * problem.floor:
                warn(
                    f"The fill was still improving after {_MOST_ITERATIONS} passes, so the known "
                    "values hardly determine some gaps. Check its held-out error."
                )
            saved["idle"] = _PATIENCE
        saved |= _to_save(state)
        checkpoints.remember("model", saved)
    return state


def _under_borrowed_gaps(problem: _Problem, state: Iterate, over_rows: bool) -> ErrorSums:
    """Refit a copy of the model without the values under borrowed gaps, and test it on them."""
    sample = problem.sample
    problem = replace(
        problem, sample=BorrowedGaps(sample.seed, sample.known, sample.rows, over_rows)
    )
    for _ in range(_FORGETTING):
        state, sums = _iterated(problem, state, "Filling: validation", holding_out=True)
    return sums


def _held_out_error(
    problem: _Problem, state: Iterate, saved: Saved, checkpoints: Checkpoints
) -> float | None:
    """Return the expected root mean square error in the gaps, or None if nothing tells it."""
    scattered, final = ErrorSums(*saved["validation"]), ErrorSums(*saved["final"])
    if not (scattered.held and final.gaps):
        return None
    error = scattered.error_in(final)
    if state.model.noise < 1e9 * problem.floor:  # The fill is exact, but for rounding errors.
        return problem.largest_unit * error
    if final.is_clustered:
        if "borrowed" not in saved:
            over_rows = final.within_rows > final.within_cols
            saved["borrowed"] = np.array(_under_borrowed_gaps(problem, state, over_rows))
            checkpoints.remember("model", saved)
        error = max(error, ErrorSums(*saved["borrowed"]).error_in(final))
    if scattered.is_uncertain:
        warn(
            "Too few values are known, in the rows and columns that have most of the fill's error, "
            "to measure that error. So held_out_error may be far off. Mask them, or add data."
        )
    elif final.is_extrapolated:
        warn(
            "Some gaps lie far from the known values of their row or column, so their fill is an "
            "extrapolation, and held_out_error may be off by a factor of two or more. Mask the "
            "emptiest rows or columns."
        )
    return problem.largest_unit * error


def _keeping_constants(model: Filling, constants: Array) -> Filling:
    """Fill what is constant along the scaled side exactly, or its errors would get unit variance.

    ``constants`` holds the value of each constant column, and NaN for the others.
    """
    if model.of_rows:
        return replace(model, constant_from=_CONSTANT_FROM)
    varying = np.isnan(constants)
    modes = np.where(varying[:, None], model.modes, 0)
    return replace(model, modes=modes, offsets=np.where(varying, model.offsets, constants))


def _fitted(data: Transformed, options: TransformOptions) -> Filling:
    checkpoints = data.checkpoints.within("fill")
    data = replace(
        data, with_gaps=replace(data.with_gaps, unchecked=False), checkpoints=checkpoints
    )
    weighted = _weighted_part(data, options)
    matrix = data.with_gaps if data.transposed else weighted
    blank, unit = Filling(np.empty(0), np.empty(0), 0, data.transposed), 1.0
    if options.scale:
        divisors, unit = _units(data, weighted, options)
        blank = replace(blank, divisors=divisors, of_rows=bool(data.axis_of(options.scale)))
        data = data.scaled(options.scale, divisors=divisors)
    saved = checkpoints.recall("model") or _first_state(weighted, data, options, blank, unit)
    sample = HeldOut(data.seed, saved["known"], int(saved["rows"]))
    problem = _Problem(matrix, sample, float(saved["floor"]), unit)
    state = _converged(problem, _restored(blank, saved), saved, checkpoints)
    error = _held_out_error(problem, state, saved, checkpoints)
    figures = data.missing.scattered, error, None if error is None else float(saved["mean_error"])
    model = state.model
    if options.scale in ("rows", "columns"):
        model = _keeping_constants(model, saved["constants"])
    return replace(model, report=dict(zip(Filling.REPORTED, figures, strict=True)))


def fit(data: Transformed, options: TransformOptions) -> Transformed:
    """Fill the gaps, if the census has found any that are scattered."""
    filling = data.fitted.filling or (_fitted(data, options) if data.missing.scattered else None)
    if filling is None:
        return data
    matrix = replace(data.with_gaps.then(filling), unchecked=False)
    return replace(data.knowing(filling=filling), with_gaps=matrix)
