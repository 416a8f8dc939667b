"""NumPy's own format: a row, a frame, or [view, row, column]."""

from pathlib import Path

import numpy as np

from recon_client.readers.frames.base import Stack
from recon_client.readers.text import file_error

NAME = "npy"


def recognizes(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def read(path: Path) -> Stack:
    shape = np.load(path, mmap_mode="r").shape
    if not 1 <= len(shape) <= 3:
        raise file_error(path, f"its shape is {shape}; a stack is [view, row, column]")
    count, height, width = (1, 1, *shape)[-3:]
    return Stack(path, count, (height, width), lambda: iter(np.load(path, mmap_mode="r").reshape(-1, height, width)))
