"""As much of S3 as a job uses, served from memory on loopback, with a delay for each request.

moto spends milliseconds of processor time on a request, which would hide the delay.
"""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

#: As on S3, a longer listing takes several requests.
_PAGE_KEYS = 1000


class LoopbackStore(ThreadingHTTPServer):
    """One bucket, of any name. Every request waits for ``latency`` seconds."""

    request_queue_size = 256

    def __init__(self, latency: float) -> None:
        super().__init__(("127.0.0.1", 0), _Request)
        self.latency = latency
        #: The contents and the version of each object.
        self.objects: dict[str, tuple[bytes, str]] = {}
        #: The method and the key of each request so far.
        self.requests: list[tuple[str, str]] = []

    @property
    def options(self) -> dict[str, object]:
        """The ``storage_options`` that reach this store."""
        endpoint = f"http://127.0.0.1:{self.server_port}"
        region = {"region_name": "us-east-1"}
        return {"key": "none", "secret": "none", "endpoint_url": endpoint, "client_kwargs": region}

    def admit(self, method: str, key: str) -> bool:
        """Count and delay a request. A test replaces this method to refuse some requests."""
        self.requests.append((method, key))
        time.sleep(self.latency)
        return True

    def put(self, key: str, contents: bytes) -> None:
        self.objects[key] = contents, f'"{uuid.uuid4().hex}"'

    def upload(self, folder: Path, prefix: str) -> None:
        for path in filter(Path.is_file, folder.rglob("*")):
            self.put(f"{prefix}/{path.relative_to(folder).as_posix()}", path.read_bytes())


@contextmanager
def serving(latency: float) -> Iterator[LoopbackStore]:
    with LoopbackStore(latency) as store:
        threading.Thread(target=store.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield store
        finally:
            store.shutdown()


class _Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: LoopbackStore

    def log_message(self, *arguments: object) -> None:
        pass

    def _serve(self) -> None:
        store, url = self.server, urlsplit(self.path)
        key = _key(url.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if not store.admit(self.command, key):
            self._answer(403, b"<Error><Code>AccessDenied</Code></Error>")
        elif self.command == "PUT":
            self._put(key, body)
        elif self.command in ("DELETE", "POST"):
            named = ElementTree.fromstring(body).iterfind(".//{*}Key") if body else []
            for each in [key, *(element.text for element in named)]:
                store.objects.pop(each, None)
            self._answer(200, b"<DeleteResult/>")
        elif not key:
            self._answer(200, self._listing(dict(parse_qsl(url.query))).encode())
        elif found := store.objects.get(key):
            self._answer(200, *found)
        else:
            self._answer(404, b"<Error><Code>NoSuchKey</Code></Error>")

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve

    def _put(self, key: str, body: bytes) -> None:
        store, source = self.server, self.headers.get("x-amz-copy-source")
        if self.headers.get("If-None-Match") and key in store.objects:
            self._answer(412, b"<Error><Code>PreconditionFailed</Code></Error>")
            return
        store.put(key, store.objects[_key(source)][0] if source else body)
        self._answer(200, b"<CopyObjectResult/>" if source else b"")

    def _listing(self, query: dict[str, str]) -> str:
        prefix, entries = query.get("prefix", ""), {}
        for key, (contents, version) in self.server.objects.copy().items():
            if not key.startswith(prefix):
                continue
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if slash and query.get("delimiter"):
                folder = f"{prefix}{name}/"
                entry = f"<CommonPrefixes><Prefix>{escape(folder)}</Prefix></CommonPrefixes>"
                entries[folder] = entry
            else:
                details = f"<Size>{len(contents)}</Size><ETag>{version}</ETag>"
                entries[key] = f"<Contents><Key>{escape(key)}</Key>{details}</Contents>"
        names = sorted(name for name in entries if name > query.get("continuation-token", ""))
        page = [entries[name] for name in names[:_PAGE_KEYS]]
        if names[_PAGE_KEYS:]:
            last = escape(names[_PAGE_KEYS - 1])
            page.append(f"<NextContinuationToken>{last}</NextContinuationToken>")
            page.append("<IsTruncated>true</IsTruncated>")
        return f"<ListBucketResult>{''.join(page)}</ListBucketResult>"

    def _answer(self, status: int, body: bytes, version: str = '""') -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", version)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _key(path: str) -> str:
    """Return what follows the bucket's name in a path."""
    return unquote(path).lstrip("/").partition("/")[2]
