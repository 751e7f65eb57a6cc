"""A SciPy ``LinearOperator`` as a matrix of one slab, which is known by its products alone."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.engine.blas import all_threads
from distdeim.errors import InputError
from distdeim.slabs import Implicit, double, row_squares_by_blocks, scaled


@dataclass(frozen=True, eq=False)
class Operator(Implicit):
    """``diag(left) A diag(right)``, where A is the operator or its plain transpose."""

    operator: Any
    flipped: bool = False
    left: Array | None = None
    right: Array | None = None
    #: The vectors that were multiplied, and the calls that took. Its views share this.
    counts: Counter[str] = field(default_factory=Counter)
    #: It is planned as a sparse matrix that stores nothing.
    nnz = 0

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.operator.shape[:: -1 if self.flipped else 1]
        return int(rows), int(cols)

    @property
    def dtype(self) -> np.dtype[Any]:
        found: np.dtype[Any] = np.dtype(self.operator.dtype)
        return found

    @property
    def T(self) -> Operator:
        return replace(self, flipped=not self.flipped, left=self.right, right=self.left)

    def astype(self, dtype: Any, copy: bool = True) -> Operator:
        """Its products are in double precision in any case."""
        return self

    def scaled(self, rows: Array | None, cols: Array | None) -> Operator:
        pairs = (self.left, rows), (self.right, cols)
        left, right = (a if b is None else b if a is None else a * b for a, b in pairs)
        return replace(self, left=left, right=right)

    def __matmul__(self, other: Array) -> Any:
        block = scaled(other.reshape(len(other), -1), self.right, None)
        image = self._product(block) if block.size else np.empty((self.shape[0], 0))
        return scaled(image, self.left, None).reshape(self.shape[0], *other.shape[1:])

    def __rmatmul__(self, other: Array) -> Any:
        return (self.T @ other.T).T

    def _product(self, block: Array) -> Array:
        self.counts.update(products=block.shape[1], block_products=1)
        block = np.array(block, double(self.dtype) if block.dtype.kind != "c" else complex)
        with all_threads():  # On a copy, since an operator may work in place.
            image = (
                self._adjoint(block.conj()).conj() if self.flipped else self.operator.matmat(block)
            )
        image = np.asarray(image)
        if image.dtype.kind == "c" and block.dtype.kind != "c":
            raise InputError(
                f"The operator has the dtype {self.dtype}, but its products are complex. "
                "Give it a complex dtype."
            )
        if image.shape != (self.shape[0], block.shape[1]):
            raise InputError(
                f"The operator's product with {block.shape[1]} vectors has shape {image.shape}, "
                f"not {(self.shape[0], block.shape[1])}. Correct its matmat and rmatmat."
            )
        if not np.isfinite(image).all():
            raise InputError("A product with the operator holds NaN or infinity. Correct it.")
        return np.array(image, block.dtype)  # It may also use its buffer again.

    def _adjoint(self, block: Array) -> Array:
        try:
            return np.asarray(self.operator.rmatmat(block))
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                "The operator has no working adjoint. Give it rmatmat, or at least rmatvec."
            ) from error

    def __getitem__(self, window: tuple[Any, Any]) -> Array:
        """Form some columns, or else some rows: one product for each."""
        rows, cols = (np.arange(n)[each] for n, each in zip(self.shape, window, strict=True))
        if len(rows) < len(cols):
            return self.T[cols, rows].T
        units = np.zeros((self.shape[1], len(cols)))
        units[cols, np.arange(len(cols))] = 1
        return np.asarray((self @ units)[window[0]])

    def toarray(self) -> Array:
        return self[:, :]

    def sum(self, axis: int) -> Array:
        return np.asarray((self if axis else self.T) @ np.ones(self.shape[axis]))

    def row_squares(self) -> Array:
        return row_squares_by_blocks(self)
