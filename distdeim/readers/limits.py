"""Refuse sizes that cannot be right, or cannot fit, before anything is allocated for them."""

from __future__ import annotations

import importlib
import math
from typing import Any

from distdeim.errors import InputError
from distdeim.readers.request import Shape, shape_text

#: The most entries of a dense array: 800 TB in double precision.
MAX_ENTRIES = 10**14
#: The longest side of any matrix.
MAX_SIDE = 10**11
#: Deflate, the compression of zip and MAT files, cannot shrink data by more than this factor.
MAX_DEFLATE = 1032
#: A sparse matrix in a file may have this many rows or columns however few its entries are.
FREE_SPARSE_SIDE = 10**7


def check_dense_shape(name: str, shape: Shape) -> None:
    if any(not 0 <= side <= MAX_SIDE for side in shape) or math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{name} claims the shape {shape_text(shape)}, beyond the limits of {MAX_SIDE:.0e} "
            f"for a side and {MAX_ENTRIES:.0e} entries. Check that its header is intact."
        )


def check_sparse_shape(name: str, shape: Shape, entries: int) -> None:
    """A side costs memory even where it is empty, so the entries must justify a long one."""
    if min(shape) < 0 or max(shape) > min(MAX_SIDE, max(FREE_SPARSE_SIDE, 1000 * entries)):
        raise InputError(
            f"{name} claims the shape {shape_text(shape)} for {entries} entries, but a side above "
            f"{FREE_SPARSE_SIDE:.0e} needs an entry per 1000. Check that its header is intact."
        )


def check_fits(name: str, nbytes: int, remedy: str) -> None:
    """Refuse to load what exceeds the machine's free memory."""
    if nbytes < 2**26:
        return
    import psutil

    free = psutil.virtual_memory().available
    if nbytes > free:
        raise InputError(
            f"Reading {name} takes {nbytes / 2**30:.3g} GiB at once, but {free / 2**30:.3g} GiB "
            f"of memory is free. {remedy}"
        )


def truncated(name: str, needed: int, present: int) -> InputError:
    return InputError(
        f"{name} is truncated or its header is wrong: it should hold {needed} bytes, "
        f"but holds {present}. Copy or write it again."
    )


def require(module: str, extra: str, name: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {name} needs {package}. Run: pip install {package} "
            f'(or pip install ".[{extra}]" in a clone of distdeim)'
        ) from None
