"""A certificate bounds the scores of rows that it has not seen."""

from functools import partial

import numpy as np
import pytest

from distdeim.selection.pivot_rules import LURule, MaxVolRule, QRRule, Roundoff
from tests.matrices import gaussian


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rule", [LURule, QRRule, partial(MaxVolRule, delta=0.01)])
def test_the_gain_is_the_highest_ratio_of_a_row_of_unit_leverage(rule, dtype):
    frame = np.triu(gaussian(2, 2, 1, dtype)) * [[1], [0.01]]
    rows = gaussian(50, 2, 2, dtype) @ frame
    certificate = rule(Roundoff.of_input(rows.dtype, 2)).decide(rows).certificate
    units = gaussian(20_000, 2, 3, dtype)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    highest = certificate.ratios((units @ frame).T).max()
    assert 0.99 < highest / certificate.max_ratio_per_leverage(frame) < 1 + 1e-12
