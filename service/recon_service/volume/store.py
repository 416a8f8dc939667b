"""A volume on disk."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Region, shape_of
from recon_core.numerics.pool import parallel_map
from recon_service.storage.durable import replace_file, start_writeback, sync_path
from recon_service.volume.layout import SLAB, Chunk, Layout

FOLDER_NAME = "volume.zarr"


class Damage(ReconError):
    def __init__(self, what: str, first_slice: int) -> None:
        super().__init__("volume_damaged", f"{what} is missing or damaged")
        self.first_slice = first_slice


class _StrictStore(LocalStore):
    """Zarr takes a missing chunk for empty space."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if (content := await super().get(key, prototype, byte_range)) is None:
            raise ValueError(f"{key} is missing")
        return content


class VolumeStore:
    """Every chunk is written, empty ones too, so that a missing file is noticed and never read as zeros."""

    def __init__(self, root: Path, layout: Layout) -> None:
        self.root, self.layout = root, layout

    def with_slices(self, count: int) -> "VolumeStore":
        grid = self.layout.grid
        return VolumeStore(self.root, replace(self.layout, grid=replace(grid, shape=(count, *grid.shape[1:]))))

    def write_metadata(self, name: str) -> None:
        for key, content in self.layout.metadata(name).items():
            (self.root / key).parent.mkdir(parents=True, exist_ok=True)
            replace_file(self.root / key, content)
        sync_path(self.root.parent)

    def mend_metadata(self, name: str) -> None:
        for key, content in self.layout.metadata(name).items():
            if not (self.root / key).is_file() or (self.root / key).read_bytes() != content:
                replace_file(self.root / key, content)

    def encoded(self, chunk: Chunk) -> bytes:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.layout.is_sound(content := (self.root / chunk.key).read_bytes()):
                return content
        raise Damage(f"the stored chunk {chunk.key}", chunk.index[0] * SLAB)

    def read(self, region: Region) -> Image:
        place = StorePath(_StrictStore(self.root, read_only=True), "0")
        array = zarr.Array.from_dict(place, self.layout.array_metadata(0))  # the one on disk may lag behind a belt
        (z, y, x), out = region, np.empty(shape_of(region), np.float32)
        for first in range(z.start // SLAB * SLAB, z.stop, SLAB):
            start, stop = max(first, z.start), min(first + SLAB, z.stop)
            try:
                out[start - z.start : stop - z.start] = array[start:stop, y, x]
            except (RuntimeError, ValueError) as error:
                raise Damage(f"a stored chunk that holds slice {start}", first) from error
        return out

    def read_over(self, values: Image, region: Region, stored: range) -> Image:
        """Put into `values`, which are of `region`, those of its slices that are among the `stored`."""
        z, y, x = region
        if (start := max(z.start, stored.start)) < (stop := min(z.stop, stored.stop)):
            values[start - z.start : stop - z.start] = self.read((slice(start, stop), y, x))
        return values

    def sync(self, chunks: Sequence[Chunk]) -> None:
        files = [self.root / chunk.key for chunk in chunks]
        folders = {folder for file in files for folder in file.parents[:4]}
        parallel_map(sync_path, [*files, *folders, self.root, self.root.parent])

    def write(self, chunk: Chunk, values: Image) -> None:
        """It is durable only after `sync`."""
        self.root.mkdir(exist_ok=True)
        path = self.root / chunk.key
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            size = file.write(self.layout.encode(chunk.level, values))
            file.flush()
            start_writeback(file.fileno(), 0, size)
