"""Place sensors by the paper's methods: interpolation rows for as many modes as sensors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, squared_norms
from distdeim.errors import InputError
from distdeim.options import MethodOptions, PlaceOptions
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import dense
from distdeim.selection.constraints import Constraints, NoAllowedRowError, UnmetError
from distdeim.selection.rows import select_rows
from distdeim.sensors.design import Design, Designer
from distdeim.sensors.greedy import greedy_design
from distdeim.sensors.place_constraints import shortfall
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.sites import Candidates
from distdeim.store.checkpoints import Checkpoints


def interpolating(designer: Designer, opened: Callable[[Array], Matrix]) -> Design:
    """Return the design of ``options.method``. ``opened`` turns an array into a ``Matrix``."""
    sites, options, modes = designer.sites, designer.options, designer.modes
    count = options.count or 0
    if count > designer.usable and not (sites.spacing or sites.quota):
        raise shortfall(options, designer.usable, f"count={count}")
    barred = sites.barred(modes.matrix.shape[0])
    given = Constraints(sites.include, barred)
    if sites.groups:
        # An included group is one pivot: the row that is largest in the interpolated modes.
        basis = modes.matrix.leading(min(count, designer.rank))
        groups = (sites.rows(site) for site in sites.include[:, None])
        include = [rows[squared_norms(dense(basis.take(rows))).argmax()] for rows in groups]
        exclude = np.union1d(sites.rows(barred), modes.missing)
        given = Constraints(np.array(include, np.int64), exclude)
    if sites.groups or sites.spacing or sites.quota:
        given = replace(given, row_filter=sites.allows_rows)

    # If fewer sensors fit, find a count that does, exactly as a call with that count would.
    fitting, checkpoints = min(count, designer.usable), designer.checkpoints
    while True:
        basis = modes.discounted(designer.search_prior(fitting).noise).matrix.leading(designer.rank)
        if (picks := _pivots(basis, fitting, options, given, checkpoints)) is None:
            raise InputError(
                f"method={options.method!r} cannot read even the first mode from the rows that "
                "the constraints leave. Allow others, or leave method out."
            )
        if len(picks) == count:
            return designer.design(partial(_for_fold, options, given, opened), sites.of_rows(picks))
        if len(picks) == fitting:
            raise shortfall(options, fitting, f"count={count}")
        fitting, checkpoints = len(picks), Checkpoints()


def _pivots(
    basis: Matrix, count: int, options: PlaceOptions, given: Constraints, checkpoints: Checkpoints
) -> Indices | None:
    """Return ``count`` rows, or as many as fit. Return None if no allowed row sees the first mode.

    If the allowed rows cannot interpolate ``count`` modes, fewer modes are oversampled.
    """
    method, k = MethodOptions(options.b, options.method), min(count, basis.shape[1])
    while k:
        leading, saved = basis.leading(k), checkpoints.within(f"rank-{k}")
        try:
            return select_rows(
                leading, method, given, saved, name="", extra=count - k, orthonormal=True
            ).indices
        except NoAllowedRowError as error:
            k = min(k - 1, max(error.count, k // 2))
        except UnmetError:
            k -= 1
    return None


def _for_fold(
    options: PlaceOptions,
    given: Constraints,
    opened: Callable[[Array], Matrix],
    candidates: Candidates,
    prior: Posterior,
    count: int,
) -> Indices:
    """Return the sites that the method picks among a sample, from the modes of one fold."""
    sites, numbers = candidates.sites, candidates.numbers
    sample, order = np.unique(sites.rows(numbers), return_index=True)
    basis, r_factor = np.linalg.qr(candidates.read(numbers)[order] @ prior.root[:, :count])
    sizes = np.abs(r_factor.diagonal())
    k = int(np.logical_and.accumulate(sizes > 1e-10 * sizes.max()).sum())

    def in_sample(rows: Indices, picks: Indices, new: Indices) -> Array:
        return sites.allows_rows(sample[rows], sample[picks], sample[new])

    row_filter = in_sample if given.row_filter else None
    sampled = Constraints(np.searchsorted(sample, given.include), NO_ROWS, row_filter=row_filter)
    picks = _pivots(opened(basis[:, :k]), count, options, sampled, Checkpoints()) if k else None
    if picks is None:
        return greedy_design(candidates, prior, count)
    return sites.of_rows(sample[picks])
