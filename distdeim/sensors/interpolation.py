"""Sensors by the paper's methods, which choose for interpolation in as many modes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.options import MethodOptions
from distdeim.selection.constraints import Constraints, UnmetError
from distdeim.selection.rows import select_rows
from distdeim.sensors.capacity import shortfall
from distdeim.sensors.design import Design, Designer
from distdeim.sensors.greedy import designed
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.sites import Offers
from distdeim.store.checkpoints import Checkpoints


def interpolating(designer: Designer, opened: Callable[[Array], Matrix]) -> Design:
    """Choose among all rows, and for each fold among a sample, which ``opened`` makes a matrix."""
    sites, options = designer.sites, designer.options
    count, selecting = options.count or 0, MethodOptions(options.b, options.method)
    if count > designer.usable:
        raise shortfall(options, designer.usable, f"count={count}")

    def selected(basis: Matrix, given: Constraints, checkpoints: Checkpoints) -> Indices | None:
        """Where the constraints leave some modes unseen, the earlier ones are interpolated."""
        for k in range(min(count, basis.shape[1]), 0, -1):
            arguments = basis.leading(k), selecting, given, checkpoints.within(f"rank-{k}")
            with suppress(UnmetError):
                return select_rows(*arguments, name="", extra=count - k, orthonormal=True).indices
        return None

    def of_sample(offers: Offers, prior: Posterior, count: int) -> Indices:
        basis, triangle = np.linalg.qr(offers.rows @ prior.root[:, :count])
        sizes = np.abs(triangle.diagonal())
        k = int(np.logical_and.accumulate(sizes > 1e-10 * sizes.max()).sum())
        given = Constraints(offers.positions(sites.include), NO_ROWS)
        found = selected(opened(basis[:, :k]), given, Checkpoints()) if k else None
        return designed(offers, prior, count) if found is None else offers.numbers[found]

    given = Constraints(sites.include, sites.exclude)
    basis = designer.modes.discounted(designer.choosing(count).noise).matrix
    if (picks := selected(basis.leading(designer.rank), given, designer.checkpoints)) is None:
        raise InputError(
            f"method={options.method!r} cannot read even the first mode from the rows that "
            "include and exclude leave. Allow others, or leave method out."
        )
    return designer.design(of_sample, picks)
