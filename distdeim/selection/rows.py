"""Select rows from a basis: prepare it, honour constraints, run the loop, oversample."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.matrix.chunked import Matrix, copy_rows
from distdeim.options import MethodOptions
from distdeim.pivoting.decision import Roundoff
from distdeim.pivoting.greedy import Volume
from distdeim.selection import conditioning
from distdeim.selection.block_deim import block_deim
from distdeim.selection.blocks import RankError, Schedule
from distdeim.selection.constraints import Constraints, UnmetError, vanishing_weights
from distdeim.selection.methods import method_of
from distdeim.selection.panels import Columns, Pending, Residual
from distdeim.selection.trail import Trail
from distdeim.selection.wide_qr import greedy_rounds
from distdeim.slabs import dense, double, require_finite, within
from distdeim.store.checkpoints import Checkpoints


@dataclass(frozen=True)
class Picked:
    """Selected indices, and the basis at them."""

    indices: Indices
    rows: Array
    #: The same rows of an orthonormal basis with the same span.
    orthonormal_rows: Array
    #: The largest cosine between two of the first few columns, if they look like raw data.
    cosine: float = 0.0


def _copy_usable(
    slab: Slab, start: int, exclude: Indices, direction: Array, *, out: Array
) -> float:
    probed = conditioning.probe(slab, start, direction)
    if not math.isfinite(probed):  # Before the rest is copied in vain.
        require_finite(dense(slab))
    copy_rows(slab, start, out=out)
    out[within(exclude, start, len(out))] = 0
    return probed


def _zero_rows(exclude: Indices, slab: Array, rows: slice | Indices, cols: slice) -> Array:
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    usable = exclude[np.searchsorted(exclude, numbers).clip(max=len(exclude) - 1)] != numbers
    return np.asarray(slab * usable[:, None])


def _scaled(scale: float, slab: Array, rows: slice | Indices, cols: slice) -> Array:
    return scale * slab


def _largest_entry(slab: Array, start: int) -> float:
    require_finite(slab)
    return float(np.abs(slab).max())


def kept_sizes(
    shape: tuple[int, int], dtype: np.dtype[Any], method: Schedule, spare_bytes: int, copied: bool
) -> tuple[list[int], int]:
    """Return the sizes of the arrays to keep in memory, and the bytes of the basis in scratch.

    A narrow block is kept only if it fits, and is otherwise computed in each round. A wide one
    has to be kept, unless it is the basis itself, and so has the first claim on memory.
    """
    (rows, k), wide = shape, method.rule.in_rounds(method.width)
    basis = rows * k * dtype.itemsize if copied else 0
    block = 0 if wide and method.width == k else rows * method.width * double(dtype).itemsize
    held = basis if basis + (block if wide else 0) <= spare_bytes else 0
    return [held, block if wide or held + block <= spare_bytes else 0], basis - held


def _in_taller_slabs(basis: Matrix) -> Matrix:
    """Join the slabs of a band, since each costs a narrow block's round a file and a step.

    The plan's room for temporaries holds the copy of such a slab, if that is the only one.
    Afterwards no band is decoded, and the rounds have that room.
    """
    layout = basis.layout
    if basis.sparse or basis.transforms or not basis.stored:
        return basis
    slabs = basis.rows.band_rows // layout.slab_rows
    most = 4 if basis.rows.data.dtype == double(basis.dtype) else 2
    joined = next(n for n in range(most, 0, -1) if slabs % n == 0)
    return replace(basis, layout=replace(layout, slab_rows=joined * layout.slab_rows))


def _prepare(basis: Matrix, exclude: Indices, method: Schedule) -> tuple[Matrix, float]:
    """Return a dense copy that rounds can read cheaply, if one is needed, and a probe's sum."""
    direction = conditioning.probe_direction(basis.shape[1])
    # The probe sees every entry, so it finds NaN without a check of its own.
    basis = replace(basis, unchecked=False)
    spill = kept_sizes(basis.shape, basis.dtype, method, basis.space.spare_bytes, True)[1] > 0
    in_scratch = basis.rows.is_source and basis.layout.rechunk_window is not None
    if (basis.at_hand and not len(exclude)) or (in_scratch and spill):
        local = replace(basis, rows=replace(basis.rows, is_source=False))
        probed = (basis if in_scratch else local).reduce(conditioning.probe, direction, merge=sum)
        return local.then(partial(_zero_rows, exclude)) if len(exclude) else local, probed
    options: dict[str, Any] = {"cols": basis.shape[1], "dtype": basis.dtype, "merge": sum}
    if spill and method.exact and not method.rule.in_rounds(method.width):
        basis = _in_taller_slabs(basis)
    stage = "Copying the basis" if spill else "Reading the basis"
    return basis.map(_copy_usable, exclude, direction, stage=stage, spill=spill, **options)


