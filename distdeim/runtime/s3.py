"""Listing, copying and deleting on S3, each in as few requests as S3 allows.

s3fs imitates a file system. It asks for a file's size before it copies the file, and after an empty
listing it looks for a file of that name, or lists the parent.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

#: The largest object that S3 copies in one request.
LARGEST_COPY = 5 * 10**9
_DELETED_AT_ONCE = 1000


def _call(system: AbstractFileSystem, method: str, **arguments: object) -> dict[str, Any]:
    """Make one request, with the retries and the error types of s3fs."""
    return dict(system.call_s3(method, **getattr(system, "req_kw", {}), **arguments))


def listing(system: AbstractFileSystem, path: str, *, deep: bool) -> Iterator[tuple[str, int]]:
    """Yield the name and size of each entry in a folder, or with ``deep`` of each file below it."""
    bucket, key, _ = system.split_path(path)
    prefix = f"{key}/" if key else ""
    query = {"Bucket": bucket, "Prefix": prefix} | ({} if deep else {"Delimiter": "/"})
    while True:
        page = _call(system, "list_objects_v2", **query)
        for folder in page.get("CommonPrefixes", []):
            yield folder["Prefix"].removeprefix(prefix).strip("/"), 0
        for file in page.get("Contents", []):
            if not file["Key"].endswith("/"):  # Some tools mark a folder with an empty object.
                yield file["Key"].removeprefix(prefix), int(file["Size"])
        if not page.get("IsTruncated"):
            return
        query["ContinuationToken"] = page["NextContinuationToken"]


def copy(system: AbstractFileSystem, source: str, target: str) -> None:
    """Copy an object of at most ``LARGEST_COPY`` bytes within its bucket."""
    (bucket, old, _), new = system.split_path(source), system.split_path(target)[1]
    _call(system, "copy_object", Bucket=bucket, Key=new, CopySource={"Bucket": bucket, "Key": old})


def delete(system: AbstractFileSystem, paths: Sequence[str]) -> bool:
    """Delete objects of one bucket in batches, and return whether that succeeded for all of them.

    Some stores that imitate S3 delete only one object at a time.
    """
    for low in range(0, len(paths), _DELETED_AT_ONCE):
        places = [system.split_path(path) for path in paths[low : low + _DELETED_AT_ONCE]]
        batch = {"Objects": [{"Key": key} for _, key, _ in places], "Quiet": True}
        try:
            if _call(system, "delete_objects", Bucket=places[0][0], Delete=batch).get("Errors"):
                return False
        except OSError:
            return False
    return True
