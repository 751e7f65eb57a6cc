"""Between the core of the scaled and weighted matrix, B = D A E, and that in the user's units.

C and R are always A's own. B ≈ (D C E[cols]) M' (D[rows] R E) gives M = E[cols] M' D[rows].
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.scaling import Factors, Scaling
from distdeim.skeleton.core import Core
from distdeim.slabs import dense, scaled


def _own_product(
    product: Array, R: Any, start: int, factors: Factors, at: Array | None, M: Array, *, out: Array
) -> None:
    """Fill (M R)ᵀ from B's and from Rᵀ. Columns of zero weight are lost in the first."""
    span = slice(start, start + len(out))
    out[...] = scaled(factors.undone(product, span), None, at)
    if len(faint := factors.faint(span)):
        out[faint] = dense(R[faint, :]) @ M.T


def in_own_units(core: Core, scaling: Scaling, rows: Indices, cols: Indices) -> Core:
    if not scaling:
        return core
    at = scaling.cols.at(cols)
    M = scaled(core.M, at, scaling.rows.at(rows))
    if isinstance(core.MR, Matrix):
        how: dict[str, Any] = {"cols": len(cols), "beside": core.dense_rows, "spill": True}
        return replace(core, M=M, MR=core.MR.map(_own_product, scaling.cols, at, M, **how)[0])
    product, R = np.empty_like(core.MR), cast(Slab, core.R)
    _own_product(core.MR.T, R.T, 0, scaling.cols, at, M, out=product.T)
    return replace(core, M=M, MR=product)


def _weighted(factors: Factors, at: Array | None, product: Array, rows: Any, *_: slice) -> Array:
    inverse = None if at is None else np.divide(1, at, out=np.zeros_like(at), where=at > 0)
    return np.asarray(scaled(product, factors.at(rows), inverse))


def weighted_product(product: Any, scaling: Scaling, cols: Indices) -> Any:
    """Return B's (M R)ᵀ, given the user's as an array or a chunked matrix."""
    step = partial(_weighted, scaling.cols, scaling.cols.at(cols))
    if isinstance(product, Matrix):
        return product.then(step) if scaling.cols else product
    return step(product, slice(None))
