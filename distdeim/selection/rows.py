"""Select rows from a basis: prepare it, honour constraints, run the loop, oversample."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix, copy_rows
from distdeim.options import MethodOptions
from distdeim.pivoting.decision import Roundoff
from distdeim.pivoting.greedy import Volume
from distdeim.selection import conditioning
from distdeim.selection.block_deim import block_deim
from distdeim.selection.blocks import RankError
from distdeim.selection.constraints import Constraints, vanishing_weights
from distdeim.selection.methods import method_of
from distdeim.selection.panels import project
from distdeim.selection.trail import Trail
from distdeim.selection.wide_qr import greedy_rounds
from distdeim.slabs import double, require_finite, within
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
    copy_rows(slab, start, out=out)
    out[within(exclude, start, len(out))] = 0
    return conditioning.probe(slab, start, direction)


def _largest_entry(slab: Array, start: int) -> float:
    require_finite(slab)
    return float(np.abs(slab).max())


def kept_sizes(basis_bytes: int, block_bytes: int, spare_bytes: int) -> tuple[list[int], int]:
    """For the plan: the arrays that are kept in memory if they fit, and the bytes that are not."""
    if basis_bytes == block_bytes:  # One block, which is the basis itself.
        return [basis_bytes], 0
    if basis_bytes + block_bytes <= spare_bytes:  # The basis must leave room for a block.
        return [basis_bytes, block_bytes], 0
    return [block_bytes], basis_bytes


def _prepare(basis: Matrix, exclude: Indices, width: int) -> tuple[Matrix, float]:
    """Return a dense copy that rounds can read cheaply, if one is needed, and a probe's sum."""
    direction = conditioning.probe_direction(basis.shape[1])
    if basis.at_hand and not len(exclude):
        # The probe sees every entry, so it finds NaN without a pass of its own.
        basis = replace(basis, unchecked=False, rows=replace(basis.rows, is_source=False))
        return basis, basis.reduce(conditioning.probe, direction, merge=sum)
    block_bytes = basis.shape[0] * width * double(basis.dtype).itemsize
    options: dict[str, Any] = {"cols": basis.shape[1], "dtype": basis.dtype, "merge": sum}
    spill = width < basis.shape[1] and basis.nbytes + block_bytes > basis.space.spare_bytes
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
    basis, probed = _prepare(
        basis, constraints.exclude, method_of(options).schedule(options, k).width
    )
    basis, scale = basis.in_long_parts(), 1.0
    if not 1e-100 < probed < 1e100:
        # Scores are squares. A power of two keeps them in range and changes no digit.
        exponent = math.frexp(basis.reduce(_largest_entry, merge=max))[1]
        scale = math.ldexp(1, min(-exponent, 1000))
        basis = basis.times(scale * np.eye(k))

    with basis.space.progress.stage(f"Selecting {side}s", k + extra) as tick:
        trail = Trail(checkpoints, f"{side}s-so-far", tick)
        try:
            picks = _interpolation_rows(basis, options, constraints, roundoff, extra, trail)
        except RankError as error:
            where = f" on the usable {side}s" if len(constraints.exclude) else ""
            hint = "" if constraints else f" (within columns 0 to {error.column})"
            remedy = "Lower k" + (
                ", or exclude fewer." if where else ", or drop dependent columns."
            )
            raise InputError(f"The rank of {name}{where} is below k={k}{hint}. {remedy}") from None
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
    options: MethodOptions,
    constraints: Constraints,
    roundoff: Roundoff,
    extra: int,
    trail: Trail,
) -> Indices:
    """Return the included rows, and as many more as it takes to reach full rank."""
    included, k, side = constraints.include, basis.shape[1], constraints.side
    if len(included):
        rows = basis.take(included)
        require_finite(rows)
        weights = vanishing_weights(rows, roundoff)
        surplus = len(included) + weights.shape[1] - k
        if surplus > extra:
            remedy = "Include fewer" + (
                "." if constraints.suffix else f", or pass extra={surplus}."
            )
            raise InputError(
                f"The {len(included)} {side}s of include{constraints.suffix} have rank "
                f"{k - weights.shape[1]} in the basis, so {k + surplus} {side}s are needed to "
                f"reach k={k}. {remedy}"
            )
        if not weights.shape[1]:
            return included
        roundoff = roundoff.projected(rows, weights)
        basis = basis.map(project, weights, np.sort(included), None, cols=weights.shape[1])[0]

    left = basis.shape[1]
    method = method_of(options).schedule(options, left)
    whole = method.width == left and (method.exact or basis.resident) and not method.adaptive
    # A basis that is one wide block is its own residual, and each of its rounds is a checkpoint.
    wide = method.rule.in_rounds(left) if whole else None
    picks = wide(basis, roundoff, trail) if wide else block_deim(basis, method, roundoff, trail)
    if len(picks) < left:
        raise RankError(left - 1)
    return np.concatenate([included, picks])
