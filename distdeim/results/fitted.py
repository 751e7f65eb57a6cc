"""The fitted transforms that an SVD, a CUR or a network holds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Vector
from distdeim.errors import InputError
from distdeim.io.objects import check_adjoint, open_if_operator
from distdeim.job import Job
from distdeim.labels.axes import NamedArray
from distdeim.labels.timeline import MONTHS, elapsed_months
from distdeim.linalg.operator import Operator
from distdeim.linalg.routes import columns_instead, route_with_transforms
from distdeim.options import TransformOptions
from distdeim.preprocessing import (
    TRANSFORMS,
    Fitted,
    Inverse,
    Transformed,
    inverse_of,
    options_needing_whole_rows,
)
from distdeim.preprocessing.filling import Filling
from distdeim.preprocessing.transform import Weights
from distdeim.results.base import Result, read_factor
from distdeim.results.origin import Origin
from distdeim.runtime.layout import Demand
from distdeim.runtime.memory import MemoryRefusal
from distdeim.runtime.opening import load_if_cheap
from distdeim.runtime.scaling import Scaling
from distdeim.runtime.slabs import MatrixFree, NonFiniteError

if TYPE_CHECKING:
    from distdeim.store.result_format import StoredResult


class WithTransforms:
    """The attributes of a result whose input was transformed. ``docstrings.py`` describes them."""

    info: dict[str, Any]
    _origin: Origin
    mean: Vector | None = None
    scale: Vector | None = None
    weights: Weights | None = None
    _filling: Filling | None = None

    def _keep(self, fitted: Fitted) -> None:
        self.mean, self.scale, self.weights = fitted.mean, fitted.scale, fitted.weights
        self._filling = fitted.filling

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._filling, self.mean, self.scale, self.weights)

    @property
    def _inverse(self) -> Inverse:
        return inverse_of(self._fitted, TransformOptions.among(self.info))

    @property
    def _inverse_of_input(self) -> Inverse:
        """The inverse for the input's own columns."""
        elapsed = elapsed_months(self._origin.places(1)) if self._inverse.has_climatology else None
        return replace(self._inverse, months=None if elapsed is None else elapsed % MONTHS)

    def _transform_state(self) -> dict[str, NamedArray]:
        """Return the arrays that a store keeps of the transforms. Unused ones are None."""
        arrays: dict[str, NamedArray] = {}
        for transform in TRANSFORMS:
            arrays |= transform.state(self._fitted, TransformOptions.among(self.info))
        return arrays


@contextmanager
def reopened(
    result: Result, given: object, demand: Demand, tiled_cols: int, by_columns: bool = False
) -> Iterator[tuple[Job, Operator, Scaling]]:
    """Yield a job, the operator of a result's input as it was transformed, and its scaling.

    ``given`` is the matrix that the caller passed, if any. ``by_columns`` says that the caller's
    pass can also go by whole columns. ``choose_route`` explains the rest.
    """
    assert isinstance(result, WithTransforms)
    origin, transposed = result._origin, result.info["plan"]["transposed"]
    options, fitted = TransformOptions.among(result.info), result._fitted
    settings, source = origin.current_settings(), origin.open(open_if_operator(given), "matrix")
    if given is not None:
        origin.refuse_reordered(source, "the result")
    with Job(settings, local=isinstance(source.data, MatrixFree)) as job:
        source = load_if_cheap(source, job.engine)
        arguments = source, transposed, demand, job.engine, tiled_cols, options, fitted
        route = None
        with suppress(MemoryRefusal):
            route = route_with_transforms(*arguments)
        if by_columns and not options_needing_whole_rows(options, fitted):
            route = columns_instead(route, source, transposed, tiled_cols, job.engine) or route
        route = route or route_with_transforms(*arguments)
        job.apply_layout(source, route.layout)
        if isinstance(source.data, MatrixFree):
            check_adjoint(source.data)
        opened = route.open(job)
        missing, months = origin.missing.flipped(transposed), result._inverse_of_input.months
        data = Transformed(opened.matrix, missing, transposed, fitted, months=months)
        try:
            data = data.fit_transform(options)
            yield job, opened.operator(data, options, source.name), data.scaling
        except NonFiniteError:
            raise InputError(
                f"{source.name} holds NaN or infinity, so it is not the matrix that was "
                "factored. Pass that one as matrix=."
            ) from None


def stored_fitted(stored: StoredResult, origin: Origin) -> Fitted:
    """Return the parameters of a stored result's transforms. Long vectors are read lazily."""

    def read_vector(name: str) -> Vector | None:
        return read_factor(stored, name, origin) if name in stored else None

    fitted = Fitted()
    for transform in TRANSFORMS:
        fitted = transform.restore(fitted, stored, read_vector)
    return fitted
