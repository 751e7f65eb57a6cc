"""The transforms in plain NumPy, with a dense Cholesky factor for the weights."""

import numpy as np
import scipy.sparse


def mass_matrix(rows, seed=0, shuffled=True):
    """That of linear elements of random lengths, with the nodes in any order."""
    rng = np.random.default_rng(seed)
    lengths = rng.uniform(0.2, 2, rows + 1)
    bands = [lengths[1:-1] / 6, (lengths[:-1] + lengths[1:]) / 3, lengths[1:-1] / 6]
    order = rng.permutation(rows) if shuffled else np.arange(rows)
    return scipy.sparse.diags_array(bands, offsets=(-1, 0, 1)).tocsr()[order][:, order]


class Plain:
    """``B`` = Lᴴ (A − mean) / scale, where L Lᴴ = W. Masked rows and columns are zero."""

    def __init__(self, A, center=None, scale=None, weights=None, ends=None):
        known = np.ma.masked_invalid(A.astype(np.result_type(A.dtype, float)))
        self.mean = known.mean(int(center == "rows"), keepdims=True).filled(0) if center else 0
        known = known - self.mean
        self.scale = np.ones((1, 1))
        if scale == "variables":
            variances = (abs(known) ** 2).mean(1) if center == "columns" else known.var(1)
            parts = np.split(variances.filled(0), (ends or [len(A)])[:-1])
            self.scale = np.concatenate([np.full(len(x), x.sum() ** 0.5) for x in parts])[:, None]
        elif scale:
            self.scale = known.std(int(scale == "rows"), keepdims=True).filled(1)
            self.scale[self.scale == 0] = 1
        self.centred = known.filled(0)
        if scipy.sparse.issparse(weights):
            self.root, self.lumped = np.linalg.cholesky(weights.toarray()).T, weights.diagonal()
        else:
            self.lumped = np.ones(len(A)) if weights is None else np.asarray(weights)
            self.root = np.diag(np.sqrt(self.lumped))
        self.B = self.weighted(self.centred)
        _, self.s, self._right = np.linalg.svd(self.B, full_matrices=False)

    def weighted(self, values):
        return self.root @ (values / self.scale)

    def error(self, approximation, norm="fro"):
        residual = self.weighted(self.centred - approximation)
        return np.linalg.norm(residual, norm) / np.linalg.norm(self.B, norm)

    def best(self, k):
        """The best fit of rank k in the user's units, on rows of zero weight too."""
        return self.centred / self.scale @ self._right[:k].conj().T @ self._right[:k] * self.scale

    def rank_for(self, tol):
        tails = np.sqrt(np.append(np.cumsum(self.s[::-1] ** 2)[::-1], 0))
        return int(np.argmax(tails <= tol * tails[0]))

    def bases(self, k):
        """The vectors from which ``cur`` picks rows and columns."""
        V = self._right[:k].conj().T
        return np.sqrt(self.lumped)[:, None] * (self.centred / self.scale) @ V / self.s[:k], V

    def cur(self, rows, cols):
        """The best approximation from these rows and columns, in the user's units."""
        scaled = self.centred / self.scale
        C, R = scaled[:, cols], scaled[rows]
        # With more picks than the rank, NumPy's own cut-off may invert a rounding error.
        left, right = (np.linalg.pinv(x, 1e-12) for x in (self.root @ C, R))
        return C @ left @ self.B @ right @ R * self.scale
