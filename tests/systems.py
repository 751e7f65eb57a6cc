"""What the tests may assume of the operating system."""

import sys

import pytest

WINDOWS = sys.platform == "win32"


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


def symlink(link, target):
    """Make a symbolic link, or skip the test: on Windows that takes a privilege."""
    try:
        link.symlink_to(target, target_is_directory=(link.parent / target).is_dir())
    except OSError:
        if not WINDOWS:
            raise
    if not link.is_symlink():
        pytest.skip("This user cannot make symbolic links")


def in_memory(path):
    """Return a URL in fsspec's memory that is as unique as a temporary path."""
    return "/".join(["memory:/", *path.parts[1:]])
