"""Zarr's `sharding_indexed`: chunks one after another, then each one's offset and size, then a CRC of those."""

import os
import struct
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

from recon_service.volume.layout import crc32c

_ENTRY, _CRC_SIZE = struct.Struct("<QQ"), 4


def packed(chunks: Sequence[bytes]) -> bytes:
    sizes = list(map(len, chunks))
    index = b"".join(map(_ENTRY.pack, accumulate(sizes, initial=0), sizes))
    return b"".join([*chunks, index, crc32c(index)])


def read_chunk(path: Path, position: int, count: int) -> bytes:
    """Empty if the index is damaged."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - count * _ENTRY.size - _CRC_SIZE, 0))
        index = file.read(count * _ENTRY.size)
        if file.read() != crc32c(index):
            return b""
        offset, size = _ENTRY.unpack_from(index, position * _ENTRY.size)
        file.seek(offset)
        return file.read(size)
