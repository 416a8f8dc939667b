"""What a reader of image files offers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from recon_client.readers.text import file_error
from recon_core.contract.geometry import Pixels
from recon_core.contract.spec import RawLayout


@dataclass(frozen=True)
class Stack:
    """The frames of one file."""

    path: Path
    count: int
    shape: tuple[int, int]
    frames: Callable[[], Iterator[Pixels]]


@dataclass(frozen=True)
class Told:
    """What the spec says, for files that have no header."""

    shape: tuple[int, int] | None = None
    layout: RawLayout = field(default_factory=RawLayout)


class FrameReader(Protocol):
    """A module. It may raise anything on a damaged file."""

    NAME: str

    def recognizes(self, path: Path) -> bool: ...

    def read(self, path: Path, told: Told) -> Stack:
        """Reads only the headers."""


def gray(path: Path, values: Pixels) -> Pixels:
    if values.ndim < 3:
        return values
    if values.shape[-1] > 2 and not (values[..., :3] == values[..., :1]).all():
        raise file_error(path, "it is a color picture; frames must be gray")
    return values[..., 0]


def stack_of(path: Path, shape: tuple[int, ...], values: Callable[[], Pixels]) -> Stack:
    """Of a row, a frame, or [view, row, column]."""
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise file_error(path, f"its shape is {shape}; a stack is [view, row, column]")
    count, height, width = (1, 1, *shape)[-3:]
    return Stack(path, count, (height, width), lambda: iter(values().reshape(-1, height, width)))


def mapped(path: Path, dtype: np.dtype[Any], shape: tuple[int, ...], offset: int) -> Callable[[], Pixels]:
    """An offset of -1 puts the pixels at the file's end."""
    spare = path.stat().st_size - dtype.itemsize * math.prod(shape)
    if spare < max(offset, 0):
        raise file_error(path, "it is cut short")
    return lambda: np.memmap(path, dtype, "r", spare if offset < 0 else offset, shape)
