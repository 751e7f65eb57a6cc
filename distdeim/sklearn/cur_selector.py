"""``CURSelector``."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import validate_data

import distdeim
from distdeim import checks
from distdeim.errors import InputError, warn, warning_filter_lock, warning_once
from distdeim.options import SOLVERS, MethodOptions
from distdeim.selection.methods import method_of
from distdeim.sklearn.selector import Selector
from distdeim.typing import (
    BlockSize,
    Center,
    MatrixLike,
    Method,
    Solver,
)


class CURSelector(Selector):
    """Select the features that a CUR factorization takes as its columns.

    The features are selected from the leading right singular vectors of X [1]_, so that the other
    features are close to linear combinations of them. No target is needed. Features of a larger
    scale are preferred, so standardise them first if their units differ. X must fit in memory, and
    may be sparse. See :doc:`/how-to/feature-selection`.

    Parameters
    ----------
    k : int, default=10
        How many features to keep.
    b : int or "auto", default=10
        The block size, as for :func:`distdeim.select`.
    method : Method, default="block-qr"
        Any of the seven methods of :func:`distdeim.select`.
    refine : bool, default=False
        Whether to exchange features while that lowers the error, as :func:`distdeim.cur` does.
    center : {"columns", "rows"}, optional
        ``"columns"`` subtracts each feature's mean, as PCA does, and ``"rows"`` each sample's mean.
        This affects only the selection, and not what ``transform`` returns.
    svd : Solver, default="auto"
        The solver, as for :func:`distdeim.svd`.
    random_state : int, numpy.random.RandomState or None, default=0
        The seed of the randomized solvers.

    Attributes
    ----------
    indices_ : numpy.ndarray of shape (k,)
        The 0-based indices of the selected features, in the order of their selection.
        ``transform`` keeps the features in their original order.
    eta_ : float
        The error constant η of the selection, as in :attr:`distdeim.Selection.eta`.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : numpy.ndarray of shape (n_features_in_,)
        The names of those features. It exists only if X had column names that are all text.

    See Also
    --------
    distdeim.cur : Factor a matrix, which may be larger than memory.
    SensorSelector : Select features from which to estimate all the others.

    References
    ----------
    .. [1] P. Y. Gidisu and M. E. Hochstenbach, "Block discrete empirical interpolation methods",
       2022. https://arxiv.org/abs/2208.02213

    Examples
    --------
    >>> import numpy as np
    >>> from distdeim.sklearn import CURSelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
    >>> CURSelector(3, center="columns").fit_transform(X).shape
    (100, 3)
    """

    #: Pickles of releases before this option have no such attribute.
    refine = False

    def __init__(
        self,
        k: int = 10,
        *,
        b: BlockSize = 10,
        method: Method = "block-qr",
        refine: bool = False,
        center: Center | None = None,
        svd: Solver = "auto",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.k, self.b, self.method, self.refine = k, b, method, refine
        self.center, self.svd, self.random_state = center, svd, random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Select the features of X.

        If the rank of X is below k, redundant features make up the number, as the option ``extra``
        of :func:`distdeim.select` chooses them.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training data.
        y : object, optional
            Ignored.

        Returns
        -------
        CURSelector
            The fitted selector itself.

        Raises
        ------
        ValueError
            If a parameter is invalid, or if X is not a finite numeric matrix.

        Warns
        -----
        DistdeimWarning
            If X has fewer than k features, in which case all are kept, or if its rank is below k.

        See Also
        --------
        transform : Keep the selected features.

        Examples
        --------
        >>> import numpy as np
        >>> from distdeim.sklearn import CURSelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 12))
        >>> CURSelector(3).fit(X).indices_
        array([3, 7, 0])
        """
        k = checks.integer("k", self.k, 1)
        method_of(MethodOptions(self.b, self.method), of_basis=True)
        checks.choice("svd", self.svd, SOLVERS)
        refine = checks.flag("refine", self.refine)
        with warning_filter_lock:
            A = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=(np.float64, np.float32))
        samples, features = A.shape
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
                A, min(k, samples), solver=self.svd, center=self.center, seed=seed, progress=False
            )
        rank = len(modes.s)
        if rank < k < features:
            warn(f"X has rank {rank}, so {k - rank} of the {k} features kept are redundant.")
        if refine and rank == k < min(samples, features):  # Otherwise nothing is left to lower.
            options: dict[str, Any] = {"method": self.method, "svd": modes, "progress": False}
            refined = distdeim.cur(A, k, self.b, refine=True, **options)
            assert refined.eta is not None
            self.indices_, self.eta_ = refined.cols, refined.eta[1]
            return self
        selection = distdeim.select(
            modes, rank, self.b, method=self.method, extra=k - rank, key="V", progress=False
        )
        self.indices_, self.eta_ = selection.indices, selection.eta
        return self
