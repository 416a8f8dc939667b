"""A folder of projections, with the spec file that describes it."""

from collections.abc import Iterator
from pathlib import Path

import tifffile
from natsort import natsorted, ns

from recon_client.files.text import file_error, read_json_object
from recon_client.source import Shot, Source
from recon_core.contract.errors import InputError
from recon_core.contract.validation import InputModel, Position, validated


class _EvenAngles(InputModel):
    start: Position = 0
    step: Position


class _ListedAngles(InputModel):
    angles_deg: list[Position]


def from_files(folder: Path, spec_file: Path) -> Source:
    spec = read_json_object(spec_file)
    if not folder.is_dir():
        raise file_error(folder, "there is no such folder")
    files = natsorted(
        (p for p in folder.iterdir() if p.suffix.lower() in (".tif", ".tiff")), key=lambda p: p.name, alg=ns.IGNORECASE
    )
    given = spec.pop("angles_deg", None)
    if isinstance(given, dict):
        even = validated(_EvenAngles, given, "invalid_spec")
        angles = [even.start + n * even.step for n in range(len(files))]
    else:
        angles = validated(_ListedAngles, {} if given is None else {"angles_deg": given}, "invalid_spec").angles_deg
    if not files or len(angles) != len(files):
        raise InputError("invalid_file", f"there are {len(files)} TIFF files and {len(angles)} angles")

    def play() -> Iterator[Shot]:
        for file, angle in zip(files, angles, strict=True):
            yield Shot("view", tifffile.imread(file), {"angle_deg": angle})

    return Source(spec, len(files), play)
