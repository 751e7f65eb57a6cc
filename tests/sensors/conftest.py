import pytest

from distdeim.sensors import design, rounds


@pytest.fixture
def tournament(monkeypatch):
    """Make samples and pools so small that a test matrix needs many rounds. Count those."""
    checks, check = [], rounds.check

    def counting(*arguments):
        checks.append(arguments[2].known)
        return check(*arguments)

    monkeypatch.setattr(design, "sample_size", lambda count, rows_each: min(4 * count, 80))
    monkeypatch.setattr(rounds, "_POOL_BYTES", 2**14)
    monkeypatch.setattr(rounds, "check", counting)
    return checks
