"""A volume on disk."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Image, Region, shape_of
from recon_core.numerics.pool import parallel_map
from recon_service.storage.durable import replace_file, start_writeback, sync_path
from recon_service.volume.layout import SLAB, Chunk, Layout

FOLDER_NAME = "volume.zarr"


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

    def encoded(self, chunk: Chunk) -> bytes:
        try:
            return (self.root / chunk.key).read_bytes()
        except OSError as error:
            raise _damaged(chunk, error.strerror) from error

    def read(self, region: Region) -> Image:
        out = np.empty(shape_of(region), np.float32)
        for z, y, x in itertools.product(*(range(part.start // SLAB, -(-part.stop // SLAB)) for part in region)):
            chunk = Chunk(0, (z, y, x))
            try:
                values = self.layout.decode(0, self.encoded(chunk))
            except (RuntimeError, ValueError) as error:
                raise _damaged(chunk, "it cannot be decoded") from error
            inside, target = [], []
            for n, part in zip(chunk.index, region, strict=True):
                start, stop = max(part.start, n * SLAB), min(part.stop, (n + 1) * SLAB)
                inside.append(slice(start - n * SLAB, stop - n * SLAB))
                target.append(slice(start - part.start, stop - part.start))
            out[tuple(target)] = values[tuple(inside)]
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


def _damaged(chunk: Chunk, cause: str | None) -> ReconError:
    return ReconError(
        "volume_damaged", f"the stored chunk {chunk.key} is damaged ({cause}); reconstruct the scan again"
    )
