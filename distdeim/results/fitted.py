"""What the transforms leave in an SVD or a CUR, how that is stored, and applied again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from distdeim.errors import InputError
from distdeim.job import Job
from distdeim.labels.axes import Named
from distdeim.matrix.layout import Demand
from distdeim.matrix.opening import load_if_cheap
from distdeim.matrix.operators import Operator
from distdeim.options import TransformOptions
from distdeim.readers.operators import allowing_operator, check_adjoint
from distdeim.results.base import Result, read_factor
from distdeim.results.origin import Origin
from distdeim.slabs import NonFiniteError
from distdeim.transforms import Fitted, Transformed
from distdeim.transforms.filling import Filling
from distdeim.transforms.mass_matrix import is_mass

if TYPE_CHECKING:
    from distdeim.store.reading import Stored


class WithTransforms:
    """Long vectors among its attributes are Dask arrays."""

    #: What ``center`` subtracted, or None.
    mean: Any = None
    #: What ``scale`` divided each row by, or each column, or None.
    scale: Any = None
    #: The weight of each row, or the sparse mass matrix, or None.
    weights: Any = None
    _filling: Filling | None = None

    def _keep(self, fitted: Fitted) -> None:
        self.mean, self.scale, self.weights = fitted.mean, fitted.scale, fitted.weights
        self._filling = fitted.filling

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._filling, self.mean, self.scale, self.weights)


@contextmanager
def reopened(
    result: Result, given: Any, demand: Demand, tiled_cols: int
) -> Iterator[tuple[Job, Transformed]]:
    """Yield a job, and a result's input as it was cut and transformed.

    ``given`` is what the caller passed for that, if anything.
    """
    assert isinstance(result, WithTransforms)
    origin, transposed = result._origin, result.info["plan"]["transposed"]
    job, source = Job(origin.current_settings()), origin.open(allowing_operator(given), "matrix")
    if given is not None:
        origin.refuse_reordered(source, "the result")
    if is_mass(result.weights):
        demand = replace(demand, made_cols=demand.made_cols + demand.cols)
    job.stays_here = isinstance(source.data, Operator)
    tiled_cols *= not (is_mass(result.weights) or result._filling or job.stays_here)
    with job:
        source = load_if_cheap(source, job.engine)
        raw = job.open_input(
            source, transposed, job.lay_out(source, transposed, demand, tiled_cols)
        )
        if job.stays_here:
            check_adjoint(source.data)
        data = Transformed(raw, origin.missing.flipped(transposed), transposed, result._fitted)
        try:
            yield job, data.by(TransformOptions.among(result.info))
        except NonFiniteError:
            raise InputError(
                f"{source.name} holds NaN or infinity, so it is not the matrix that was "
                "factored. Pass that one as matrix=."
            ) from None


def fitted_contents(fitted: Fitted, info: Mapping[str, Any]) -> dict[str, Named]:
    """Return the arrays to store."""
    centred, scaled = (("col" if info.get(x) == "columns" else "row",) for x in ("center", "scale"))
    arrays: dict[str, Named] = {"mean": (fitted.mean, centred), "scale": (fitted.scale, scaled)}
    arrays["weights"] = fitted.weights, ("row", "row_") if is_mass(fitted.weights) else ("row",)
    if filling := fitted.filling:
        short = "row" if filling.transposed else "col"
        arrays["fill_modes"] = filling.modes, (short, "fill_mode")
        arrays["fill_unweighted_modes"] = filling.unweighted_modes, (short, "fill_mode")
        arrays["fill_offsets"] = filling.offsets, (short,)
        arrays["fill_noise"] = [filling.noise], ("fill_noise_",)
        if filling.constant_from is not None:
            arrays["fill_constant_from"] = [filling.constant_from], ("fill_constant_from_",)
        arrays["fill_scale"] = filling.divisors, scaled
    return {name: named for name, named in arrays.items() if named[0] is not None}


def stored_fitted(stored: Stored, origin: Origin) -> Fitted:
    def read(name: str) -> Any:
        return read_factor(stored, name, origin) if name in stored else None

    filling, info = None, stored.attrs["info"]
    if "fill_modes" in stored:
        modes, offsets, noise = (stored.read(f"fill_{x}") for x in ("modes", "offsets", "noise"))
        transposed = stored.array("fill_modes").metadata.dimension_names[0] == "row"  # type: ignore[union-attr, index]
        of_rows = (info.get("scale") != "columns") != transposed
        report = {name: info.get(name) for name in Filling.REPORTED}
        filling = Filling(
            modes, offsets, float(noise[0]), transposed, read("fill_scale"), of_rows, report
        )
        if "fill_unweighted_modes" in stored:
            filling = replace(filling, unweighted_modes=stored.read("fill_unweighted_modes"))
        if "fill_constant_from" in stored:
            filling = replace(filling, constant_from=int(stored.read("fill_constant_from")[0]))
    return Fitted(filling, read("mean"), read("scale"), read("weights"))
