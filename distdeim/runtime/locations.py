"""Paths and URLs: how to reach them, and how to show them without their secrets."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote

from distdeim.errors import InputError, one_line, shortened, warn

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location: TypeAlias = "str | os.PathLike[str]"
StorageOptions: TypeAlias = "Mapping[str, Any] | None"

#: How many requests to an object store one operation may have under way.
REQUESTS_AT_ONCE = 32

_FORMAT_SUFFIXES = (".csv", ".h5", ".hdf5", ".mat", ".nc", ".nc4", ".npy", ".npz", ".parquet")
_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+://"
_URL = re.compile(rf"(\w+::)*{_SCHEME}")
# Secret keys hold slashes, so after "user:" (but not "host:80/") all up to the last "@" goes.
_USER = re.compile(r"(?<=://)(?:[^/?\s:@\[]*:(?!\d+/|:)[^?\s]*|[^/?\s]*)@")
_QUERY = re.compile(rf"({_SCHEME}[^?\s]*)\?[^\s'\"]*")
#: On the web, any question mark begins a query. Elsewhere it is a wildcard, unless NAME= follows.
_QUERY_START = re.compile(r"https?://[^?]*(\?)|(\?)[\w.%-]+=")
#: A chained URL's caches, then the link that names the file, then the links that hold that file.
_CHAIN = re.compile(r"((?:\w+::|\w*cache://::)*.*?://.*?)(::.*)?", re.DOTALL)
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|cred|sas|cookie|connection", re.IGNORECASE)
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


class NameOrFile(str):
    """Text from a job file. If it names no label or coordinate, it is the file at ``location``."""

    location: str


def is_url(path: Location) -> bool:
    """Whether the path needs fsspec. A ``file://`` URL does not."""
    text = os.fspath(path)
    return _URL.match(text) is not None and not text.startswith("file://")


def split_query(url: str) -> tuple[str, str]:
    """Return a URL without its query string, and that string with its question mark."""
    found = _QUERY_START.search(url)
    start = found.start(found.lastindex or 0) if found else len(url)
    return url[:start], url[start:]


def split_url(url: str) -> tuple[str, str]:
    """Split a URL where the path of its file ends.

    For example, ``zip://u.npy::https://host/a.zip?token=1`` gives ``zip://u.npy`` and the rest.
    """
    address, query = split_query(url)
    # In "zip::s3://bucket/a.zip" the path is that of the archive's top, which is empty.
    address = re.sub(r"^((?:\w*cache::)*(?:zip|tar|reference))::", r"\1://::", address)
    links = _CHAIN.fullmatch(address) if is_chain(address) else None
    return (links[1], (links[2] or "") + query) if links else (address, query)


def join_url(url: str, name: str) -> str:
    """Return the URL of a file within the folder that a URL names."""
    head, tail = split_url(url)
    head = _without_last_slash(head)
    return f"{head}{'' if head.endswith('://') else '/'}{name}{tail}"


def _without_last_slash(url: str) -> str:
    """Remove trailing slashes, except those of a bare protocol such as ``reference://``."""
    return url if url.endswith(("://", ":///")) else url.rstrip("/")


def redact(path: Location) -> str:
    """Return the path without a URL's user, password and query string."""
    text = os.fspath(path)
    return split_query(_USER.sub("", text))[0] if is_url(text) else text


def quoted(path: Location) -> str:
    """Return a path for a message: in quotes, without secrets, and with control codes spelt out."""
    text = repr(redact(path))
    return text.replace("\\\\", "\\") if os.sep == "\\" else text


def absolute(path: Location) -> str:
    """Return a path that means the same in any folder.

    A URL's credentials and query string stay in it, so call ``redact`` before showing the result.
    """
    text = os.fspath(path)
    if is_url(text):
        return text if split_query(text)[1] else _without_last_slash(text)
    if text.startswith("file://"):
        text = unquote(re.sub("^file://(localhost(?=/))?", "", text))
        if os.path.splitdrive(text[1:])[0].endswith(":"):  # As in file:///C:/data on Windows.
            text = text[1:]
    return os.path.abspath(os.path.expanduser(text))


def with_slashes(path: str) -> str:
    """Return a path with forward slashes, which Windows accepts too. A URL stays as it is."""
    return path if os.sep == "/" or is_url(path) else path.replace(os.sep, "/")


