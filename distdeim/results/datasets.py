"""What ``to_xarray`` returns for each kind of result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.display.text import printable
from distdeim.errors import InputError, warn
from distdeim.labels.timeline import MONTHS
from distdeim.preprocessing import Inverse, is_mass
from distdeim.results.grids import MODE, Labeller
from distdeim.results.origin import Origin

if TYPE_CHECKING:
    from xarray import Dataset

_ROWS, _COLS = "selected_row", "selected_col"
_OF_NETWORK = "index", "sensor", "reading", "count", "expected", "held_out", "std"
_OF_SITES = {
    "name": "name of the site",
    "existing": "whether the station exists already",
    "distance": "distance of the site from its cell",
    "distance_km": "distance of the site from its cell, in km",
}
_MONTH = "month"
_FITTED = "mean", "scale", "weights"
#: The entries of ``info`` that say what the factors mean.
_RECORDED = "method", "solver", "center", "scale", "weights", "gaps", "filled", "held_out_error"


def to_dataset(result: Any, kind: str, title: str, origin: Origin) -> Dataset:
    """Return a result as a Dataset. Where names clash, the input's give way to the result's."""
    add, names = _KINDS[kind]
    if result.info.get("center") == "months":
        names = (*names, _MONTH)
    labeller = Labeller(origin, names, for_files=True)
    figures = add(labeller, result)
    attrs = {"title": printable(title), **{name: result.info.get(name) for name in _RECORDED}}
    # NetCDF takes only text and numbers as attributes.
    attrs = {name: x for name, x in (attrs | figures).items() if isinstance(x, str | int | float)}
    return labeller.dataset(**attrs)


def _selection(labeller: Labeller, selection: Any) -> dict[str, object]:
    labeller.add("index", ("selected",), selection.indices, "selected row, in pivot order")
    labeller.picks("selected", "", 0, selection.indices)
    return {"eta": selection.eta}


def _cubature(labeller: Labeller, rule: Any) -> dict[str, object]:
    labeller.add("index", ("selected",), rule.indices, "selected element")
    labeller.add("weight", ("selected",), rule.weights, "cubature weight")
    labeller.picks("selected", "", 0, rule.indices)
    return {"error": rule.error}


def _svd(labeller: Labeller, svd: Any) -> dict[str, object]:
    """Of the three factors U carries the units, since each variable may have its own."""
    labeller.coordinate(MODE, (MODE,), np.arange(len(svd.s)))
    labeller.along(0, "U", svd.U, "left singular vector", MODE)
    labeller.add("s", (MODE,), svd.s, "singular value")
    labeller.along(1, "V", svd.V, "right singular vector", MODE, first=False, units=False)
    try:
        ratios = svd.explained_variance_ratio
    except InputError as error:
        warn(f"explained_variance_ratio is left out. {error}")
    else:
        labeller.add("explained_variance_ratio", (MODE,), ratios, "share of the total variance")
    _add_transforms(labeller, svd)
    return {}


def _cur(labeller: Labeller, cur: Any) -> dict[str, object]:
    labeller.coordinate(_ROWS, (_ROWS,), cur.rows)
    labeller.coordinate(_COLS, (_COLS,), cur.cols)
    labeller.along(0, "C", cur.C, "selected columns", _COLS)
    labeller.add("M", (_COLS, _ROWS), cur.M, "core")
    labeller.along(1, "R", cur.R.T, "selected rows", _ROWS)
    _add_transforms(labeller, cur)
    labeller.picks(_ROWS, "row_", 0, cur.rows)
    labeller.picks(_COLS, "col_", 1, cur.cols)
    return {"bound": cur.bound}


def _network(labeller: Labeller, network: Any) -> dict[str, object]:
    placed, numbers = network._placed, network._numbers
    labeller.add("index", ("reading",), network.indices, "row that is read")
    labeller.add("sensor", ("reading",), numbers, "its sensor, from the most valuable on")
    labeller.picks("reading", "", 0, network.indices)
    labeller.coordinate("count", ("count",), np.arange(1, len(placed.sizes) + 1))
    labeller.add("expected", ("count",), placed.expected, "relative error that the modes expect")
    labeller.add("held_out", ("count",), placed.held_out, "relative error on held-out snapshots")
    for name, values in network._rms_errors().items():
        labeller.add(name, ("count",), values, "cross-validated root-mean-square error")
    for name, values in placed.sites.columns().items():
        labeller.add(f"site_{name}", ("reading",), values, _OF_SITES[name])
    labeller.along(0, "std", network._std()[:, 0], "standard deviation of the estimate's error")
    _add_transforms(labeller, network)
    return {name: network.info[name] for name in ("modes", "noise", "power", "taper")}


def _add_transforms(labeller: Labeller, result: Any) -> None:
    inverse: Inverse = result._inverse
    means, scales = (inverse.row_means, inverse.col_means), (inverse.row_scale, inverse.col_scale)
    for name, title, vectors in ("mean", "subtracted mean", means), ("scale", "divisor", scales):
        for side, vector in enumerate(vectors):
            if vector is not None and vector.ndim == 2:
                labeller.coordinate(_MONTH, (_MONTH,), np.arange(1, MONTHS + 1))
                labeller.along(side, name, vector, "subtracted monthly mean", _MONTH)
            elif vector is not None:
                labeller.along(side, name, vector, title)
    if inverse.weights is not None and not is_mass(inverse.weights):
        labeller.along(0, "weights", inverse.weights, "weight in the inner product", units=False)


#: For each kind of result: the function that adds its variables and returns its further attributes,
#: and the names that it reserves.
_KINDS = {
    "selection": (_selection, ("index", "selected")),
    "cubature": (_cubature, ("index", "weight", "selected")),
    "svd": (_svd, ("U", "s", "V", MODE, "explained_variance_ratio", *_FITTED)),
    "network": (_network, (*_OF_NETWORK, *_FITTED)),
    "cur": (_cur, ("C", "M", "R", _ROWS, _COLS, *_FITTED)),
}
