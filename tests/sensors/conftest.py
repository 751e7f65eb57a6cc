import pytest

from distdeim.sensors import design, greedy


@pytest.fixture
def tournament(monkeypatch):
    """Make samples and pools so small that a test matrix needs many rounds. Count those."""
    checks, check = [], greedy._find_challengers

    def counting(*arguments):
        checks.append(arguments[2].confirmed)
        return check(*arguments)

    monkeypatch.setattr(design, "sample_size", lambda count, rows_each: min(4 * count, 80))
    monkeypatch.setattr(greedy, "_POOL_BYTES", 2**14)
    monkeypatch.setattr(greedy, "_find_challengers", counting)
    return checks
