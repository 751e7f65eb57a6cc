"""Feature and sensor selection for scikit-learn."""

import numbers
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import distdeim
from distdeim import checks
from distdeim.arrays import Array, is_instance
from distdeim.errors import InputError, abbreviated, warn, warning_filter_lock, warning_once
from distdeim.labels.axes import is_arange
from distdeim.options import SOLVERS, MethodOptions
from distdeim.selection.methods import method_of

__all__ = ["CURSelector", "SensorSelector"]

_ACCEPTED = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}


class _Selector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A selector that keeps the features in ``indices_``."""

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

    #: Pickles of releases before this option have no such attribute.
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
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.k, self.b, self.method, self.refine = k, b, method, refine
        self.center, self.svd, self.random_state = center, svd, random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Select features of X, which has a row for each sample. ``y`` is ignored."""
        k = checks.integer("k", self.k, 1)
        method_of(MethodOptions(self.b, self.method), of_basis=True)
        solver = checks.choice("svd", self.svd, SOLVERS)
        refine = checks.flag("refine", self.refine)
        with warning_filter_lock:
            X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=(np.float64, np.float32))
        samples, features = X.shape
        if samples == 1 and self.center == "columns":
            raise InputError("Centring leaves nothing of 1 sample. Pass more, or center=None.")
        if features == 1 and self.center == "rows":
            raise InputError("Centring leaves nothing of 1 feature(s). Pass more, or center=None.")
        if k > features:
            warn(f"k={k} exceeds the {features} features, so all are kept.")
            k = features
        seed = self._seed()
        with warning_once(but="rank"):
            modes = distdeim.svd(
                X, min(k, samples), solver=solver, center=self.center, seed=seed, progress=False
            )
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

    The other parameters are as for ``distdeim.place``, where a row is a feature. The columns of a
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
        include: object = None,
        exclude: object = None,
        cost: object = None,
        budget: float | None = None,
        spacing: float | str | None = None,
        group: object = None,
        quota: object = None,
        scale: Literal["rows"] | None = None,
        weights: object = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.count, self.tol, self.modes, self.noise = count, tol, modes, noise
        self.method, self.refine, self.stretches = method, refine, stretches
        self.include, self.exclude, self.cost, self.budget = include, exclude, cost, budget
        self.spacing, self.group, self.quota = spacing, group, quota
        self.scale, self.weights, self.random_state = scale, weights, random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Place the sensors. ``y`` is ignored."""
        with warning_filter_lock:
            snapshots = validate_data(self, _unmasked(X), **_ACCEPTED, ensure_min_samples=2).T
        options = self.get_params(deep=False)
        del options["random_state"]
        gaps = np.isnan(snapshots)
        usable = int(np.count_nonzero(~gaps.all(axis=1)))
        if self.count is not None and checks.integer("count", self.count, 1) > usable > 0:
            warn(f"count={self.count} exceeds the {usable} features with data, so all are kept.")
            options["count"] = usable
        self._columns = X.columns if is_instance(X, "pandas", "DataFrame") else None
        if self._columns is not None:
            snapshots = type(X)(snapshots, X.columns, copy=False)
        options |= {"gaps": "fill" if gaps.any() else None, "seed": self._seed()}
        self.network_ = distdeim.place(snapshots, **options, progress=False)
        self.indices_ = self.network_.indices
        return self

    def _by_label(self, X: Any, features: slice | Array) -> Any:
        """Order a DataFrame's columns as these ``features`` were in ``fit``.

        scikit-learn checks the names of columns only if they are text.
        """
        check_is_fitted(self)
        if self._columns is None or not is_instance(X, "pandas", "DataFrame"):
            return _unmasked(X)
        wanted = self._columns[features]
        if X.columns.equals(wanted) or X.shape[1] != len(wanted):
            return X
        if not len(absent := wanted[~wanted.isin(X.columns)]):
            return X[wanted]
        if is_arange(np.asarray(X.columns)):
            return X.to_numpy()
        raise InputError(f"X has no column {abbreviated(absent[0])}. Pass NaN for a dead sensor.")

    def _in_fitted_order(self, X: object) -> object:
        if hasattr(self, "feature_names_in_"):  # scikit-learn then refuses any other order.
            return _unmasked(X)
        return self._by_label(X, slice(None))

    def _validated(self, X: object) -> Array:
        X = self._in_fitted_order(X)
        with warning_filter_lock:
            return np.asarray(validate_data(self, X, **_ACCEPTED, reset=False))

    def transform(self, X: object) -> Any:
        """Return the sensors' columns, in their original order."""
        return super().transform(self._in_fitted_order(X))

    def predict(self, X: object, return_std: bool = False) -> Any:
        """Return all features as they are rebuilt from the sensors among those of X."""
        check_is_fitted(self)
        return self.inverse_transform(self._validated(X)[:, np.sort(self.indices_)], return_std)

    def inverse_transform(self, X: Any, return_std: bool = False) -> Any:
        """Return all features from the readings that ``transform`` gives.

        Parameters
        ----------
        X
            A row for each sample, and a column for each sensor. The columns of a DataFrame may be
            in any order, under their original labels or those of ``get_feature_names_out``.
        return_std
            Whether to return the standard deviation of each value's error too.

        Returns
        -------
        An array of samples by features, or two such arrays with ``return_std``.
        """
        names = list(self.get_feature_names_out())
        if is_instance(X, "pandas", "DataFrame") and set(X.columns) == set(names):
            X = X[names]
        else:
            X = self._by_label(X, self.get_support())
        with warning_filter_lock:
            given = check_array(X, **_ACCEPTED)
        if given.shape[1] != len(self.indices_):
            raise InputError(
                f"X has {given.shape[1]} features, but there are {len(self.indices_)} readings. "
                "Pass those that transform gives, or use predict."
            )
        readings = given.T[np.argsort(np.argsort(self.indices_))]  # Now they are in order of value.
        fields = np.asarray(self.network_._fields(readings)).T
        if not return_std:
            return fields
        return fields, np.asarray(self.network_._std(~np.isnan(readings))).T

    def score(self, X: object, y: object = None) -> float:
        """Return R² of the rebuilt features: 1 − ‖X − X̂‖² / ‖X − mean‖², with the fitted mean."""
        check_is_fitted(self)
        return float(1 - self.network_.score(self._validated(X).T) ** 2)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = False, True
        return tags


def _unmasked(X: object) -> object:
    """Turn the masked entries of a masked array into NaN."""
    return (X * 1.0).filled(np.nan) if isinstance(X, np.ma.MaskedArray) else X
