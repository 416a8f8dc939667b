"""How a volume is cut into OME-Zarr levels and chunks.

Each level halves the one before, and its chunks are half as deep. So one slab of full-resolution slices makes whole
chunks on every level, and can be written by itself as soon as it is final.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import google_crc32c
import numpy as np
from numcodecs import blosc

from recon_core.contract.geometry import Image, Region, VolumeGeometry
from recon_core.numerics.pyramid import halve
from recon_service.storage.records import SessionRecord

SLAB = 64
"""Slices in a slab, and the side of a chunk."""
_MOST_LEVELS = 7
_CHUNK_KEY = re.compile(r"(0|[1-9])/c" + r"/(0|[1-9][0-9]{0,11})" * 3)
_VOXELS_PER_READ = 2**24
_BLOSC = {"cname": "lz4", "clevel": 1, "shuffle": "shuffle", "typesize": 4, "blocksize": 0}
_BLOSC_SIZE_AT, _CRC_SIZE = slice(12, 16), 4
blosc.use_threads = False  # its own pool is global and not safe beside ours

Reader: TypeAlias = Callable[[Region], Image]
Triple: TypeAlias = tuple[int, int, int]


@dataclass(frozen=True)
class Chunk:
    level: int
    index: Triple

    @property
    def key(self) -> str:
        return "{}/c/{}/{}/{}".format(self.level, *self.index)


@dataclass(frozen=True)
class Layout:
    grid: VolumeGeometry
    is_open: bool = False
    """Whether slices are still being added, in which case nothing but the shape may depend on their number."""
    has_checksums: bool = True

    @classmethod
    def of(cls, record: SessionRecord, grid: VolumeGeometry) -> Self:
        return cls(grid, record.spec.volume.size.z == "open", record.has_checksums)

    @cached_property
    def levels(self) -> int:
        longest = max(self.grid.shape[1:] if self.is_open else self.grid.shape)
        return min(max(((longest - 1) // SLAB).bit_length() + 1, 2), _MOST_LEVELS)

    def shape(self, level: int) -> Triple:
        z, y, x = (-(-size >> level) for size in self.grid.shape)
        return z, y, x

    def chunk_shape(self, level: int) -> Triple:
        z, y, x = self.shape(level)
        return SLAB >> level if self.is_open else min(SLAB >> level, z), min(SLAB, y), min(SLAB, x)

    def chunk_counts(self, level: int) -> Triple:
        z, y, x = (-(-size // side) for size, side in zip(self.shape(level), self.chunk_shape(level), strict=True))
        return z, y, x

    def chunks_of(self, level: int, slab: int) -> list[Chunk]:
        _, down, across = self.chunk_counts(level)
        return [Chunk(level, (slab, y, x)) for y in range(down) for x in range(across)]

    def chunk_at(self, key: str) -> Chunk | None:
        if not (match := _CHUNK_KEY.fullmatch(key)):
            return None
        level, z, y, x = map(int, match.groups())
        # An open volume has a place for chunks that it does not reach yet.
        if level >= self.levels or any(np.greater_equal((z, y, x), self.chunk_counts(level))[self.is_open :]):
            return None
        return Chunk(level, (z, y, x))

    def source_region(self, chunk: Chunk) -> Region:
        """The full-resolution voxels that a chunk is made from."""
        sides = SLAB, SLAB << chunk.level, SLAB << chunk.level
        z, y, x = (
            slice(n * side, min((n + 1) * side, size))
            for n, side, size in zip(chunk.index, sides, self.grid.shape, strict=True)
        )
        return z, y, x

    def cut(self, chunk: Chunk, read: Reader) -> bytes:
        """Make a chunk from the full-resolution volume, a strip at a time."""
        z, y, x = self.source_region(chunk)
        rows = max(_VOXELS_PER_READ // (SLAB * SLAB * (x.stop - x.start)), 1) * SLAB
        strips = []
        for top in range(y.start, y.stop, rows):
            strips.append(read((z, slice(top, min(top + rows, y.stop)), x)))
            for _ in range(chunk.level):
                strips[-1] = halve(strips[-1])
        return self.encode(chunk.level, np.concatenate(strips, axis=1) if strips[1:] else strips[0])

    def encode(self, level: int, values: Image) -> bytes:
        shape = self.chunk_shape(level)
        if values.shape != shape:
            values = np.pad(values, [(0, full - size) for full, size in zip(shape, values.shape, strict=True)])
        encoded = bytes(blosc.compress(np.ascontiguousarray(values, "<f4"), b"lz4", 1, blosc.SHUFFLE))
        return encoded + _crc32c(encoded) if self.has_checksums else encoded

    def is_sound(self, encoded: bytes) -> bool:
        """Without a checksum, only a wrong length shows."""
        if self.has_checksums:
            return len(encoded) > _CRC_SIZE and encoded[-_CRC_SIZE:] == _crc32c(encoded[:-_CRC_SIZE])
        return len(encoded) > _BLOSC_SIZE_AT.stop and int.from_bytes(encoded[_BLOSC_SIZE_AT], "little") == len(encoded)

    def decode(self, level: int, encoded: bytes) -> Image:
        encoded = encoded[:-_CRC_SIZE] if self.has_checksums else encoded
        return np.frombuffer(blosc.decompress(encoded), np.dtype("<f4")).reshape(self.chunk_shape(level))

    def metadata(self, name: str) -> dict[str, bytes]:
        """Each zarr.json by its key."""
        documents = {f"{level}/zarr.json": self.array_metadata(level) for level in range(self.levels)}
        documents["zarr.json"] = self._group(name)
        return {key: json.dumps(document, indent=1).encode() for key, document in documents.items()}

    def array_metadata(self, level: int) -> dict[str, Any]:
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape(level),
            "data_type": "float32",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk_shape(level)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": 0.0,
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": _BLOSC},
                *([{"name": "crc32c"}] if self.has_checksums else []),
            ],
            "dimension_names": ["z", "y", "x"],
            "attributes": {},
        }

    def _group(self, name: str) -> dict[str, Any]:
        # An axis stops shrinking once it is one voxel long.
        most = np.array([2 ** (size - 1).bit_length() for size in self.grid.shape], np.float64)
        if self.is_open:
            most[0] = np.inf
        datasets = []
        for level in range(self.levels):
            factor = np.minimum(2**level, most)
            transformations = [
                {"type": "scale", "scale": (factor * self.grid.voxel_mm).tolist()},
                {
                    "type": "translation",
                    "translation": ((factor - 1) / 2 * self.grid.voxel_mm + self.grid.first_mm).tolist(),
                },
            ]
            datasets.append({"path": str(level), "coordinateTransformations": transformations})
        axes = [{"name": axis, "type": "space", "unit": "millimeter"} for axis in "zyx"]
        multiscale = {"name": name, "axes": axes, "datasets": datasets, "type": "mean"}
        attributes = {
            "ome": {"version": "0.5", "multiscales": [multiscale]},
            "liverecon": {"format": 1, "unit": "1/mm"},
        }
        return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _crc32c(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CRC_SIZE, "little")
