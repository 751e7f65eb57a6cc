"""Inputs that are paths or URLs. A format is known by its first bytes, not by its suffix."""

from __future__ import annotations

import errno
import functools
import os
import pkgutil
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distdeim.errors import InputError, StorageError
from distdeim.files.locations import describe, filesystem
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.readers.files import File
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import FORMATS, Request
from distdeim.readers.stacking import stacked_source
from distdeim.readers.text import TextFile

#: The reader for each beginning. HDF5's may lie further in.
_SIGNATURES = {
    rb"\x93NUMPY": "npy:npy_input",
    rb"PK\x03\x04|PK\x05\x06": "paths:_archive_input",
    rb"PAR1.*\0": "parquet:parquet_input",
    rb"CDF[\x01\x02\x05]": "netcdf:classic_input",
    rb"MATLAB.{120}(IM|MI)": "matlab:matlab_input",
}
#: These open their file once for all keys, and return a ``RawInput`` for each.
_SEVERAL = ("netcdf:classic_input", "hdf5:hdf5_input")
_BINARY_SUFFIXES = (".npy", ".npz", ".zip", ".h5", ".hdf5", ".h5ad", ".nc", ".nc4", ".parquet")
_MTX = r"\.mtx(\.(gz|bz2|xz))?.$"  # The name is in quotes.
_REMEDIES = {
    PermissionError: "Check its permissions, and any storage_options.",
    BlockingIOError: "Close it in the program that is writing it.",
    NotImplementedError: "Write it with a more usual compression.",
}


_resolved = functools.cache(pkgutil.resolve_name)


def _read(reader: str, *arguments: Any) -> Any:
    """Call a format's reader, which is imported only now."""
    return _resolved(f"distdeim.readers.{reader}")(*arguments)


def read_path(path: str, request: Request) -> Source:
    file = File.at(path, request.storage_options)
    with explaining(file, request):
        # What is loaded whole could otherwise pass for a later version of its file.
        before = file.stamp() if os.path.isfile(file.location) else None
        raws = path_inputs(file, request)
        source = stacked_source(list(raws.values()), request.keys, request.row_dims)
        if before and before != file.stamp():
            raise changed_meanwhile(source)
        return source


@contextmanager
def explaining(file: File, request: Request) -> Iterator[None]:
    """Report any failure to open a file in one line that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library fails on a damaged file with a type of its own.
        cause = describe(error, file.location, request.storage_options)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StorageError(f"Cannot unpack {file.name} in '{request.spill}': {cause}") from None
        usual = "It may be truncated or damaged." if file.local else "Check the URL and file."
        refusal = InputError(
            f"Cannot read {file.name}: {cause}. {_REMEDIES.get(type(error), usual)}"
        )
        # The cause of a remote failure may spell out a signed URL.
        raise refusal from (error if file.local else None)


def path_inputs(file: File, request: Request) -> dict[str, RawInput]:
    """Return the variables that the request means, by key."""
    if file.local and os.path.isfile(file.location):
        return _file_input(file, request)
    system, path = filesystem(file.location, file.options)
    # A web server answers for a folder as it does for a file, so the suffix says what to try first.
    if not file.local and file.suffix not in ("", ".zarr") and system.isfile(path):
        return _file_input(file, request)
    raws: dict[str, RawInput] | None = _read("zarr_stores:zarr_path_input", file, request)
    if raws is None and file.local and os.path.isdir(path):
        raws = request.each(lambda one: _read("parquet:folder_input", file, one))
    if raws and all(raws.values()):
        request.refuse_csv(file.name)
        return raws
    try:
        kind = system.info(path)["type"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{file.name} does not exist. Check the path.") from None
    if kind == "directory":
        raise InputError(
            f"{file.name} is a folder, but not a Zarr array or group, and holds no data files. "
            f"Pass {FORMATS}, or a pattern such as '**/*.nc'."
        )
    if file.local:
        raise InputError(f"{file.name} is a pipe or a device. Save its contents to a file first.")
    return _file_input(file, request)


def _file_input(file: File, request: Request) -> dict[str, RawInput]:
    with file.open() as stream:
        head = stream.read(4096)
    if not head:
        raise InputError(f"{file.name} is empty (0 bytes). Copy or write it again.")
    reader = next((r for start, r in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
    if reader is None and _is_hdf5(file, head):
        reader = "hdf5:hdf5_input"
    elif reader is None and file.suffix == ".mat" and b"\0" in head:
        reader = "matlab:matlab_input"
    elif reader is None and head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name} is an Office document. Save the sheet as CSV.")
    elif reader is None and file.suffix in _BINARY_SUFFIXES:
        raise InputError(
            f"{file.name} does not begin as a {file.suffix} file does, but with {head[:12]!r}. "
            "Copy or write it again."
        )
    if reader is None:
        return request.each(lambda one: _text_input(file, head, one))
    request.refuse_csv(file.name)
    if reader in _SEVERAL:
        return dict(_read(reader, file, request))
    return request.each(lambda one: _read(reader, file, one))


def _is_hdf5(file: File, head: bytes) -> bool:
    """Its signature may follow a user block, whose size is a power of two."""
    far = file.local or b"\0" in head or file.suffix in _BINARY_SUFFIXES  # Not for remote text.
    with file.open() as stream:
        for offset in (0, *(2**power for power in range(9, 40 if far else 12))):
            stream.seek(offset)
            if (found := stream.read(8)) in (b"\x89HDF\r\n\x1a\n", b""):
                return bool(found)
    return False


def _text_input(file: File, head: bytes, request: Request) -> Any:
    text = TextFile(file, head)
    if re.search(r"^# name: .*\s+# type: ", text.head, re.MULTILINE):
        kinds = [line.strip() for line in text.lines() if line.startswith(("# type:", "# ndims:"))]
        if kinds != ["# type: matrix"]:  # One plain matrix is a table with comments.
            raise InputError(f"{file.name} is in Octave's text format. Write it with save -v7.")
    if not request.expected:  # There a key names a column.
        request.refuse_key(file.name)
    if re.match(r"\s*%*matrixmarket", text.head.lower()) or re.search(_MTX, file.name.lower()):
        request.refuse_csv(file.name)
        return _read("matrix_market:matrix_market_input", text)
    return _read("delimited:delimited_input", text, request)


def _archive_input(file: File, request: Request) -> Any:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return _read("npy:npz_input", file, archive, request)
    if raw := _read("zarr_stores:zipped_input", file, names, request):
        return raw
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{file.name} is a spreadsheet. Save the sheet as CSV.")
    found = f"{names[0]!r}{' and more' * (len(names) > 1)}" if names else "nothing"
    sheets = any(name.lower().endswith((".xls", ".xlsx", ".ods")) for name in names)
    raise InputError(
        f"{file.name} is a zip archive of {found}, not of Zarr or NumPy arrays. Unpack it, and "
        + ("save the sheet as CSV." if sheets else f"pass {FORMATS}.")
    )
