"""Block DEIM selection and CUR factorization for matrices larger than memory."""

import importlib
from typing import TYPE_CHECKING

from distdeim.errors import DistdeimWarning, InputError, StorageError
from distdeim.version import __version__

if TYPE_CHECKING:
    from distdeim.api import cur, load, select, svd
    from distdeim.api.compare import compare
    from distdeim.results.comparison import Comparison
    from distdeim.results.cur import CUR
    from distdeim.results.selection import Selection
    from distdeim.results.svd import SVD

__all__ = [
    "CUR",
    "SVD",
    "Comparison",
    "DistdeimWarning",
    "InputError",
    "Selection",
    "StorageError",
    "__version__",
    "compare",
    "cur",
    "load",
    "select",
    "svd",
]

#: These are imported on first use, so that ``distdeim --help`` waits for neither SciPy nor Dask.
_HOMES = {
    "CUR": "results.cur",
    "Comparison": "results.comparison",
    "SVD": "results.svd",
    "Selection": "results.selection",
    "compare": "api.compare",
    "cur": "api",
    "load": "api",
    "select": "api",
    "svd": "api",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name == "sklearn":
            return importlib.import_module("distdeim.sklearn")
        if name not in _HOMES:
            raise AttributeError(f"module 'distdeim' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"distdeim.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
