"""Text files, possibly compressed, in whichever encoding they were saved."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from distdeim.errors import InputError
from distdeim.io.files import File
from distdeim.io.reader_interface import FORMATS

_DECOMPRESSORS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32", rb"\xff\xfe|\xfe\xff": "utf-16"}
#: Maps the surrogates that stand for bytes which are not UTF-8 to their Windows-1252 characters.
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class TextFile:
    """A text file that is read as UTF-8 lines or blocks, whatever its compression and encoding."""

    def __init__(self, file: File, start: bytes) -> None:
        """``start`` is the file's first bytes."""
        self.file = file
        #: Whether some bytes were not UTF-8, and were taken as Windows-1252.
        self.guessed = False
        #: The module that decompresses the file, if it is compressed.
        self.codec = next((m for mark, m in _DECOMPRESSORS.items() if re.match(mark, start)), None)
        with self._bytes() as stream:
            head = stream.read(2**14)
        self.encoding = _detect_encoding(head)
        self.head = head.decode(self.encoding, "ignore").lstrip("\ufeff")
        #: Whether lines end in a carriage return alone, as on the classic Mac OS.
        self.bare_returns = re.search("\r[^\n]", self.head) is not None
        if len(re.findall(r"[\0-\x08\x0b\x0e-\x19\x1b-\x1f]", self.head)) > len(self.head) / 50:
            raise InputError(
                f"{file.name} is in no known format: it begins with {head[:12]!r}. Pass {FORMATS}."
            )
        if "\0" in self.head:
            line = self.head.count("\n", 0, self.head.index("\0")) + 1
            raise InputError(
                f"Line {line} of {file.name} holds a NUL byte, so it is damaged text or in no "
                f"known format. Write it again, or pass {FORMATS}."
            )

    @contextmanager
    def _bytes(self) -> Iterator[BinaryIO]:
        with self.file.open() as stream, ExitStack() as stack:
            yield stack.enter_context(self.codec.open(stream)) if self.codec else stream

    def lines(self, encoding: str | None = None, first: int = 1) -> Iterator[str]:
        """Yield the lines from line ``first`` on, with line feeds and without a byte-order mark."""
        errors = "surrogateescape" if encoding is None and self.encoding == "utf-8" else "strict"
        encoding = "utf-8-sig" if (encoding or self.encoding) == "utf-8" else encoding
        with self._bytes() as stream:
            text = io.TextIOWrapper(stream, encoding or self.encoding, errors)
            yield from itertools.islice(map(self._repaired, text), first - 1, None)

    def _repaired(self, text: str) -> str:
        """Read the bytes that were not UTF-8 as Windows-1252."""
        repaired = text if text.isascii() else text.translate(_CP1252)
        self.guessed |= repaired != text
        return repaired

    def blocks(self, size: int, lines: slice, encoding: str | None = None) -> Iterator[bytes]:
        """Yield some lines as UTF-8, about ``size`` bytes at a time. They may end in CR LF."""
        if encoding or self.encoding != "utf-8" or lines.stop or self.bare_returns:
            wanted = itertools.islice(self.lines(encoding), lines.start, lines.stop)
            count = size // (self.head.find("\n") + 80) + 1
            while block := "".join(itertools.islice(wanted, count)).encode():
                yield block
            return
        with self._bytes() as stream:
            if stream.read(3) != codecs.BOM_UTF8:
                stream.seek(0)
            for _ in range(lines.start):
                stream.readline()
            while block := stream.read(size) + stream.readline():
                if not block.isascii():
                    block = self._repaired(block.decode(errors="surrogateescape")).encode()
                yield block


def _detect_encoding(head: bytes) -> str:
    # Without a mark, UTF-16 shows as a zero beside each digit and delimiter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    unmarked = max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 10
    guess = ("utf-16-be" if even > odd else "utf-16-le") if unmarked else "utf-8"
    return next((x for mark, x in _BYTE_ORDER_MARKS.items() if re.match(mark, head)), guess)
