"""The order of files whose names differ only in numbers."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from recon_core.contract.errors import InputError

NUMBER = re.compile(r"([-+\u2212]*)(\d+)(?:[.,p](\d+))?")
_MOSTLY = 0.7


def numbers_of(paths: Sequence[Path]) -> list[float] | None:
    """The number that changes, for each. None if no single one tells them apart. Refuses names with two orders."""
    readings = [values for values in _readings(paths) if len(set(values)) == len(paths)]
    if not readings or len({_order(values) for values in readings}) == 1 or _step(readings[0]) == 1:
        return next((values for values in readings if _step(values)), next(iter(readings), None))
    even = [values for values in readings if _step(values)]
    if len({_order(values) for values in even}) == 1:
        return even[0]
    raise InputError(
        "invalid_file",
        f"names such as {paths[0].name!r} and {paths[-1].name!r} can be put in order in two ways; give --angles a "
        "table with the columns file and angle",
    )


def in_order(paths: Sequence[Path]) -> list[Path]:
    if numbers := numbers_of(paths):
        return [paths[n] for n in _order(numbers)]
    return sorted(paths, key=lambda path: ([int(digits) for digits in re.findall(r"\d+", path.stem)], path.name))


def lost_between(paths: Sequence[Path]) -> list[int]:
    """For files in order: how many are missing after each, or -1 for a number out of step. 0 if they have no step."""
    numbers = numbers_of(paths) or _counted_in_blocks(paths)
    if not (numbers and (step := _step(numbers))):
        return [0] * (len(paths) - 1)
    return [round(abs(late - early) / step) - 1 for early, late in pairwise(numbers)]


def check_none_missing(paths: Sequence[Path]) -> None:
    """With evenly stepped angles, a hole in the numbering would shift every later view without a sign."""
    numbered = paths[1:] if len({len(NUMBER.findall(path.stem)) for path in paths}) > 1 else paths  # s.tif has none
    for lost, (before, after) in zip(lost_between(numbered), pairwise(numbered), strict=True):
        if lost or not any(early != late for early, late in _readings([before, after])):
            raise InputError(
                "invalid_file",
                f"the numbering goes from {before.name!r} to {after.name!r}, so a file is missing or doubled; "
                "mend that, or list the angles of the files that there are",
            )


def _counted_in_blocks(paths: Sequence[Path]) -> list[float] | None:
    """For names with a block's number and the frame's within it."""
    changing = [values for values in _readings(paths) if len(set(values)) > 1]
    if len(changing) != 2 or not (step := _step(sorted(set(changing[1])))):
        return None
    length = max(changing[1]) - min(changing[1]) + step
    return [block * length + frame for block, frame in zip(*changing, strict=True)]


def _order(values: Sequence[float]) -> tuple[int, ...]:
    return tuple(sorted(range(len(values)), key=values.__getitem__))


def _step(values: Sequence[float]) -> float | None:
    """What most neighbors differ by, allowing for rounded decimals."""
    steps = sorted(late - early for early, late in pairwise(sorted(values)))
    usual = steps[(len(steps) - 1) // 2] if steps else 0
    alike = sum(abs(step - usual) <= 0.2 * usual for step in steps)
    return usual if usual and (alike >= _MOSTLY * len(steps) or usual == 1) else None


def _readings(paths: Sequence[Path]) -> Iterator[list[float]]:
    """Each way to take one number from every name, from left to right."""
    for column in zip(*(NUMBER.finditer(path.stem) for path in paths), strict=False):
        dashes = [len(match[1].replace("+", "")) for match in column]
        # A dash that all have only joins the number to a word, unless something else does that already.
        is_set_apart = column[0].string[: column[0].start()][-1:] in "_ =(["
        has_zero = any(not int(match[2] + (match[3] or "")) for match in column)
        joining = 0 if is_set_apart and min(dashes) == 1 and not has_zero else min(dashes)
        signs = [-1 if count > joining else 1 for count in dashes]
        yield [sign * float(f"{match[2]}.{match[3] or 0}") for sign, match in zip(signs, column, strict=True)]
        if all(match[3] for match in column) and len({match[2] for match in column}) == 1:
            yield [float(match[3]) for match in column]
