import signal

import pytest

from tests.faults.hosts import Machine
from tests.faults.problem import Problem
from tests.systems import WINDOWS


@pytest.fixture
def machine(tmp_path):
    if WINDOWS:
        pytest.skip("Its processes are stopped by signals to their groups")
    running = Machine(tmp_path)
    yield running
    running.close()


@pytest.fixture
def problem(tmp_path):
    return Problem(tmp_path / "data")


@pytest.fixture(autouse=True)
def _no_endless_wait():
    """A job may wait for workers for ever, so a fault in a test could stall all the others."""

    if WINDOWS:  # It has no alarms, and skips the tests that could hang.
        yield
        return

    def give_up(*_):
        pytest.fail("The test hung")

    previous = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(600)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, previous)
