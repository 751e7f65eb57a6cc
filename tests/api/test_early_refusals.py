"""What cannot be done is refused before the first product with the matrix."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import distdeim
from tests.matrices import gaussian


class Counting(LinearOperator):
    """A matrix of ones, which counts its products."""

    def __init__(self, *shape):
        super().__init__(float, shape)
        self.products = 0

    def _matmat(self, block):
        self.products += 1
        return np.ones((self.shape[0], 1)) * block.sum(axis=0)

    def _rmatmat(self, block):
        self.products += 1
        return np.ones((self.shape[1], 1)) * block.sum(axis=0)


@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur, distdeim.compare])
@pytest.mark.parametrize("shape", [(10**7, 500), (500, 10**7), (10**10, 10**10)])
def test_an_operator_too_large_for_the_budget_makes_no_product(function, shape):
    operator = Counting(*shape)
    with pytest.raises(distdeim.InputError, match="of memory"):
        function(operator, 5, memory="50MB")
    assert operator.products == 0


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (distdeim.svd, {"k": 121}, "exceeds"),
        (distdeim.svd, {"k": 3, "weights": np.r_[np.nan, np.ones(149)]}, "weights holds nan"),
        (distdeim.cur, {"k": 3, "exclude_cols": range(118)}, "columns are usable"),
        (distdeim.compare, {"ks": [3], "exclude_cols": range(118)}, "columns are usable"),
        (distdeim.compare, {"ks": [2, 9], "include_rows": range(5)}, "include_rows"),
        (distdeim.compare, {"ks": [3], "memory": "1MB"}, "of memory"),
    ],
)
def test_impossible_options_make_no_product(function, options, message):
    operator = Counting(150, 120)
    with pytest.raises(distdeim.InputError, match=message):
        function(operator, **options)
    assert operator.products == 0


def test_a_cur_whose_errors_could_not_be_stored_is_not_begun(tmp_path):
    options = {"k": 3, "memory": "1MB", "gaps": "fill"}
    assert len(distdeim.cur(gaussian(150, 120), **options).rows) == 3
    with pytest.raises(distdeim.InputError, match="of memory"):
        distdeim.cur(gaussian(150, 120), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_unusable_scratch_folder_is_found_before_the_passes(tmp_path):
    (tmp_path / "file").touch()
    operator = Counting(300, 40)
    with pytest.raises(distdeim.StorageError, match="scratch"):
        distdeim.svd(operator, 1, memory="300kB", scratch=tmp_path / "file" / "scratch")
    assert operator.products <= 2  # Those that check the adjoint.
