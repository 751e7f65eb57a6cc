import warnings

import pytest

import distdeim


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    """Good input runs silently: a test that expects a warning says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", distdeim.DistdeimWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield
