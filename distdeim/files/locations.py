"""Paths and URLs: how to reach them, and how to show them without their secrets."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote

from distdeim.errors import InputError, one_line

if TYPE_CHECKING:
    from zarr.abc.store import Store

Location: TypeAlias = "str | os.PathLike[str]"
StorageOptions: TypeAlias = "Mapping[str, Any] | None"

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+://"
_URL = re.compile(rf"(\w+::)*{_SCHEME}")
# Secret keys hold slashes, so after "user:" (but not "host:80/") all up to the last "@" goes.
_USER = re.compile(r"(?<=://)(?:[^/?\s:@\[]*:(?!\d+/)[^?\s]*|[^/?\s]*)@")
_QUERY = re.compile(rf"({_SCHEME}[^?\s]*)\?[^\s'\"]*")
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|cred|sas|cookie|connection", re.IGNORECASE)
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


class NameOrFile(str):
    """Text from a job file. If it names no label or coordinate, it is the file at ``location``."""

    location: str


def is_url(path: Location) -> bool:
    """Whether the path needs fsspec. A ``file://`` URL does not."""
    text = os.fspath(path)
    return _URL.match(text) is not None and not text.startswith("file://")


def redact(path: Location) -> str:
    """Return the path without a URL's user, password and query string."""
    text = os.fspath(path)
    return _USER.sub("", text).partition("?")[0] if is_url(text) else text


def absolute(path: Location) -> str:
    """Return a path that means the same in any folder. A URL keeps its secrets."""
    text = os.fspath(path)
    if is_url(text):
        return text if text.endswith("://") or "?" in text else text.rstrip("/")
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    return os.path.abspath(os.path.expanduser(text))


def describe(error: BaseException, path: Location = "", options: StorageOptions = None) -> str:
    """Return another library's message as one line, free of secrets."""
    text = _QUERY.sub(r"\1", _USER.sub("", one_line(error)))
    secrets = list(_secrets(options or {}))
    if is_url(path):
        url = os.fspath(path)
        secrets += [user.rstrip("@").partition(":")[2] for user in _USER.findall(url)]
        secrets.append(url.partition("?")[2])
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) > 3:
            text = text.replace(secret, "***")
    return text.rstrip(".") or type(error).__name__


def _secrets(options: Mapping[str, Any], secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        hidden = secret or _SECRET_OPTION.search(str(name)) is not None
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str):
            yield value


def _prepared(url: str, storage_options: StorageOptions) -> tuple[str, dict[str, Any]]:
    """Return the URL and options to hand to fsspec."""
    options = dict(storage_options or {})
    if "::" in url.partition("://")[0]:
        return url, options  # A chain takes its options by protocol.
    # Workers write while the client lists: a cached listing would hide their files.
    options.setdefault("use_listings_cache", False)
    protocol = url.partition("://")[0]
    if protocol in ("s3", "s3a"):
        retries = {"retries": {"max_attempts": 5, "mode": "standard"}}
        options["config_kwargs"] = retries | dict(options.get("config_kwargs") or {})
    elif protocol in ("http", "https") and "?" in url:
        # Chunk names are appended to the path, so the query has to travel apart from it.
        url, _, query = url.partition("?")
        options.setdefault("params", query)
    return url.rstrip("/"), options


def filesystem(path: Location, storage_options: StorageOptions = None) -> tuple[Any, str]:
    """Return the fsspec file system of a path or URL, and the path within it."""
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), absolute(path)
    url, options = _prepared(os.fspath(path), storage_options)
    try:
        system, inner = fsspec.core.url_to_fs(url, **options)
    except ImportError:
        protocol = url.partition("://")[0].rpartition("::")[2]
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


def zarr_store(path: Location, storage_options: StorageOptions = None, *, read_only: bool) -> Store:
    """Return a Zarr store that can be sent to workers. Nothing is created."""
    from zarr.storage import FsspecStore, LocalStore

    if not is_url(path):
        return LocalStore(absolute(path), read_only=read_only)
    filesystem(path, storage_options)  # For its messages.
    url, options = _prepared(os.fspath(path), storage_options)
    return FsspecStore.from_url(url, storage_options=options, read_only=read_only)
