"""Feature and sensor selection for scikit-learn."""

from __future__ import annotations

import numbers
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import distdeim
from distdeim.arrays import Array, is_instance, is_sparse
from distdeim.errors import InputError, one_at_a_time, warn, warning_once
from distdeim.options import SOLVERS, MethodOptions, checks
from distdeim.selection.methods import method_of
from distdeim.slabs import dense

__all__ = ["CURSelector", "SensorSelector"]

_ACCEPTED = {
    "accept_sparse": ("csr", "csc"),
    "dtype": (np.float64, np.float32),
    "ensure_all_finite": "allow-nan",
}


class _Selector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """It keeps the features ``indices_``."""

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


class CURSelector(_Selector):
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


class SensorSelector(_Selector):
    """Keep the features from which ``distdeim.place`` rebuilds all of them best.

    X has a row for each sample, in the order of time, and a column for each place. NaN is a
    missing value, or a dead sensor. No target is needed.

    Parameters
    ----------
    count
        How many sensors. If X has fewer features, it warns and keeps all.
    random_state
        An integer, a ``RandomState`` or None, for the samples of validation and the solver.

    The others are those of ``distdeim.place``, where a row is a feature. The columns of a
    DataFrame are its labels, so ``spacing`` needs columns with levels such as lat and lon.

    Attributes
    ----------
    indices_
        The features in order of value. ``transform`` keeps them in their original order.
    network_
        The result of ``place``, with its ``curve`` and ``plot``.
    n_features_in_, feature_names_in_
        As for any estimator.
    """

    def __init__(
        self,
        count: int | None = 10,
        *,
        tol: float | None = None,
        modes: int | None = None,
        noise: float | None = None,
        method: str = "greedy",
        refine: bool | None = None,
        stretches: int = 30,
        include: Any = None,
        exclude: Any = None,
        cost: Any = None,
        budget: float | None = None,
        spacing: float | str | None = None,
        group: Any = None,
        quota: Any = None,
        scale: Literal["rows"] | None = None,
        weights: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.count, self.tol, self.modes, self.noise = count, tol, modes, noise
        self.method, self.refine, self.stretches = method, refine, stretches
        self.include, self.exclude, self.cost, self.budget = include, exclude, cost, budget
        self.spacing, self.group, self.quota = spacing, group, quota
        self.scale, self.weights, self.random_state = scale, weights, random_state

    def _checked(self, X: Any, **more: Any) -> Any:
        with one_at_a_time:
            return validate_data(self, X, **_ACCEPTED, **more)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Place the sensors. ``y`` is ignored."""
        snapshots = self._checked(X, ensure_min_samples=2).T
        options = self.get_params(deep=False)
        del options["random_state"]
        if self.count is not None and checks.integer("count", self.count, 1) > self.n_features_in_:
            warn(f"count={self.count} exceeds the {self.n_features_in_} features, so all are kept.")
            options["count"] = self.n_features_in_
        if np.isnan(snapshots.data if is_sparse(snapshots) else snapshots).any():
            options["gaps"] = "fill"
        if is_instance(X, "pandas", "DataFrame") and not is_sparse(snapshots):
            snapshots = type(X)(snapshots, X.columns, copy=False)
        self.network_ = distdeim.place(snapshots, **options, seed=self._seed(), progress=False)
        self.indices_ = self.network_.indices
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return all features as they are rebuilt from the sensors among those of X."""
        check_is_fitted(self)
        readings = self._checked(X, reset=False)[:, np.sort(self.indices_)]
        return self.inverse_transform(readings, return_std)

    def inverse_transform(self, X: Any, return_std: bool = False) -> Any:
        """Return all features from the readings that ``transform`` gives, and their error bars."""
        check_is_fitted(self)
        if hasattr(self, "feature_names_in_") and is_instance(X, "pandas", "DataFrame"):
            if absent := [name for name in self.get_feature_names_out() if name not in X]:
                raise InputError(f"X has no column {absent[0]!r}. Pass NaN for a dead sensor.")
            X = X[self.get_feature_names_out()]
        with one_at_a_time:
            given = dense(check_array(X, **_ACCEPTED))
        if given.shape[1] != len(self.indices_):
            raise InputError(
                f"X has {given.shape[1]} features, but there are {len(self.indices_)} readings. "
                "Pass those that transform gives, or use predict."
            )
        readings = given.T[np.argsort(np.argsort(self.indices_))]
        fields = np.asarray(self.network_._fields(readings)).T
        return (
            (fields, np.asarray(self.network_._std(~np.isnan(readings))).T)
            if return_std
            else fields
        )

    def score(self, X: Any, y: Any = None) -> float:
        """Return R² of the rebuilt features: 1 − ‖X − X̂‖² / ‖X − mean‖², with the fitted mean."""
        check_is_fitted(self)
        return float(1 - self.network_.score(self._checked(X, reset=False).T) ** 2)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
