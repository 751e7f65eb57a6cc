"""Check a decomposition that is passed to ``cur`` as ``svd=``."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from typing import Any

from distdeim.errors import InputError, warn
from distdeim.files.locations import is_url, redact
from distdeim.job import Settings
from distdeim.matrix.source import Source
from distdeim.options import SOLVERS, CurOptions, checks
from distdeim.results.svd import SVD


def given_svd(svd: Any, settings: Settings) -> SVD | None:
    """Return the decomposition that ``svd`` is or names, or None if it names a solver."""
    if isinstance(svd, SVD):
        return svd
    is_path = isinstance(svd, os.PathLike) or (
        isinstance(svd, str)
        and svd not in SOLVERS
        and (is_url(svd) or os.path.exists(svd) or os.sep in svd or "." in svd)
    )
    if not is_path:
        checks.choice("svd", svd if isinstance(svd, str) else type(svd).__name__, SOLVERS)
        return None
    loaded = SVD._open(svd, settings)
    if not isinstance(loaded, SVD):
        raise InputError(
            f"'{redact(svd)}' holds a {loaded._kind}, not an SVD. Pass the output of svd."
        )
    return loaded


def check_fit(
    given: SVD,
    source: Source,
    reading: Mapping[str, Any],
    options: CurOptions,
    weighting: Mapping[str, str],
) -> None:
    """Raise unless the decomposition suits this matrix and these options."""
    if given._origin.shape != source.shape:
        raise InputError(
            f"The SVD is of a matrix of shape {given._origin.shape}, but {source.name} "
            f"has shape {source.shape}. Pass the SVD of this matrix."
        )
    given._origin.refuse_reordered(source, "the SVD")
    if given._origin.is_outdated_by(source, reading):
        warn(
            f"{source.name} has changed since the SVD was made, so the rows and columns are "
            "picked for its earlier values. Compute the SVD again."
        )
    if (k := options.k) is not None and k > given.info["requested_k"]:
        raise InputError(
            f"k={k} exceeds the {len(given.s)} singular vectors of the SVD. "
            "Lower k, or compute more."
        )
    for name, value in {**options.transforming.used(), **weighting}.items():
        if value != (made := given.info.get(name)):
            raise InputError(
                f"{name}={value!r}, but the SVD was made with {name}={made!r}. "
                f"Compute it with the same {name}."
            )


def describe(given: SVD) -> str:
    """Return what stands for the decomposition in a stored request."""
    return f"the given SVD {hashlib.sha256(given._values.tobytes()).hexdigest()[:16]}"