def describe(error: BaseException, path: Location = "", options: StorageOptions = None) -> str:
    """Return another library's message as one line, free of secrets."""
    text = _QUERY.sub(r"\1", _USER.sub("", one_line(error)))
    secrets = list(_secrets(options or {}))
    if is_url(path):
        url = os.fspath(path)
        secrets += [user.rstrip("@").partition(":")[2] for user in _USER.findall(url)]
        secrets.append(split_query(url)[1][1:])
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) > 3:
            text = text.replace(secret, "***")
    return shortened(text.rstrip(".")) or type(error).__name__


def _secrets(options: Mapping[str, object], secret: bool = False) -> Iterator[str]:
    """Yield the values of options whose name, or whose parent's name, suggests a secret."""
    for name, value in options.items():
        hidden = secret or _SECRET_OPTION.search(str(name)) is not None
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str):
            yield value


def fsspec_arguments(
    url: str, storage_options: StorageOptions, *, folder: bool = False
) -> tuple[str, dict[str, Any]]:
    """Return the URL and options to hand to fsspec. ``folder`` says that the URL is a folder."""
    # fsspec adds to the dictionaries that it finds among the options.
    options = {
        name: dict(value) if isinstance(value, dict) and name != "fo" else value
        for name, value in (storage_options or {}).items()
    }
    address, query = split_query(url)
    *wrappers, storage = address.split("::") if is_chain(address) else [address]
    protocol = storage.partition("://")[0] if "://" in storage else "file"
    # A chain takes its options by protocol.
    own = options.setdefault(protocol, {}) if wrappers else options
    # Workers write while the client lists, and files arrive between jobs. A cached listing would
    # hide them.
    own.setdefault("use_listings_cache", False)
    if protocol in ("s3", "s3a"):
        retries = {"max_attempts": 5, "mode": "standard"}
        config = {"retries": retries, "max_pool_connections": 4 * REQUESTS_AT_ONCE}
        own["config_kwargs"] = config | dict(own.get("config_kwargs") or {})
        if folder:  # Otherwise s3fs asks for the size of each chunk, in case it is worth splitting.
            own.setdefault("max_concurrency", 1)
    elif protocol in ("http", "https") and query and (folder or not wrappers):
        # Chunk names are appended to the path, so the query has to travel apart from it. A cache
        # tells single files apart by their whole URL, so their URLs keep the query.
        own.setdefault("params", query[1:])
        url = address
    return _without_last_slash(url), options


def is_chain(url: str) -> bool:
    """Whether ``::`` chains file systems in a URL, outside an IPv6 address such as ``[::1]``."""
    return "::" in re.sub(r"\[[\da-fA-F:]*\]", "", url)


def is_on_web(system: AbstractFileSystem) -> bool:
    """Whether a file system, or the one behind its caches, is a web server, which cannot list."""
    from fsspec.implementations.cached import CachingFileSystem

    system = getattr(system, "sync_fs", system)
    while isinstance(system, CachingFileSystem):
        system = system.fs
    return "http" in system.protocol


def filesystem(
    path: Location, storage_options: StorageOptions = None, *, folder: bool = False
) -> tuple[AbstractFileSystem, str]:
    """Return the fsspec file system of a path or URL, and the path within it.

    With ``folder``, the names of files can be appended to that path.
    """
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), absolute(path)
    url, options = fsspec_arguments(os.fspath(path), storage_options, folder=folder)
    try:
        system, inner = fsspec.core.url_to_fs(url, **options)
    except ImportError:
        protocol = re.findall(r"(\w+)://", split_query(url)[0])[-1]
        package = _PACKAGES.get(protocol, f'"fsspec[{protocol.replace("https", "http")}]"')
        raise InputError(
            f"'{redact(path)}' needs a file system that is not installed. "
            f"Run: pip install {package}"
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot open '{redact(path)}': {describe(error, path, options)}. "
            "Check the URL and storage_options."
        ) from None
    return system, inner


def warn_of_misleading_suffix(path: Location, written: str, allowed: str = "") -> None:
    """Warn if the name of an output promises another format than the one that is ``written``."""
    suffix = os.path.splitext(redact(path).rstrip("/"))[1].lower()
    if suffix in _FORMAT_SUFFIXES and suffix != allowed:
        warn(
            f"'{redact(path)}' is written as {written}, although its name ends in {suffix}. To get "
            "NetCDF, call to_xarray().to_netcdf() on the result in Python."
        )
