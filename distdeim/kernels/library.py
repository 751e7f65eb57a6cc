"""Load the compiled kernels, which are optional."""

import ctypes
import functools
import os
import sys
import zlib
from pathlib import Path

from distdeim.arrays import Array

_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_TYPES = {"n": ctypes.c_ssize_t, "p": ctypes.c_void_p, "d": ctypes.c_double}
#: The argument types of each C function: n is a size, p a pointer and d a double.
_SIGNATURES = {
    "multiply_rows": "nnnpnppnp",
    "multiply_columns": "nnnpnppn",
    "count_words": "npnp",
    "exchange": "nnpnnpp",
    "exchange_chain": "nnpnnnpppnpp",
    "lu_rows": "nnpndpnpp",
    "mapped_norms": "nnpnpp",
    "maxvol": "nnpnddnpppp",
    "pivot_rows": "nnpnnddpppppp",
    "tile_peaks": "nnpnnppnppdpp",
}


@functools.cache
def load(lanes: int) -> ctypes.CDLL | None:
    """Return the library for vectors of this many doubles, if it was built and can run here."""
    try:
        folder = Path(__file__).parent
        # The checksum is computed as in hatch_build.py.
        checksum = zlib.crc32(b"".join(map(Path.read_bytes, sorted(folder.glob("*.c")))))
        library = ctypes.CDLL(str(folder / f"libkernels-{checksum:08x}-{lanes}{_SUFFIX}"))
        for name, letters in _SIGNATURES.items():
            function = getattr(library, name)
            function.argtypes, function.restype = [_TYPES[letter] for letter in letters], None
    except OSError:
        return None
    return library if library.supported() else None


def compiled() -> ctypes.CDLL | None:
    """Return the library with the widest vectors that the processor has. Calls free the GIL.

    ``DISTDEIM_KERNELS`` can be ``narrow``, to do without AVX-512, or ``numpy``, for no library.
    """
    choice = os.environ.get("DISTDEIM_KERNELS")
    if choice == "numpy":
        return None
    return load(4) if choice == "narrow" else load(8) or load(4)


def stride_along(array: Array, axis: int) -> int | None:
    """For doubles that are contiguous along ``axis``, return the other axis's stride in entries."""
    contiguous = array.strides[axis] == 8 or array.shape[axis] <= 1
    if array.dtype != "=f8" or not array.flags.aligned or not contiguous:
        return None
    return int(array.strides[1 - axis] // 8)
