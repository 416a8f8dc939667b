"""What a reader of image files offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from recon_client.readers.text import file_error
from recon_core.contract.geometry import Pixels


@dataclass(frozen=True)
class Stack:
    """The frames of one file."""

    path: Path
    count: int
    shape: tuple[int, int]
    frames: Callable[[], Iterator[Pixels]]


class FrameReader(Protocol):
    """A module. It may raise anything on a damaged file."""

    NAME: str

    def recognizes(self, path: Path) -> bool: ...

    def read(self, path: Path) -> Stack:
        """Reads only the headers."""


def gray(path: Path, values: Pixels) -> Pixels:
    if values.ndim < 3:
        return values
    if values.shape[-1] > 2 and not (values[..., :3] == values[..., :1]).all():
        raise file_error(path, "it is a color picture; frames must be gray")
    return values[..., 0]
