"""Frames in TIFF, PNG and npy files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image as Picture

from recon_client.files.text import file_error
from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Pixels

KINDS = {".tif": "tiff", ".tiff": "tiff", ".png": "png", ".npy": "npy"}


@dataclass(frozen=True)
class Stack:
    """The frames of one file."""

    path: Path
    count: int
    shape: tuple[int, int]

    def frames(self) -> Iterator[Pixels]:
        with _reading(self.path) as kind:
            if kind == "png":
                yield _gray(self.path, imagecodecs.png_decode(self.path.read_bytes()))
            elif kind == "npy":
                yield from np.load(self.path, mmap_mode="r").reshape(-1, *self.shape)
            else:
                with tifffile.TiffFile(self.path) as tiff:
                    pages = _full_pages(tiff)
                    if len(pages) == self.count:
                        yield from (_page_values(self.path, page) for page in pages)
                    else:  # one page header for many frames, as ImageJ writes past 4 GiB
                        yield from tiff.asarray(out="memmap").reshape(-1, *self.shape)


def open_stack(path: Path) -> Stack:
    """Reads only the headers."""
    with _reading(path) as kind:
        if kind == "png":
            with Picture.open(path) as picture:
                return Stack(path, 1, (picture.height, picture.width))
        if kind == "npy":
            shape = np.load(path, mmap_mode="r").shape
            if not 1 <= len(shape) <= 3:
                raise file_error(path, f"its shape is {shape}; a stack is [view, row, column]")
            count, height, width = (1, 1, *shape)[-3:]
            return Stack(path, count, (height, width))
        with tifffile.TiffFile(path) as tiff:
            pages = _full_pages(tiff)
            shapes = {(page.imagelength, page.imagewidth) for page in pages}
            if len(shapes) != 1:
                raise file_error(path, f"its pages must have one size, and have {sorted(shapes) or 'none'}")
            if any(
                start + size > tiff.filehandle.size
                for page in pages
                for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
            ):
                raise file_error(path, "it is cut short")
            (shape,) = shapes
            if len(pages) == 1 and (tiff.is_imagej or tiff.is_shaped) and "S" not in tiff.series[0].axes:
                return Stack(path, tiff.series[0].size // (shape[0] * shape[1]), shape)
            return Stack(path, len(pages), shape)


@contextmanager
def _reading(path: Path) -> Iterator[str]:
    if path.suffix.lower() not in KINDS:
        raise file_error(path, "frames must be TIFF, PNG or npy")
    try:
        yield KINDS[path.suffix.lower()]
    except ReconError:
        raise
    except Exception as error:  # the decoders raise all kinds on a damaged file
        raise file_error(path, f"it cannot be read ({error or type(error).__name__})") from error


def _full_pages(tiff: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    pages = (page.aspage() for page in tiff.pages)
    return [page for page in pages if not page.is_reduced]


def _page_values(path: Path, page: tifffile.TiffPage) -> Pixels:
    values = page.asarray()
    return _gray(path, np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values).reshape(
        page.imagelength, -1
    )


def _gray(path: Path, values: Pixels) -> Pixels:
    if values.ndim < 3:
        return values
    if values.shape[-1] > 2 and not (values[..., :3] == values[..., :1]).all():
        raise file_error(path, "it is a color picture; frames must be gray")
    return values[..., 0]
