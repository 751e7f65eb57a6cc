"""Inputs that are paths or URLs. A format is known by its first bytes, not by its suffix."""

from __future__ import annotations

import errno
import functools
import os
import pkgutil
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from distdeim.errors import InputError, StorageError
from distdeim.files.locations import describe, filesystem
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.readers.files import File, file_name
from distdeim.readers.listing import data_pattern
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
#: Well-known formats that are not read, by their beginnings, with the way to read them.
_FOREIGN = {
    # A bulletin's WMO header, or other padding, may come first. The edition is the eighth byte.
    rb".{0,1024}?GRIB...[\x01\x02]": (
        "a GRIB file. Install cfgrib, and pass xarray.open_dataset(path, engine='cfgrib'), or "
        "convert it with 'cdo -f nc4 copy'"
    ),
    rb"\x0e\x03\x13\x01": (
        "an HDF4 file, which HDF5 cannot read. Convert it with h4toh5, or pass its array as read "
        "by pyhdf or rioxarray"
    ),
    rb"\xd0\xcf\x11\xe0": "an Office document. Save the sheet as CSV",
}
#: These open their file once for all keys, and return a ``RawInput`` for each.
_SEVERAL = ("netcdf:classic_input", "hdf5:hdf5_input")
_BINARY_SUFFIXES = (".npy", ".npz", ".zip", ".h5", ".hdf5", ".h5ad", ".nc", ".nc4", ".parquet")
_MTX = r"\.mtx(\.(gz|bz2|xz))?$"
_REMEDIES = {
    PermissionError: "Check its permissions, and any storage_options.",
    BlockingIOError: "Close it in the program that is writing it.",
    NotImplementedError: "Write it with a more usual compression.",
}


class ArchiveError(InputError):
    """A zip archive holds other files than the arrays of Zarr or NumPy."""

    members: list[str]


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
        _refuse_foreign_files(file)
        raise InputError(
            f"{file.name} is a folder, but not a Zarr array or group, and holds no data files. "
            f"Pass {FORMATS}, or a pattern such as '**/*.nc'."
        )
    if file.local:
        raise InputError(f"{file.name} is a pipe or a device. Save its contents to a file first.")
    return _file_input(file, request)


def _refuse_foreign_files(folder: File) -> None:
    """Name the format of a local folder's first files, if it is one that is not read."""
    names = sorted(os.listdir(folder.location))[:5] if folder.local else []
    for path in filter(os.path.isfile, (os.path.join(folder.location, name) for name in names)):
        with open(path, "rb") as stream:
            if foreign := _recognised(_FOREIGN, stream.read(4096)):
                raise InputError(f"{file_name(path)!r} in {folder.name} is {foreign}.")


def _file_input(file: File, request: Request) -> dict[str, RawInput]:
    with file.open() as stream:
        head = stream.read(4096)
    if not head:
        raise InputError(f"{file.name} is empty (0 bytes). Copy or write it again.")
    reader = _recognised(_SIGNATURES, head)
    if reader is None and _is_hdf5(file, head):
        reader = "hdf5:hdf5_input"
    elif reader is None and (foreign := _recognised(_FOREIGN, head)):
        raise InputError(f"{file.name} is {foreign}.")
    elif reader is None and file.suffix == ".mat" and b"\0" in head:
        reader = "matlab:matlab_input"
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


def format_of(file: File) -> Literal["loaded", "text", "other"]:
    """Tell delimited text, and the containers whose arrays may be loaded on being opened."""
    system, path = filesystem(file.location, file.options)
    if file.suffix == ".zarr" or not system.isfile(path):
        return "other"
    with file.open() as stream:
        head = stream.read(4096)
    reader = _recognised(_SIGNATURES, head)
    if reader == "matlab:matlab_input" or file.suffix in (".mat", ".npz"):
        return "loaded"
    if reader or file.suffix in _BINARY_SUFFIXES or _recognised(_FOREIGN, head):
        return "other"
    return "other" if _is_hdf5(file, head) or _is_matrix_market(TextFile(file, head)) else "text"


def _is_matrix_market(text: TextFile) -> bool:
    named = re.search(_MTX, file_name(text.file.location).lower())
    return bool(named or re.match(r"\s*%*matrixmarket", text.head.lower()))


def _recognised(beginnings: Mapping[bytes, str], head: bytes) -> str | None:
    """Return the entry for the first pattern with which a file begins."""
    return next((x for start, x in beginnings.items() if re.match(start, head, re.DOTALL)), None)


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
    if _is_matrix_market(text):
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
    members = [name for name in names if not name.endswith("/") and "__MACOSX/" not in name]
    found = f"{members[0]!r}{' and more' if members[1:] else ''}" if members else "nothing"
    if any(name.lower().endswith((".xls", ".xlsx", ".ods")) for name in members):
        remedy = "Unpack it, and save the sheet as CSV."
    elif pattern := data_pattern(members):
        remedy = f"Unpack it, or name its members in a URL: 'zip://{pattern}::{file.name[1:]}."
    else:
        remedy = f"Unpack it, and pass {FORMATS}."
    error = ArchiveError(
        f"{file.name} is a zip archive of {found}, not of Zarr or NumPy arrays. {remedy}"
    )
    error.members = members
    raise error
