"""``SensorSelector``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Self, cast, overload

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

import distdeim
from distdeim import checks
from distdeim.arrays import Array, is_instance
from distdeim.errors import InputError, abbreviated, warn, warning_filter_lock
from distdeim.labels.axes import is_arange
from distdeim.sklearn.selector import Selector
from distdeim.typing import (
    AnyOf,
    MatrixLike,
    PlaceMethod,
    Quota,
    RowList,
    RowValues,
    WeightsLike,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_ACCEPTED = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}


class SensorSelector(Selector):
    """Select the features from which all features can best be estimated.

    This is :func:`distdeim.place` for scikit-learn, so X is the transpose of its snapshots: it has
    a row for each sample, in the order of time, and a column for each location. X must be dense and
    fit in memory. NaN marks a missing value or a failed sensor. No target is needed.

    :func:`distdeim.place` describes the parameters in full, and its rows are the features here. The
    columns of a DataFrame are the labels of the features.

    Parameters
    ----------
    count : int or None, default=10
        The number of sensors, or with ``tol`` the most that are allowed.
    tol : float, optional
        Keep the fewest sensors whose relative cross-validation error is at most this.
    modes : int, optional
        How many modes the estimate uses. By default, cross-validation chooses the number.
    noise : float, optional
        The variance of the noise in the readings. By default, cross-validation chooses it.
    method : PlaceMethod, default="greedy"
        The greedy A-optimal design, or a method of :func:`distdeim.select`.
    refine : bool, optional
        Whether to exchange sensors and shrink the covariance. By default, unless ``noise`` is set.
    stretches : int, default=30
        The number of contiguous blocks into which the samples are cut for cross-validation.
    include, exclude : RowList, optional
        The features that must be selected, and the features that must not.
    cost : RowValues, optional
        The cost of each feature.
    budget : float, optional
        The limit on the total cost.
    spacing : float or str, optional
        The minimum distance between sensors. It needs column levels such as ``lat`` and ``lon``.
    group : str, sequence of str or RowValues, optional
        Which features one sensor reads together.
    quota : tuple of (RowValues, int or dict), optional
        The region of each feature, and the most sensors that a region may have.
    scale : {"rows"}, optional
        ``"rows"`` divides each feature by its standard deviation.
    weights : WeightsLike, optional
        The weight of each feature in the error.
    random_state : int, numpy.random.RandomState or None, default=0
        The seed of the solver and of the sampling in cross-validation.

    Attributes
    ----------
    indices_ : numpy.ndarray
        The 0-based indices of the selected features, the most valuable first. ``transform`` keeps
        the features in their original order.
    network_ : distdeim.Network
        The result of :func:`distdeim.place`, with its error curve and its plot.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : numpy.ndarray of shape (n_features_in_,)
        The names of those features. It exists only if X had column names that are all text.

    See Also
    --------
    distdeim.place : Place sensors for snapshots that may be larger than memory.
    CURSelector : Select the columns of a CUR factorization.

    Examples
    --------
    >>> import numpy as np
    >>> from distdeim.sklearn import SensorSelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
    >>> from sklearn.model_selection import GridSearchCV
    >>> GridSearchCV(SensorSelector(), {"count": [1, 3]}).fit(X).best_params_
    {'count': 3}
    """

    def __init__(
        self,
        count: int | None = 10,
        *,
        tol: float | None = None,
        modes: int | None = None,
        noise: float | None = None,
        method: PlaceMethod = "greedy",
        refine: bool | None = None,
        stretches: int = 30,
        include: RowList | None = None,
        exclude: RowList | None = None,
        cost: RowValues | None = None,
        budget: float | None = None,
        spacing: float | str | None = None,
        group: RowValues | None = None,
        quota: Quota | None = None,
        scale: Literal["rows"] | None = None,
        weights: WeightsLike | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.count, self.tol, self.modes, self.noise = count, tol, modes, noise
        self.method, self.refine, self.stretches = method, refine, stretches
        self.include, self.exclude, self.cost, self.budget = include, exclude, cost, budget
        self.spacing, self.group, self.quota = spacing, group, quota
        self.scale, self.weights, self.random_state = scale, weights, random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Place the sensors.

        Scattered NaN are filled from a low-rank model, and features that are NaN throughout are
        never selected.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training data, with at least two samples.
        y : object, optional
            Ignored.

        Returns
        -------
        SensorSelector
            The fitted selector itself.

        Raises
        ------
        ValueError
            If X or a parameter is invalid, or if the sensors cannot meet the constraints.

        Warns
        -----
        DistdeimWarning
            If fewer than ``count`` features have data, in which case all of those are kept.

        See Also
        --------
        distdeim.place : The function that this calls, which has further warnings.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import SensorSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> len(SensorSelector(3).fit(X).indices_)
        3
        """
        with warning_filter_lock:
            snapshots = validate_data(self, _unmasked(X), **_ACCEPTED, ensure_min_samples=2).T
        options = self.get_params(deep=False)
        del options["random_state"]
        gaps = np.isnan(snapshots)
        usable = int(np.count_nonzero(~gaps.all(axis=1)))
        if self.count is not None and checks.integer("count", self.count, 1) > usable > 0:
            warn(f"count={self.count} exceeds the {usable} features with data, so all are kept.")
            options["count"] = usable
        frame: Any = X
        self._columns = frame.columns if is_instance(X, "pandas", "DataFrame") else None
        if self._columns is not None:
            snapshots = type(frame)(snapshots, self._columns, copy=False)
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

    def transform(self, X: MatrixLike) -> AnyOf[Array | DataFrame]:
        """Keep the features that the sensors read.

        They stay in their original order, and not in the order of ``indices_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        numpy.ndarray or pandas.DataFrame
            The selected columns of X, in the container that ``set_output`` asks for.

        See Also
        --------
        inverse_transform : Estimate all features from these.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import SensorSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> SensorSelector(3).fit(X).transform(X).shape
        (100, 3)
        """
        return cast("AnyOf[Array | DataFrame]", super().transform(self._in_fitted_order(X)))

    @overload
    def predict(self, X: MatrixLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def predict(self, X: MatrixLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, X: MatrixLike, return_std: bool) -> Any: ...
    def predict(self, X: MatrixLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Estimate all features from the sensors' columns of X.

        This is ``inverse_transform(transform(X))``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples. Only the selected features are used, so the others may be NaN.
        return_std : bool, default=False
            Whether to return the standard deviation of the error too.

        Returns
        -------
        estimate : numpy.ndarray of shape (n_samples, n_features)
            The estimate of all features.
        std : numpy.ndarray of shape (n_samples, n_features)
            The standard deviation of each value's error, only if ``return_std`` is True.

        See Also
        --------
        inverse_transform : Pass the selected features alone.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import SensorSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> np.allclose(SensorSelector(3).fit(X[:80]).predict(X[80:]), X[80:], atol=1e-3)
        True
        """
        check_is_fitted(self)
        readings = self._validated(X)[:, np.sort(self.indices_)]
        return cast("Array | tuple[Array, Array]", self.inverse_transform(readings, return_std))

    @overload
    def inverse_transform(self, X: MatrixLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def inverse_transform(
        self, X: MatrixLike, return_std: Literal[True]
    ) -> tuple[Array, Array]: ...
    @overload
    def inverse_transform(self, X: MatrixLike, return_std: bool) -> Any: ...
    def inverse_transform(
        self, X: MatrixLike, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Estimate all features from the selected ones.

        NaN marks a failed sensor, which the estimate leaves out.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_selected)
            The readings, as ``transform`` returns them. The columns of a DataFrame may be in any
            order, under their original labels or the names from ``get_feature_names_out``.
        return_std : bool, default=False
            Whether to return the standard deviation of the error too.

        Returns
        -------
        estimate : numpy.ndarray of shape (n_samples, n_features)
            The estimate of all features.
        std : numpy.ndarray of shape (n_samples, n_features)
            The standard deviation of each value's error, only if ``return_std`` is True.

        Raises
        ------
        InputError
            If the columns of X are not the selected features.

        See Also
        --------
        predict : Pass all features, and use the selected ones.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import SensorSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> selector = SensorSelector(3).fit(X)
        >>> selector.inverse_transform(selector.transform(X)).shape
        (100, 12)
        """
        names = list(self.get_feature_names_out())
        frame: Any = X
        if is_instance(X, "pandas", "DataFrame") and set(frame.columns) == set(names):
            X = frame[names]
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

    def score(self, X: MatrixLike, y: object = None) -> float:
        """Return the coefficient of determination R² of the estimated features.

        It is 1 − ‖X − X̂‖² / ‖X − mean‖², where X̂ is ``predict(X)`` and the mean is the one from
        ``fit``. The norm includes any ``scale`` and ``weights``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The test samples.
        y : object, optional
            Ignored.

        Returns
        -------
        float
            The score. Higher is better, and 1 is exact.

        See Also
        --------
        distdeim.Network.score : The relative error from which this is computed.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import SensorSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> round(SensorSelector(3).fit(X[:80]).score(X[80:]), 3)
        1.0
        """
        check_is_fitted(self)
        return float(1 - self.network_.score(self._validated(X).T) ** 2)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = False, True
        return tags


def _unmasked(X: object) -> object:
    """Turn the masked entries of a masked array into NaN."""
    return (X * 1.0).filled(np.nan) if isinstance(X, np.ma.MaskedArray) else X
