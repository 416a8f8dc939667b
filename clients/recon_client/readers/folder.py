"""A scan whose files are all there. Everything that can be checked is checked before the first frame goes."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from recon_client.readers.description import Description, ScanFiles, describe
from recon_client.readers.frames.base import Stack
from recon_client.readers.frames.registry import open_stack
from recon_client.readers.listing import check_none_missing, main_series, series_in
from recon_client.readers.text import file_error
from recon_client.source import Shot, Source
from recon_core.contract.errors import InputError
from recon_core.contract.geometry import Pixels
from recon_core.contract.spec import SessionSpec
from recon_core.contract.validation import validated

Calibration = list[tuple[Literal["dark", "flat"], Stack]]


def from_files(files: ScanFiles, say: Callable[[str], None]) -> Source:
    calibration = calibration_stacks(files)
    paths, strays = main_series(files.projections, [stack.path for _, stack in calibration])
    if strays:
        say(f"passing over {len(strays)} image(s) not named like {paths[0].name!r}, such as {strays[0].name!r}")
    stacks = [open_stack(path) for path in paths]
    description = describe(files, stacks[0].shape)
    shape = checked_shape(description, calibration)
    views = sum(frames_in(stack, shape) for stack in stacks)
    description.check_count(views)
    if not description.counts:
        check_none_missing(paths)

    def play() -> Iterator[Shot]:
        yield from calibration_shots(calibration, shape)
        for number, pixels in enumerate(pixels for stack in stacks for pixels in frames_of(stack, shape)):
            yield Shot("view", pixels, description.fields_of(number))

    return Source(description.spec_for(views), views, play)


def calibration_stacks(files: ScanFiles) -> Calibration:
    def stacks(where: Path | None) -> Sequence[Stack]:
        if where and where.is_dir():
            return [open_stack(path) for path in main_series(where)[0]]
        if where and not (series := series_in(where)):
            raise file_error(where, "there is no such file or folder")
        return [open_stack(path) for paths in series for path in paths] if where else []

    return [*(("dark", stack) for stack in stacks(files.darks)), *(("flat", stack) for stack in stacks(files.flats))]


def calibration_shots(calibration: Calibration, shape: tuple[int, int]) -> Iterator[Shot]:
    return (Shot(kind, pixels) for kind, stack in calibration for pixels in frames_of(stack, shape))


def checked_shape(description: Description, calibration: Calibration) -> tuple[int, int]:
    """The shape of a frame, once the spec and the calibration frames are found to fit each other."""
    spec = validated(SessionSpec, description.spec, "invalid_spec")
    if spec.signal.kind == "intensity" and not spec.signal.air and all(kind != "flat" for kind, _ in calibration):
        raise InputError("air_unknown", "intensities need the level of the open beam: give --flats, or set signal.air")
    for _, stack in calibration:
        frames_in(stack, spec.scanner.detector.frame_shape)
    return spec.scanner.detector.frame_shape


def frames_in(stack: Stack, shape: tuple[int, int]) -> int:
    """For a one-row scanner, each line of an image is a frame."""
    if stack.shape == shape:
        return stack.count
    if (shape[0] == 1 and stack.shape[1] == shape[1]) or (shape[1] == 1 and stack.shape[0] == shape[0]):
        return stack.count * stack.shape[shape[0] != 1]
    hint = (
        "; does the spec need transpose?"
        if stack.shape[::-1] == shape or (1 in shape and max(shape) in stack.shape)
        else ""
    )
    raise file_error(
        stack.path,
        f"its frames are {stack.shape[0]} x {stack.shape[1]}, but the detector's are {shape[0]} x {shape[1]}{hint}",
    )


def frames_of(stack: Stack, shape: tuple[int, int]) -> Iterator[Pixels]:
    for image in stack.frames():
        yield from [image] if stack.shape == shape else (image if shape[0] == 1 else image.T).reshape(-1, *shape)
