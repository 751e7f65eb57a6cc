"""What the two estimators share."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from distdeim import checks
from distdeim.arrays import Array, Indices


class Selector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A selector that keeps the features in ``indices_``."""

    indices_: Indices
    n_features_in_: int
    feature_names_in_: Array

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
