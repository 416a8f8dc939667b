"""Which files in a folder are the frames, and in what order."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import median

from natsort import natsorted, ns

from recon_client.readers.frames.registry import FORMAT_NAMES, frame_reader_for
from recon_client.readers.text import file_error
from recon_core.contract.errors import InputError

_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")
_CLEAR_MAJORITY = 4


def series_in(where: Path, excluded: Collection[Path] = ()) -> list[list[Path]]:
    """The image files of a folder, a wildcard pattern or one file, grouped by names that differ only in numbers.

    The largest series comes first, and each is in natural order.
    """
    found = [where] if where.is_file() else where.iterdir() if where.is_dir() else where.parent.glob(where.name)
    skipped, series = {path.absolute() for path in excluded}, defaultdict(list)
    for path in found:
        is_image = frame_reader_for(path) and not path.name.startswith((".", "~"))
        if (is_image or path == where) and path.is_file() and path.absolute() not in skipped:
            series[pattern_of(path)].append(path)
    # A name such as 12.5deg is sorted by its value, and not as 12 and then 5.
    ordered = (
        natsorted(
            paths, key=lambda path: path.stem, alg=ns.IGNORECASE | (ns.FLOAT | ns.NOEXP if "." in paths[0].stem else 0)
        )
        for paths in series.values()
    )
    return sorted(ordered, key=lambda paths: (-len(paths), paths[0].name))


def pattern_of(path: Path) -> str:
    reader = frame_reader_for(path)
    return f"{_NUMBER.sub('#', path.stem).casefold()}.{reader and reader.NAME}"


def main_series(where: Path, excluded: Collection[Path] = ()) -> tuple[list[Path], list[Path]]:
    """The frames' files, and the stray images beside them."""
    series = series_in(where, excluded)
    if not series:
        raise file_error(
            where, f"it holds no {FORMAT_NAMES} file" if where.exists() else "there is no such file or folder"
        )
    if series[1:] and len(series[0]) < _CLEAR_MAJORITY * len(series[1]):
        first, second = (f"{len(paths)} like {paths[0].name!r}" for paths in series[:2])
        raise InputError(
            "invalid_file",
            f"there are two series of images, {first} and {second}. Name darks and flats by their options, or pick one "
            "series with a quoted pattern such as 'folder/proj*'",
        )
    return series[0], [path for paths in series[1:] for path in paths]


def counter_of(path: Path) -> int | None:
    numbers = re.findall(r"\d+", path.stem)
    return int(numbers[-1]) if numbers else None


def check_none_missing(paths: Sequence[Path]) -> None:
    """With evenly stepped angles, a hole in the numbering would shift every later view without a sign."""
    counters = [counter_of(path) or 0 for path in paths]
    if len(paths) > 2 and median(late - early for early, late in pairwise(counters)) == 1:
        for (early, late), (before, after) in zip(pairwise(counters), pairwise(paths), strict=True):
            if late >= early and late - early != 1:
                raise InputError(
                    "invalid_file",
                    f"the numbering goes from {before.name!r} to {after.name!r}, so a file is missing or doubled; "
                    "mend that, or list the angles of the files that there are",
                )
