"""A SciPy ``LinearOperator`` as an input, for the jobs that can do with its products."""

from __future__ import annotations

from typing import Any

import numpy as np

from distdeim.arrays import is_instance, random_rows
from distdeim.errors import InputError, warn
from distdeim.matrix.operators import Operator
from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers.fingerprints import content_stamp, digest
from distdeim.readers.raw_input import check_array

_NAME = "the operator"


def allowing_operator(matrix: Any, options: ReadOptions | None = None) -> Any:
    """Open an operator, without making any product.

    Parameters
    ----------
    matrix : object
        A ``LinearOperator``, or any other input.
    options : ReadOptions, optional
        How the input is to be read. An operator takes none of them.

    Returns
    -------
    object
        The operator's ``Source``. Any other input is returned as it is, for ``open_source``.
    """
    if not is_instance(matrix, "scipy.sparse.linalg", "LinearOperator"):
        return matrix
    for name in ("key", "row_dims", "csv"):
        if getattr(options, name, None) is not None:
            raise InputError(f"{name} was given, but the input is an operator. Leave it out.")
    data = Operator(matrix)
    check_array(_NAME, data.shape, data.dtype)

    def fingerprint(compute: Any = None) -> str:
        """Hash one product, less the digits that may differ with the number of threads."""
        image = data @ random_rows(np.arange(data.shape[1]), 1, 0)
        size = float(np.abs(image).max()) or 1.0
        return digest(data.shape, f"{size:.6e}", content_stamp(np.round(image / size, 7) + 0))

    return Source(data, _NAME, fingerprint)


def check_adjoint(data: Operator) -> None:
    """Compare Yᵀ (A X) with (Yᵀ A) X. A wrong adjoint would give wrong modes, and no sign of it.

    That takes four products, so a job does it only once its plan is accepted.

    Parameters
    ----------
    data : Operator
        The operator to check.

    Raises
    ------
    InputError
        If the two differ by more than a tenth. A smaller difference gives a warning.
    """
    Y, X = (random_rows(np.arange(length), 2, seed) for seed, length in enumerate(data.shape))
    forward, backward = Y.T @ (data @ X), (Y.T @ data) @ X
    difference = float(abs(forward - backward).max() / (abs(forward).max() or 1))
    finding = f"product from rmatmat differs from the adjoint's by a relative {difference:.1g}"
    if difference > 0.1:
        raise InputError(f"The {finding}. Make it the product with the conjugate transpose.")
    if difference > 1e-4:
        warn(f"The {finding}, so the result is no more accurate than that.")