def select_rows(
    basis: Matrix,
    options: MethodOptions,
    constraints: Constraints,
    checkpoints: Checkpoints,
    *,
    name: str,
    extra: int = 0,
    orthonormal: bool = False,
) -> Picked:
    """Return one row for each column of the basis, and ``extra`` more. Included ones come first.

    A basis that is neither known nor found to be ``orthonormal`` is read once more, for η.
    """
    (total, k), side = basis.shape, constraints.side
    constraints.check_count(total, k + extra)
    saved = checkpoints.recall(f"{side}s-selected")
    if saved is not None and "orthonormal_rows" in saved:
        return Picked(
            saved["indices"], saved["rows"], saved["orthonormal_rows"], float(saved["cosine"])
        )
    roundoff, whole = Roundoff.of_input(basis.dtype, k), basis
    method = method_of(options).schedule(options, k)
    # A basis in memory is one chunk, whose plain tournament is exact.
    method = replace(method, exact=method.exact or basis.resident)
    basis, probed = _prepare(basis, constraints.exclude, method)
    basis, scale = basis.in_long_parts(), 1.0
    if not 1e-100 < probed < 1e100:
        # Scores are squares. A power of two keeps them in range and changes no digit.
        exponent = math.frexp(basis.reduce(_largest_entry, merge=max))[1]
        scale = math.ldexp(1, min(-exponent, 1000))
        basis = basis.then(partial(_scaled, scale))

    # glibc hands freed memory back to the system, and has it cleared again for each block, until
    # it has once seen a larger array go.
    np.empty(min(basis.layout.working_bytes, 2**24), np.uint8)
    with basis.space.progress.stage(f"Selecting {side}s", k + extra) as tick:
        trail = Trail(checkpoints, f"{side}s-so-far", tick)
        try:
            picks = _interpolation_rows(basis, method, constraints, roundoff, extra, trail)
        except RankError as error:
            where = f" on the usable {side}s" if len(constraints.exclude) else ""
            hint = "" if constraints else f" (within columns 0 to {error.column})"
            remedy = "Lower k" + (
                ", or exclude fewer." if where else ", or drop dependent columns."
            )
            raise UnmetError(f"The rank of {name}{where} is below k={k}{hint}. {remedy}") from None
        if len(picks) < k + extra:
            state, taken = Volume.of(basis.take(picks)), np.union1d(picks, constraints.exclude)
            for new in greedy_rounds(basis, state, k + extra - len(picks), taken, None):
                picks = np.concatenate([picks, new])
                tick(len(new))
    rows = basis.take(picks) / scale
    picked = Picked(picks, rows, rows)
    if not orthonormal and not conditioning.is_orthonormal(probed, whole.dtype):
        # The copy lacks the excluded rows, which are interpolated too.
        whole, scale = (whole, 1.0) if len(constraints.exclude) else (basis, scale)
        normal, gram = conditioning.orthonormalised(whole, rows * scale)
        picked = Picked(picks, rows, normal, conditioning.raw_data_cosine(basis, gram, picks))
    checkpoints.remember(f"{side}s-selected", vars(picked))
    return picked


def _interpolation_rows(
    basis: Matrix,
    method: Schedule,
    constraints: Constraints,
    roundoff: Roundoff,
    extra: int,
    trail: Trail,
) -> Indices:
    """Return the included rows, and as many more as it takes to reach full rank."""
    included, k, side = constraints.include, basis.shape[1], constraints.side
    columns = Columns(basis, 0, roundoff)
    if len(included):
        rows = basis.take(included)
        require_finite(rows)
        weights = vanishing_weights(rows, roundoff)
        surplus = len(included) + weights.shape[1] - k
        if surplus > extra:
            remedy = "Include fewer" + (
                "." if constraints.suffix else f", or pass extra={surplus}."
            )
            raise UnmetError(
                f"The {len(included)} {side}s of include{constraints.suffix} have rank "
                f"{k - weights.shape[1]} in the basis, so {k + surplus} {side}s are needed to "
                f"reach k={k}. {remedy}"
            )
        if not weights.shape[1]:
            return included
        roundoff, method = roundoff.projected(rows, weights), method.within(weights.shape[1])
        unseen = Residual(columns, weights, included)
        if unseen.fits or method.rule.in_rounds(method.width):
            columns = Columns(unseen.matrix(), 0, roundoff)
        else:
            columns = Columns(basis, 0, roundoff, pending=Pending(weights, included))

    left = columns.stop
    whole = method.width == left and method.exact and not method.adaptive
    # A basis that is one wide block is its own residual, and each of its rounds is a checkpoint.
    wide = method.rule.in_rounds(left) if whole else None
    picks = wide(columns.matrix, roundoff, trail) if wide else block_deim(columns, method, trail)
    if len(picks) < left:
        raise RankError(left - 1)
    return np.concatenate([included, picks])
