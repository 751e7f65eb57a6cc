"""Fill scattered gaps from a low-rank model, which is fitted by expectation maximisation.

Some known values are held out, and the iterations stop when the error on them stops falling. Rows
of zero weight are filled, but take no part in the fit or in its error.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector, random_rows, squared_norms, squares
from distdeim.errors import InputError, warn
from distdeim.labels.axes import NamedArray
from distdeim.labels.timeline import MONTHS
from distdeim.options import TransformOptions
from distdeim.preprocessing.climatology import warn_of_unseen_months
from distdeim.preprocessing.fill_errors import BorrowedGaps, ErrorSums, HeldOut, Leverages
from distdeim.preprocessing.filling import PROBES, Filling, FitState, iterate
from distdeim.preprocessing.standardization import Moments, ScalePrior, find_scales, moments
from distdeim.preprocessing.transform import Fitted, Inverse, Transform, VectorReader, dimension_of
from distdeim.preprocessing.weights import WeightRows
from distdeim.runtime.lazy_arrays import blocks_of
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.scaling import ScaleFactors
from distdeim.runtime.slabs import double_dtype, frobenius
from distdeim.runtime.tasks import fieldwise
from distdeim.store.checkpoints import Checkpoints

if TYPE_CHECKING:
    from distdeim.preprocessing import Transformed
    from distdeim.store.result_format import StoredResult

#: The passes that a plan expects, and the most iterations.
_USUAL_PASSES, _MOST_ITERATIONS = 12, 60
#: The iterations stop once this many in a row have not lowered the error by this share.
_PATIENCE, _GAIN = 2, 0.002
#: The iterations in which a model forgets the values under borrowed gaps, and is tested on them.
_FORGETTING = 4
#: The rank to fill with if ``tol`` is to choose the rank of the SVD.
RANK_FOR_TOL = 30
#: This many known values, if they are all equal, show that a row or a column is constant.
_CONSTANT_FROM = 4
#: The model holds variances, so the input's size must lie between this and its reciprocal.
_LARGEST = 1e120

#: The state of the fit, as its checkpoint holds it. ``_initial_state`` lists the entries. "idle"
#: counts the iterations since the held-out errors last fell below the "lowest".
Saved = dict[str, Any]
#: The fields of ``Filling`` that each iteration changes.
_LEARNT = "modes", "offsets", "unweighted_modes", "noise"


class FillGaps(Transform):
    """Replace scattered NaN by the estimates of a low-rank model."""

    option = "gaps"

    def fit(self, data: Transformed, options: TransformOptions) -> Fitted:
        if data.fitted.filling or not data.missing.scattered:
            return data.fitted
        if data.months is not None:  # The model must hold the seasons beside the anomalies' modes.
            warn_of_unseen_months(data.with_gaps, data.months, data.transposed, data.missing)
            data = replace(data, rank=data.rank + MONTHS - 1)
        return replace(data.fitted, filling=_fit_model(data, options))

    def apply(self, data: Transformed, options: TransformOptions) -> Transformed:
        if data.fitted.filling is None:
            return data
        filled = replace(data.with_gaps.then(data.fitted.filling), unchecked=False)
        return replace(data, with_gaps=filled)

    def invert(self, inverse: Inverse, fitted: Fitted, options: TransformOptions) -> Inverse:
        """Filling changes no known value, and a reconstruction is meant to cover the gaps."""
        return inverse

    def state(self, fitted: Fitted, options: TransformOptions) -> dict[str, NamedArray]:
        model = fitted.filling
        if model is None:
            return {}
        short = "row" if model.transposed else "col"
        constant_from = None if model.constant_from is None else [model.constant_from]
        return {
            "fill_modes": (model.modes, (short, "fill_mode")),
            "fill_unweighted_modes": (model.unweighted_modes, (short, "fill_mode")),
            "fill_offsets": (model.offsets, (short,)),
            "fill_noise": ([model.noise], ("fill_noise_",)),
            "fill_constant_from": (constant_from, ("fill_constant_from_",)),
            "fill_scale": (model.divisors, dimension_of(options.scale)),
        }

    def restore(self, fitted: Fitted, stored: StoredResult, read_vector: VectorReader) -> Fitted:
        if "fill_modes" not in stored:
            return fitted
        info = stored.attrs["info"]
        transposed = stored.array("fill_modes").metadata.dimension_names[0] == "row"  # type: ignore[union-attr, index]
        model = Filling(
            modes=stored.read("fill_modes"),
            offsets=stored.read("fill_offsets"),
            noise=float(stored.read("fill_noise")[0]),
            transposed=transposed,
            divisors=read_vector("fill_scale"),
            of_rows=(info.get("scale") != "columns") != transposed,
            report={name: info.get(name) for name in Filling.REPORTED},
        )
        if "fill_unweighted_modes" in stored:
            model = replace(model, unweighted_modes=stored.read("fill_unweighted_modes"))
        if "fill_constant_from" in stored:
            model = replace(model, constant_from=int(stored.read("fill_constant_from")[0]))
        return replace(fitted, filling=model)

    def passes(self, options: TransformOptions) -> int:
        return _USUAL_PASSES

    def needs_whole_rows(self, options: TransformOptions, known: Fitted) -> str | None:
        return "gaps='fill'" if options.gaps else None


def _hide_unweighted(
    factors: ScaleFactors, transposed: bool, slab: Slab, rows: slice | Indices, cols: slice
) -> Array:
    """The step that makes the input's rows of zero weight missing."""
    hidden = np.asarray(slab).copy()
    if transposed:
        hidden[:, factors.negligible_positions(cols)] = np.nan
    else:
        hidden[factors.negligible_positions(rows)] = np.nan
    return hidden


