"""States of the QR rule share storage, which must never show."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from distdeim.selection.pivot_rules import Span


def test_two_picks_from_one_state_leave_each_other_alone():
    rows = np.random.default_rng(0).standard_normal((80, 80))
    state, kept = Span(rows[:0]), []
    for count in range(70):
        taken, guessed = (state.after(rows[index])[0] for index in (count, 79))
        kept += [(each, each.basis.copy()) for each in (taken, guessed)]
        state = taken
    for each, basis in kept:
        assert_array_equal(each.basis, basis)
    assert_allclose(abs(state.basis), abs(np.linalg.qr(rows[:70].T).Q.T), atol=1e-12)
