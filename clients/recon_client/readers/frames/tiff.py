"""One frame to a page, or ImageJ's stack behind one page header."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from recon_client.readers.frames.base import Stack, gray
from recon_client.readers.text import file_error
from recon_core.contract.geometry import Pixels

NAME = "TIFF"


def recognizes(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def read(path: Path) -> Stack:
    with tifffile.TiffFile(path) as tiff:
        pages = _full_pages(tiff)
        shapes = {(page.imagelength, page.imagewidth) for page in pages}
        if len(shapes) != 1:
            raise file_error(path, f"its pages must have one size, and have {sorted(shapes) or 'none'}")
        strips = (strip for page in pages for strip in zip(page.dataoffsets, page.databytecounts, strict=True))
        if any(start + size > tiff.filehandle.size for start, size in strips):
            raise file_error(path, "it is cut short")
        (shape,), count = shapes, len(pages)
        if count == 1 and (tiff.is_imagej or tiff.is_shaped) and "S" not in tiff.series[0].axes:
            count = tiff.series[0].size // (shape[0] * shape[1])
        return Stack(path, count, shape, partial(_frames, path, count, shape))


def _frames(path: Path, count: int, shape: tuple[int, int]) -> Iterator[Pixels]:
    with tifffile.TiffFile(path) as tiff:
        pages = _full_pages(tiff)
        if len(pages) == count:
            yield from (_page_values(path, page) for page in pages)
        else:  # one page header for many frames, as ImageJ writes past 4 GiB
            yield from tiff.asarray(out="memmap").reshape(-1, *shape)


def _full_pages(tiff: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    pages = (page.aspage() for page in tiff.pages)
    return [page for page in pages if not page.is_reduced]


def _page_values(path: Path, page: tifffile.TiffPage) -> Pixels:
    values = page.asarray()
    return gray(path, np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values).reshape(page.imagelength, -1)