def _weighted_part(data: Transformed, options: TransformOptions) -> Matrix:
    """Return the matrix in which the input's rows of zero weight are missing."""
    if data.fitted.weights is None:
        return data.with_gaps
    scaling = WeightRows().apply(data, options).scaling
    factors = scaling.cols if data.transposed else scaling.rows
    if factors.negligible_weight is None:
        return data.with_gaps
    return data.with_gaps.then(partial(_hide_unweighted, factors, data.transposed))


def _model_divisors(data: Transformed, weighted: Matrix, side: str) -> tuple[Vector, float]:
    """Return the divisors in which the model is fitted, and the largest among rows with weight.

    They are close to the divisors that ``scale`` will find for the filled matrix.
    """
    divisors = find_scales(replace(data, with_gaps=weighted), side)[0]
    # A constant or hidden row has the divisor 1.
    largest = max(float(x[x != 1].max(initial=0)) for x in blocks_of(divisors)) or 1.0
    if side == "variables":
        return divisors, largest
    # Rows of zero weight are filled too, so they need divisors of their own.
    matrix = data.with_gaps if side == "rows" else weighted
    data = replace(data, with_gaps=matrix, checkpoints=data.checkpoints.within("posterior"))
    return find_scales(data, side, prior=ScalePrior.of(divisors))[0], largest


def _column_moments(slab: Array, start: int) -> tuple[Moments, int]:
    """Return the moments of the columns, and the number of rows with a known value."""
    return moments(slab, 0), int(np.count_nonzero(~np.isnan(slab).all(axis=1)))


def _errors_of_means(values: Array, known: Array, held_out: HeldOut, axis: int) -> Array:
    """Return each value minus the mean of the others along ``axis``.

    For axis 0, the means of the columns must have been subtracted already.
    """
    counts = held_out.known
    if axis == 1:
        counts = known.sum(axis=1, keepdims=True)
        values = values - np.nansum(values, axis=1, keepdims=True) / np.maximum(counts, 1)
    return np.asarray(values * (counts / np.maximum(counts - 1, 1)))


def _times_covariance(
    slab: Array, start: int, model: Filling, held_out: HeldOut, basis: Array, axis: int, unit: float
) -> tuple[Array, Array]:
    """Multiply ``basis`` by the covariance of the rows, with their means in the gaps.

    Also return three sums: of the squared values, of the held-out errors of a plain fill with the
    means along ``axis``, and of the weights of these errors. A model should beat that plain fill.
    Errors are summed in multiples of ``unit``, the largest of the model's divisors.
    """
    product = np.zeros(basis.shape, model.modes.dtype)
    totals = np.zeros(3)
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        known = ~np.isnan(values)
        held = held_out.among(known, start + np.arange(span.start, span.stop))
        errors = _errors_of_means(values + model.offsets if axis else values, known, held_out, axis)
        importance = held_out.importance(known, *np.nonzero(held))
        missed = importance @ squares(errors[held] * (units[held] / unit))
        known &= ~held
        values = np.where(known, values, model.estimate(values, known, slab.size))
        product += values.T @ (values.conj() @ basis)
        totals += squared_norms(values).sum(), missed, importance.sum()
    return product, totals


