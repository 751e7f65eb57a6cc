"""Feature selection for scikit-learn."""

from __future__ import annotations

import numbers
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import distdeim
from distdeim.arrays import Array
from distdeim.errors import InputError, one_at_a_time, warn, warning_once
from distdeim.options import SOLVERS, MethodOptions, checks
from distdeim.selection.methods import method_of

__all__ = ["CURSelector"]


class CURSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keep the k features that ``distdeim.cur`` takes as columns. No target is needed.

    They are selected from the leading right singular vectors, so that the other features are
    close to linear combinations of them. Features of larger scale are preferred: standardise
    first if their units differ. Sparse input stays sparse.

    Parameters
    ----------
    k
        How many features to keep. If X has fewer, it warns and keeps all. If the rank of X is
        lower, it warns and makes up the number as ``select`` does for ``extra``.
    b, method
        The block width and the method, as for ``distdeim.select``.
    refine
        Exchange features while that lowers the error, as for ``distdeim.cur``.
    center
        ``"columns"`` subtracts each feature's mean, as PCA does, and ``"rows"`` each sample's.
    svd
        The solver, as for ``distdeim.svd``.
    random_state
        An integer, a ``RandomState`` or None, for the randomized solvers.

    Attributes
    ----------
    indices_
        The selected features in pivot order. ``transform`` keeps them in their original order.
    eta_
        The error constant η of the selection.
    n_features_in_, feature_names_in_
        As for any estimator.
    """

    #: That of an earlier release's pickle.
    refine = False

    def __init__(
        self,
        k: int = 10,
        *,
        b: int | Literal["auto"] = 10,
        method: str = "block-qr",
        refine: bool = False,
        center: Literal["columns", "rows"] | None = None,
        svd: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.k = k
        self.b = b
        self.method = method
        self.refine = refine
        self.center = center
        self.svd = svd
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Select features of X, which has a row for each sample. ``y`` is ignored."""
        k = checks.integer("k", self.k, 1)
        method_of(MethodOptions(self.b, self.method), of_basis=True)
        solver, refine = checks.choice("svd", self.svd, SOLVERS), checks.flag("refine", self.refine)
        with one_at_a_time:
            X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=(np.float64, np.float32))
        samples, features = X.shape
        if samples == 1 and self.center == "columns":
            raise InputError("Centring leaves nothing of 1 sample. Pass more, or center=None.")
        if features == 1 and self.center == "rows":
            raise InputError("Centring leaves nothing of 1 feature(s). Pass more, or center=None.")
        if k > features:
            warn(f"k={k} exceeds the {features} features, so all are kept.")
            k = features
        wanted, center, seed = min(k, samples), self.center, self._seed()
        with warning_once(but="rank"):
            modes = distdeim.svd(X, wanted, solver=solver, center=center, seed=seed, progress=False)
        rank = len(modes.s)
        if rank < k < features:
            warn(f"X has rank {rank}, so {k - rank} of the {k} features kept are redundant.")
        if refine and rank == k < min(samples, features):  # Otherwise nothing is left to lower.
            options: dict[str, Any] = {"method": self.method, "svd": modes, "progress": False}
            refined = distdeim.cur(X, k, self.b, refine=True, **options)
            assert refined.eta is not None
            self.indices_, self.eta_ = refined.cols, refined.eta[1]
            return self
        selection = distdeim.select(
            modes, rank, self.b, method=self.method, extra=k - rank, key="V", progress=False
        )
        self.indices_, self.eta_ = selection.indices, selection.eta
        return self

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return checks.integer("random_state", self.random_state, 0, 2**32 - 1)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        mask = np.zeros(self.n_features_in_, bool)
        mask[self.indices_] = True
        return mask

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
