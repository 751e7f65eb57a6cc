from pathlib import PurePath

import numpy as np
import pytest

from tests.allocations import peak_of


def test_an_array_counts_even_once_it_is_freed():
    total, peak = peak_of(lambda: np.ones(10**6).sum())
    assert total == 10**6
    assert 8e6 <= peak < 9e6


@pytest.mark.slow
def test_the_interpreters_table_of_names_does_not_count():
    _, peak = peak_of(lambda: all(PurePath(f"chunk-{n}").name for n in range(200_000)))
    assert peak < 500_000
