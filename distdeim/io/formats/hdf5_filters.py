"""Undo HDF5's deflate, shuffle and Fletcher-32 filters, with calls that release the GIL."""

import struct
from collections.abc import Sequence

import numpy as np

from distdeim.arrays import Array

#: The numbers by which HDF5 knows these filters.
DEFLATE, SHUFFLE, FLETCHER32 = 1, 2, 3
#: A filter's number and its parameters.
Filter = tuple[int, tuple[int, ...]]

#: The bytes that are unshuffled at a time, which bounds the temporary memory.
_BLOCK_BYTES = 2**20
#: A Blosc header, followed by the position and the size of the frame's only block.
_BLOSC_HEADER = struct.Struct("<4B5I")
_SHUFFLED_AND_NOT_SPLIT = 0x11
#: Fletcher-32 sums words of 16 bits, modulo this number.
_MODULUS = 2**16 - 1
_WORDS_PER_ROW = 2**11


def decode(stored: bytes, filters: Sequence[Filter], out: Array) -> bool:
    """Fill the bytes ``out`` with a chunk that was written through ``filters``, in that order.

    Return False if the chunk does not inflate or fails a checksum. Raise if it is intact but has
    the wrong size, because HDF5 may read beyond the end of such a chunk.
    """
    import deflate

    data = np.frombuffer(stored, np.uint8)
    for step, (number, parameters) in reversed(list(enumerate(filters))):
        if number == DEFLATE:
            size = len(out) + 4 * sum(earlier == FLETCHER32 for earlier, _ in filters[:step])
            try:  # This verifies zlib's own checksum, Adler-32.
                data = np.frombuffer(deflate.zlib_decompress(data.data, size), np.uint8)
            except deflate.DeflateError:
                return False
        elif number == SHUFFLE:
            is_last = step == 0 and len(data) == len(out)
            data = _unshuffle(data, parameters[0], out if is_last else np.empty_like(data))
        elif _has_valid_checksum(data):
            data = data[:-4]
        else:
            return False
    if len(data) != len(out):
        raise OSError(f"a chunk holds {len(data)} bytes instead of {len(out)}")
    if data is not out:
        out[:] = data
    return True


def _unshuffle(data: Array, itemsize: int, out: Array) -> Array:
    """Interleave the items' first bytes, second bytes and so on into ``out``, and return it.

    Blosc does this with vector instructions, over twice as fast as NumPy or ``numcodecs.Shuffle``.
    It has no function for that alone, so it is given frames that are shuffled but not compressed.
    """
    from numcodecs.blosc import decompress

    count, step, start = len(data) // itemsize, _BLOCK_BYTES // itemsize, _BLOSC_HEADER.size
    planes = data[: count * itemsize].reshape(itemsize, count)
    for first in range(0, count, step):
        block = planes[:, first : first + step]
        size, frame = block.size, np.empty(start + block.size, np.uint8)
        kind = 2, 1, _SHUFFLED_AND_NOT_SPLIT, itemsize  # The first two are versions of the format.
        _BLOSC_HEADER.pack_into(frame.data, 0, *kind, size, size, len(frame), start - 4, size)
        frame[start:].reshape(block.shape)[...] = block
        decompress(frame, out[first * itemsize :][:size])
    out[planes.size :] = data[planes.size :]  # Bytes after the last whole item are not shuffled.
    return out


def _has_valid_checksum(data: Array) -> bool:
    """Whether the last four bytes are the Fletcher-32 checksum of the others.

    The checksum holds the sum of the words, and their sum with the weights n, n - 1, ..., 1. With
    the words in a table, both follow from the sums of its rows and of its columns.
    ``numcodecs.Fletcher32`` is not used because it holds the GIL.
    """
    if len(data) < 4:
        return False
    body = data[:-4]
    count = -(-len(body) // 2)
    # Leading zeros change neither sum, and an odd byte at the end is padded to a word.
    table = np.zeros((-(-count // _WORDS_PER_ROW), _WORDS_PER_ROW), "<u2")
    table.reshape(-1)[table.size - count :].view(np.uint8)[: len(body)] = body
    row_sums = table.sum(axis=1, dtype=np.uint32) % _MODULUS
    column_sums = table.sum(axis=0, dtype=np.uint64) % _MODULUS
    weighted = _WORDS_PER_ROW * int(row_sums @ np.arange(len(table))[::-1])
    weighted += int(column_sums.astype(np.int64) @ np.arange(_WORDS_PER_ROW, 0, -1))
    # HDF5's words are big-endian. Swapping the bytes of every word swaps the bytes of both sums.
    first, second = map(int, data[-4:].view(">u2"))
    return (int(row_sums.sum()) - first) % _MODULUS == (weighted - second) % _MODULUS == 0
