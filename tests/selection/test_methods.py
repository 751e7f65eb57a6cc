"""The method table alone says what a method does."""

from dataclasses import dataclass

import numpy as np
import pytest

import distdeim
from distdeim.selection.block_deim import Pivoting
from distdeim.selection.methods import BASIS_METHODS, METHODS, Method
from distdeim.selection.pivot_rules import Roundoff, decision_of, eliminate
from tests import serial
from tests.matrices import orthonormal, stored, with_spectrum


@dataclass(frozen=True)
class BackwardsRule:
    """LU from a block's last column to its first."""

    roundoff: Roundoff

    def decide(self, rows):
        steps = eliminate(rows[:, ::-1], Roundoff(self.roundoff.inherited[::-1], 1e-13))
        return decision_of([it._replace(weights=it.weights[::-1]) for it in steps], rows.shape[1])


@pytest.mark.parametrize("b", [4, 24])
def test_a_new_rule_needs_only_a_line_in_the_table(tmp_path, monkeypatch, b):
    monkeypatch.setitem(METHODS, "backwards", Method(lambda _: Pivoting(BackwardsRule), "b"))
    monkeypatch.setattr("distdeim.selection.methods.BASIS_METHODS", [*BASIS_METHODS, "backwards"])
    U = orthonormal(900, 48)
    reversed_blocks = U.reshape(900, -1, b)[:, :, ::-1].reshape(U.shape)
    expected = serial.lu_pivots(reversed_blocks)
    assert expected != serial.lu_pivots(U)
    for basis in (U, stored(tmp_path / "U", U, (100, 48))):
        assert list(distdeim.select(basis, b=b, method="backwards")) == expected


@pytest.mark.parametrize("name", BASIS_METHODS)
def test_the_table_knows_whose_picks_begin_those_of_a_higher_rank(name):
    def nested(seed):
        U = orthonormal(300, 16, seed)
        few, many = (distdeim.select(U, k, 4, method=name).indices for k in (8, 16))
        return np.array_equal(few, many[:8])

    assert all(map(nested, range(6))) == METHODS[name].nested


def test_a_method_without_an_svd_is_not_one_for_a_basis():
    matrix = with_spectrum(30, 9, 0.5 ** np.arange(9))
    assert distdeim.cur(matrix, 3, method="pivoted-qr").info["plan"]["passes"] == 5
    with pytest.raises(distdeim.InputError, match="'pivoted-qr' is unknown"):
        distdeim.select(matrix, method="pivoted-qr")
