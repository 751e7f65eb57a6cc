"""Block DEIM selection and CUR factorization for matrices larger than memory."""

import importlib
from typing import TYPE_CHECKING

from distdeim import aliases
from distdeim.errors import DistdeimWarning, InputError, StorageError
from distdeim.version import __version__

if TYPE_CHECKING:
    from distdeim.api import CUR, SVD, Network, Selection, cur, load, place, select, svd
    from distdeim.api.compare import compare
    from distdeim.results.comparison import Comparison

__all__ = [
    "CUR",
    "SVD",
    "Comparison",
    "DistdeimWarning",
    "InputError",
    "Network",
    "Selection",
    "StorageError",
    "__version__",
    "compare",
    "cur",
    "load",
    "place",
    "select",
    "svd",
]

aliases.install()

# These are imported on first use, so that ``distdeim --help`` waits for neither SciPy nor Dask.
if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name == "sklearn":
            return importlib.import_module("distdeim.sklearn")
        if name not in __all__:
            raise AttributeError(f"module 'distdeim' has no attribute {name!r}")
        home = "distdeim.api.compare" if name in ("compare", "Comparison") else "distdeim.api"
        value = globals()[name] = getattr(importlib.import_module(home), name)
        return value


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
