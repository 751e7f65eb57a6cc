"""Checks that refuse an array by its type or its size, before any memory is allocated for it."""

import importlib
import math
from types import ModuleType

from distdeim.arrays import DType
from distdeim.errors import InputError

Shape = tuple[int, ...]

#: The most entries of a dense array: 800 TB in double precision.
MAX_ENTRIES = 10**14
#: The longest side of any matrix.
MAX_SIDE = 10**11
#: Deflate, the compression of zip and MAT files, cannot shrink data by more than this factor.
MAX_DEFLATE = 1032
#: A sparse matrix in a file may have this many rows or columns however few its entries are.
FREE_SPARSE_SIDE = 10**7


def shape_text(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "a scalar"


def check_array(name: str, shape: Shape, dtype: DType, *, vector: bool = False) -> None:
    """Refuse an array that cannot become a matrix. ``vector`` allows a one-dimensional array."""
    if dtype.kind not in "biufc":
        raise InputError(
            f"{name} holds values of type {dtype}, not numbers. Convert it to a numeric type."
        )
    if len(shape) == 0:
        raise InputError(f"{name} is a single number, not a matrix. Pass a two-dimensional array.")
    if 0 in shape:
        raise InputError(
            f"{name} is empty (shape {shape_text(shape)}). Pass at least one row and one column."
        )
    if len(shape) == 1 and not vector:
        raise InputError(
            f"{name} is one-dimensional (length {shape[0]}), not a matrix. "
            "Make it one column with reshape(-1, 1), or one row with reshape(1, -1)."
        )


def check_dense_shape(name: str, shape: Shape) -> None:
    """Refuse a shape so large that the file's header must be damaged."""
    if any(not 0 <= side <= MAX_SIDE for side in shape) or math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{name} claims the shape {shape_text(shape)}, beyond the limits of {MAX_SIDE:.0e} "
            f"for a side and {MAX_ENTRIES:.0e} entries. Check that its header is intact."
        )


def check_sparse_shape(name: str, shape: Shape, entries: int) -> None:
    """Refuse a side that is far longer than the entries justify. Empty rows cost memory too."""
    if min(shape) < 0 or max(shape) > min(MAX_SIDE, max(FREE_SPARSE_SIDE, 1000 * entries)):
        raise InputError(
            f"{name} claims the shape {shape_text(shape)} for {entries} entries, but a side above "
            f"{FREE_SPARSE_SIDE:.0e} needs an entry per 1000. Check that its header is intact."
        )


def check_fits(name: str, nbytes: int, remedy: str) -> None:
    """Refuse to load more bytes than the machine has free."""
    if nbytes < 2**26:
        return
    import psutil

    free = psutil.virtual_memory().available
    if nbytes > free:
        raise InputError(
            f"Reading {name} takes {nbytes / 2**30:.3g} GiB at once, but {free / 2**30:.3g} GiB "
            f"of memory is free. {remedy}"
        )


def check_file_size(name: str, needed: int, present: int) -> None:
    """Refuse a file that holds fewer bytes than its header announces."""
    if needed > present:
        raise truncated_error(name, f"it should hold {needed} bytes, but holds {present}")


def truncated_error(name: str, finding: str) -> InputError:
    remedy = "Copy or write it again."
    return InputError(f"{name} is truncated or its header is wrong: {finding}. {remedy}")


def require(module: str, extra: str, name: str) -> ModuleType:
    """Import the optional library that the input ``name`` needs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {name} needs {package}. Run: pip install {package} "
            f'(or pip install ".[{extra}]" in a clone of distdeim)'
        ) from None
