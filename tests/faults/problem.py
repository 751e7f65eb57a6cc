"""The job that the faults strike, and the answer of an undisturbed run."""

import json
import logging
from contextlib import contextmanager
from functools import cached_property

import numpy as np

import distdeim
from tests.matrices import stored, with_spectrum

#: The streaming solver's answer does not depend on the number of workers.
OPTIONS = {"k": 20, "b": 5, "svd": "streaming"}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_job(path, **keys):
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in keys.items()))
    return path


def assert_same_picks(result, expected):
    assert result.rows.tolist() == expected.rows.tolist()
    assert result.cols.tolist() == expected.cols.tolist()
    np.testing.assert_array_equal(np.asarray(result.C), np.asarray(expected.C))
    np.testing.assert_allclose(result.M, expected.M, atol=1e-8 * np.abs(expected.M).max())


@contextmanager
def at_each_stage(action):
    """Call ``action`` with each line of the log, in the job's own thread."""

    def notice(record):
        action(record.getMessage())
        return True

    logger = logging.getLogger("distdeim")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(notice)
    try:
        yield
    finally:
        logger.removeFilter(notice)
        logger.setLevel(level)


class Problem:
    """A.zarr in a folder, whose CUR goes to cur.zarr beside it."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.out = folder, folder / "cur.zarr"
        self.values = with_spectrum(4000, 90, np.logspace(0, -3, 90))
        self.path = stored(folder / "A.zarr", self.values, (500, 90))

    @cached_property
    def expected(self):
        return distdeim.cur(self.values, **OPTIONS)

    def job_file(self, **keys):
        keys = {"task": "cur", "input": self.path, "out": str(self.out), "options": OPTIONS} | keys
        return write_job(self.folder / "job.toml", **keys)

    def check(self, **options):
        """Assert that the output holds the undisturbed answer, and no working files."""
        expected = distdeim.cur(self.values, **options) if options else self.expected
        assert_same_picks(distdeim.load(self.out), expected)
        assert not (self.out / "_distdeim").exists()
