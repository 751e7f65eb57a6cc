"""``exact=False`` takes the winners among each chunk's winners, which need not be the best."""

import dask
import numpy as np
import pytest

import distdeim
from tests import serial
from tests.matrices import orthonormal, stored

U, CHUNK, B = orthonormal(800, 12), 100, 6
RULES = {"block-qr": serial.qr_pivots, "block-maxvol": lambda X: serial.maxvol_pivots(X, 0.01)}


def tournament(rule):
    picks = []
    for j in range(0, U.shape[1], B):
        X = U[:, j : j + B] - U[:, :j] @ np.linalg.solve(U[picks, :j], U[picks, j : j + B])
        chunks = range(0, len(U), CHUNK)
        pool = np.sort([low + row for low in chunks for row in rule(X[low : low + CHUNK])])
        picks += pool[rule(X[pool])].tolist()
    return picks


@pytest.mark.parametrize("method", RULES)
def test_one_tournament_gives_other_indices_in_fewer_rounds(tmp_path, method):
    path = stored(tmp_path / "U", U, (CHUNK, 12))
    with dask.config.set(num_workers=2):  # Which makes each chunk a part.
        rough, exact = (distdeim.select(path, b=B, method=method, exact=e) for e in (False, True))
    assert (rough.info["plan"]["parts"], rough.info["plan"]["slab_rows"]) == (8, CHUNK)
    assert list(rough) == tournament(RULES[method]) != list(exact)
    assert rough.info["rounds"] < exact.info["rounds"]
