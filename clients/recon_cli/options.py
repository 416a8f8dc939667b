"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from recon_client.simulator.phantoms import PHANTOMS
from recon_client.simulator.presets import PRESETS

LOCAL = "http://127.0.0.1:8000"
PRESET_LIST = "\b\nPresets:\n" + "\n".join(f"  {name:<15}{preset.summary}" for name, preset in PRESETS.items())
Url = Annotated[str, Option(envvar="LIVERECON_URL", help="The service's address.")]
Rate = Annotated[float | None, Option(min=0, help="Views a second; 0 for as fast as possible.")]
PresetName = Annotated[str, Argument(metavar="PRESET", help="One of the presets below.")]
PhantomName = Annotated[str | None, Option(help=f"In place of the preset's: {', '.join(PHANTOMS)}.")]
Photons = Annotated[
    float | None, Option(min=1, max=1e9, help="Add Poisson noise, for this many photons a pixel in air.")
]
Folder = Annotated[Path, Argument(help="A scan's folder or description, a quoted pattern, or one stack or sinogram.")]
SpecFile = Annotated[Path | None, Option(help="The session JSON, with angles_deg.")]
GeometryFile = Annotated[
    Path | None, Option(help="The scanner's description, if the folder has none; --spec adds to it.")
]
AngleFile = Annotated[Path | None, Option(help="A text or CSV file of angles in degrees, and other values by view.")]
Frames = Annotated[Path | None, Option(help="A file, a folder or a quoted pattern.")]
SessionId = Annotated[str, Argument(metavar="SESSION", help="A session's id.")]
Water = Annotated[
    float | None, Option(min=1e-9, max=1e9, help="Water's attenuation in 1/mm, to get HU. DICOM takes 0.02 by default.")
]
AsJson = Annotated[bool, Option("--json", help="Print the service's own JSON.")]
DicomFields = Annotated[list[str] | None, Option(help="For DICOM: KEYWORD=VALUE, such as PatientID=17; repeatable.")]