def _initial_state(
    weighted: Matrix, data: Transformed, options: TransformOptions, blank: Filling, unit: float
) -> Saved:
    """Return the state before the first iteration: the modes of the matrix filled with means.

    This takes three passes: one for the means, and two of subspace iteration.
    """
    columns, rows = weighted.then(data.scaling).reduce(
        _column_moments, merge=fieldwise(Moments.merged, sum), stage="Filling: means"
    )
    usable = columns.known > 0
    dtype = double_dtype(weighted.dtype)
    spread = frobenius(columns.norms) / math.sqrt(columns.known.sum())
    size = math.hypot(spread, frobenius(columns.means) / math.sqrt(len(usable)))
    if size and not 1 / _LARGEST < size < _LARGEST:
        raise InputError(
            f"The values are about {size:.0e} in size, but gaps='fill' needs sizes from "
            f"{1 / _LARGEST:.0e} to {_LARGEST:.0e}. Change their unit, or mask any fill values."
        )
    floor = 1e-21 * (size or 1 / _LARGEST) ** 2
    offsets = np.where(usable, columns.means, np.nan)
    # A model with one constant mode fills each row's gaps with that row's mean.
    level = np.where(usable, spread, 0)[:, None]
    flat = replace(
        blank, modes=level.astype(dtype), offsets=offsets, noise=0.01 * spread**2 + floor
    )
    # Beside the decomposition's modes, one is for the means, and a few for what these modes miss.
    rank = max(1, min(data.rank + 3 + data.rank // 4, int(usable.sum()) - 1))
    product = random_rows(np.arange(len(usable)), min(rank + 10, int(usable.sum())), data.seed)
    held_out = HeldOut(data.seed, columns.known, rows)
    axis = data.axis_of(options.center or "rows")
    for _ in range(2):  # Subspace iteration.
        arguments = flat, held_out, np.linalg.qr(product).Q, axis, unit
        product, (total, missed, importance) = weighted.reduce(
            _times_covariance, *arguments, merge=fieldwise(sum, sum), stage="Filling: start"
        )
    left, values, _ = np.linalg.svd(product / rows, full_matrices=False)
    noise = (total / rows - values[:rank].sum()) / max(usable.sum() - rank, 1)
    # A column that is known only where the weights are zero starts as a typical one.
    offsets = np.where(usable, offsets, np.nanmean(offsets))
    offsets[data.missing.cols] = np.nan
    rounding = 4 * np.finfo(float).eps * np.abs(columns.means) * np.sqrt(columns.known)
    constant = (columns.known >= _CONSTANT_FROM) & (columns.norms <= rounding)
    return {
        "modes": left[:, :rank] * np.sqrt(values[:rank]) * usable[:, None],
        "offsets": offsets,
        "noise": max(noise, 1e-6 * spread**2, floor),
        "leverages": np.zeros((len(Leverages._fields), len(usable))),
        "probes": np.zeros((len(usable), PROBES), dtype),
        "constants": np.where(constant, columns.means, np.nan),
        "known": columns.known,
        "rows": rows,
        "floor": floor,
        "mean_error": unit * math.sqrt(missed / importance) if importance else np.nan,
        "iterations": 0,
        "idle": 0,
        "lowest": np.full(2, np.inf),
    }


def _converge(matrix: Matrix, state: FitState, saved: Saved, checkpoints: Checkpoints) -> FitState:
    """Iterate until the held-out errors stop falling, and record the progress in ``saved``."""
    while saved["idle"] <= _PATIENCE:
        last = saved["idle"] == _PATIENCE  # The last one learns from held-out values too.
        saved["iterations"] = saved["iterations"] + 1
        stage = f"Filling: step {saved['iterations']}"
        state, sums = iterate(matrix, state, stage, holding_out=not last)
        if sums.held:  # The second error stands for the gaps, which few snapshots may dominate.
            errors = np.array([sums.squared_errors / sums.held, sums.weighted_errors])
        else:
            errors = np.full(2, state.model.noise)
        lower = errors < saved["lowest"] * (1 - _GAIN) ** 2
        falling = not last and lower.any() and errors[0] > 1e3 * state.floor
        saved["idle"] = 0 if falling else saved["idle"] + 1
        saved["lowest"] = np.minimum(errors, saved["lowest"])
        saved["final" if last else "validation"] = np.array(sums)
        if falling and saved["iterations"] >= _MOST_ITERATIONS:
            if lower[0] and errors[0] > 1e9 * state.floor:
                warn(
                    f"The fill was still improving after {_MOST_ITERATIONS} passes, so the known "
                    "values hardly determine some gaps. Check its held-out error."
                )
            saved["idle"] = _PATIENCE
        saved |= {name: x for name in _LEARNT if (x := getattr(state.model, name)) is not None}
        saved |= {"leverages": np.array(state.leverages), "probes": state.column_probes}
        checkpoints.remember("model", saved)
    return state


def _under_borrowed_gaps(matrix: Matrix, state: FitState, over_rows: bool) -> ErrorSums:
    """Refit a copy of the model without the values under borrowed gaps, and test it on them."""
    state = replace(state, held_out=BorrowedGaps(**vars(state.held_out), over_rows=over_rows))
    for _ in range(_FORGETTING):
        state, sums = iterate(matrix, state, "Filling: validation", holding_out=True)
    return sums


def _held_out_error(
    matrix: Matrix, state: FitState, saved: Saved, checkpoints: Checkpoints
) -> float | None:
    """Return the expected root mean square error in the gaps, or None if nothing tells it."""
    scattered, final = ErrorSums(*saved["validation"]), ErrorSums(*saved["final"])
    if not (scattered.held and final.gaps):
        return None
    error = scattered.error_in(final)
    if state.model.noise < 1e9 * state.floor:  # The fill is exact, but for rounding errors.
        return state.largest_unit * error
    if final.is_clustered:
        if "borrowed" not in saved:
            over_rows = final.within_rows > final.within_cols
            saved["borrowed"] = np.array(_under_borrowed_gaps(matrix, state, over_rows))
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
    return state.largest_unit * error


def _keeping_constants(model: Filling, constants: Array) -> Filling:
    """Fill what is constant along the scaled side exactly, or its errors would get unit variance.

    ``constants`` holds the value of each constant column, and NaN for the others.
    """
    if model.of_rows:
        return replace(model, constant_from=_CONSTANT_FROM)
    varying = np.isnan(constants)
    modes = np.where(varying[:, None], model.modes, 0)
    return replace(model, modes=modes, offsets=np.where(varying, model.offsets, constants))


def _fit_model(data: Transformed, options: TransformOptions) -> Filling:
    """Fit the model, resuming from a checkpoint if there is one, and measure its error."""
    checkpoints = data.checkpoints.within("fill")
    with_gaps = replace(data.with_gaps, unchecked=False)
    data = replace(data, with_gaps=with_gaps, checkpoints=checkpoints)
    weighted = _weighted_part(data, options)
    # Columns of zero weight stay in the matrix to fit, since their modes are needed too.
    matrix = with_gaps if data.transposed else weighted
    blank = Filling(np.empty(0), np.empty(0), 0, data.transposed)
    unit = 1.0
    if options.scale:
        divisors, unit = _model_divisors(data, weighted, options.scale)
        blank = replace(blank, divisors=divisors, of_rows=data.axis_of(options.scale) == 1)
        data = data.scaled(options.scale, divisors=divisors)
    saved = checkpoints.recall("model") or _initial_state(weighted, data, options, blank, unit)
    learnt: Saved = {name: saved[name] for name in _LEARNT if name in saved}
    learnt["noise"] = float(learnt["noise"])  # A checkpoint gives arrays.
    model = replace(blank, **learnt)
    held_out = HeldOut(data.seed, saved["known"], int(saved["rows"]))
    leverages = Leverages(*saved["leverages"])
    state = FitState(model, leverages, saved["probes"], held_out, float(saved["floor"]), unit)
    state = _converge(matrix, state, saved, checkpoints)
    error = _held_out_error(matrix, state, saved, checkpoints)
    figures = data.missing.scattered, error, None if error is None else float(saved["mean_error"])
    model = state.model
    if options.scale in ("rows", "columns"):
        model = _keeping_constants(model, saved["constants"])
    return replace(model, report=dict(zip(Filling.REPORTED, figures, strict=True)))
