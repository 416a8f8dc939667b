"""The commands and their options. Each imports what it needs when it runs, so that `--help` is quick."""

import gc
import logging
import os
import ssl
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from recon_cli import console, stored
from recon_cli.streaming import stream
from recon_client.rest import Rest
from recon_client.simulator.phantoms import PHANTOMS
from recon_client.simulator.presets import PRESETS, preset_named
from recon_client.simulator.scanner import phantom_of, simulated
from recon_core.contract.errors import ReconError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_LOCAL = "http://127.0.0.1:8000"
_PRESET_LIST = "\b\nPresets:\n" + "\n".join(f"  {name:<15}{preset.summary}" for name, preset in PRESETS.items())
Url = Annotated[str, Option(envvar="LIVERECON_URL", help="The service's address.")]
Rate = Annotated[float | None, Option(min=0, help="Views a second; 0 for as fast as possible.")]
PresetName = Annotated[str, Argument(metavar="PRESET", help="One of the presets below.")]
PhantomName = Annotated[str | None, Option(help=f"In place of the preset's: {', '.join(PHANTOMS)}.")]
Photons = Annotated[
    float | None, Option(min=1, max=1e9, help="Add Poisson noise, for this many photons a pixel in air.")
]
Folder = Annotated[Path, Argument(help="The projections: a folder, a quoted pattern, or one stack or sinogram.")]
SpecFile = Annotated[Path | None, Option(help="The session JSON, with angles_deg.")]
GeometryFile = Annotated[Path | None, Option(help="A Nikon .xtekct or an RTK .xml; --spec adds to it.")]
AngleFile = Annotated[Path | None, Option(help="A text or CSV file of angles in degrees.")]
Frames = Annotated[Path | None, Option(help="A file, a folder or a quoted pattern.")]
SessionId = Annotated[str, Argument(metavar="SESSION", help="A session's id.")]
Water = Annotated[
    float | None, Option(min=1e-9, max=1e9, help="Water's attenuation in 1/mm, to get HU. DICOM takes 0.02 by default.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"liverecon {version('liverecon')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """CT reconstruction that works while the scanner turns."""


@app.command()
def serve(
    host: Annotated[str | None, Option(help="The address to listen on.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, Option(help="[default: 8000]")] = None,
    data: Annotated[Path | None, Option(help="Where sessions are kept.  [default: liverecon-data]")] = None,
    engine: Annotated[str | None, Option(help="embedded or ray.  [default: embedded]")] = None,
    ray_address: Annotated[
        str | None, Option(help="A Ray cluster to join; without it, a local one is started.")
    ] = None,
    slabs: Annotated[int | None, Option(help="Ray actors to a volume.  [default: 1]")] = None,
    tls_cert: Annotated[Path | None, Option(help="A PEM certificate, to serve HTTPS.")] = None,
    tls_key: Annotated[Path | None, Option(help="Its private key.")] = None,
    allow_no_token: Annotated[bool, Option("--allow-no-token", help="Listen beyond loopback without a token.")] = False,
) -> None:
    """Run the service. Each option is also a LIVERECON_* variable, as are the tokens and the limits."""
    gc.disable()  # collecting while a million objects are imported only delays the start
    from recon_service.server import Server
    from recon_service.settings import load_settings

    console.log_to_stderr(logging.INFO)
    logging.getLogger("recon_service").info("starting; the first start compiles the kernels, for about a minute")
    options: dict[str, object] = {"host": host, "port": port, "data": data, "tls_cert": tls_cert, "tls_key": tls_key}
    options |= {"engine": engine, "ray_address": ray_address, "slabs": slabs}
    server = Server(load_settings(**options, allow_no_token=allow_no_token or None))
    gc.freeze()
    gc.enable()
    server.run_until_stopped()


@app.command(epilog=_PRESET_LIST)
def demo(
    preset: PresetName = "cone",
    rate: Rate = None,
    phantom: PhantomName = None,
    photons: Photons = None,
    out: Annotated[Path, Option(help="Where to save a PNG of three slices.")] = Path("liverecon-demo.png"),
) -> None:
    """Run a service, a simulated scanner and the viewer together."""
    from recon_cli.demo import run_demo

    chosen = preset_named(preset)
    truth = phantom_of(chosen, phantom)
    rate = chosen.views / 12 if rate is None else rate
    run_demo(simulated(chosen, truth, name=f"demo: {preset}", photons=photons), truth, rate, out)


@app.command(epilog=_PRESET_LIST)
def simulate(
    preset: PresetName, url: Url = _LOCAL, rate: Rate = 0, phantom: PhantomName = None, photons: Photons = None
) -> None:
    """Stream a simulated scan to a service, and print the session's id."""
    chosen = preset_named(preset)
    source = simulated(chosen, phantom_of(chosen, phantom), name=f"simulated: {preset}", photons=photons)
    print(stream(source, _service_at(url), rate).status["id"])


@app.command()
def push(
    folder: Folder,
    spec: SpecFile = None,
    url: Url = _LOCAL,
    geometry: GeometryFile = None,
    angles: AngleFile = None,
    darks: Frames = None,
    flats: Frames = None,
    rate: Rate = 0,
    watch: Annotated[bool, Option("--watch", help="Send files as the scanner writes them.")] = False,
    idle: Annotated[float, Option(min=0, help="With --watch, end after this many seconds without a new file.")] = 60,
) -> None:
    """Stream projection files to a service, and print the session's id."""
    from recon_client.readers.description import ScanFiles
    from recon_client.readers.folder import from_files
    from recon_client.readers.watch import watching

    files = ScanFiles(folder, spec, geometry, angles, darks, flats)
    source = watching(files, console.say, idle) if watch else from_files(files, console.say)
    print(stream(source, _service_at(url), rate).status["id"])


@app.command()
def reconstruct(
    folder: Folder,
    out: Annotated[Path, Option(help="A new .zarr, .npy, .nii, .tif, or .zip of DICOM.")],
    spec: SpecFile = None,
    geometry: GeometryFile = None,
    angles: AngleFile = None,
    darks: Frames = None,
    flats: Frames = None,
    water: Water = None,
) -> None:
    """Reconstruct projection files with no service."""
    from recon_cli.local import reconstruct_to
    from recon_client.readers.description import ScanFiles
    from recon_client.readers.folder import from_files

    reconstruct_to(from_files(ScanFiles(folder, spec, geometry, angles, darks, flats), console.say), out, water)
    print(out)


@app.command()
def redo(
    session: SessionId,
    url: Url = _LOCAL,
    patch: Annotated[Path | None, Option(help="A JSON merge patch on the session's request.")] = None,
    settings: Annotated[list[str] | None, Option("--set", help="KEY=VALUE, such as volume.voxel_mm=0.2.")] = None,
    find_offset: Annotated[bool, Option("--find-offset", help="Use what estimate-offset finds.")] = False,
) -> None:
    """Reconstruct a session's stored views again, and print the new session's id."""
    rest, changes = _service_at(url), stored.patch_from(patch, settings or [])
    print(stored.redo(rest, session, stored.with_estimated_offset(rest, session, changes) if find_offset else changes))


@app.command()
def estimate_offset(session: SessionId, url: Url = _LOCAL) -> None:
    """Estimate offset_u_mm from a session's stored views, and print it."""
    print(stored.estimate_offset(_service_at(url), session)["offset_u_mm"])


@app.command()
def export(
    session: SessionId,
    out: Annotated[Path, Option(help="A new .nii, .tif, or .zip of DICOM.")],
    url: Url = _LOCAL,
    water: Water = None,
) -> None:
    """Download a complete volume."""
    stored.download(_service_at(url), session, out, water)
    print(out)


def _service_at(url: str) -> Rest:
    """The token comes from the environment alone, where other users cannot list it."""
    tls = ssl.create_default_context(cafile=os.environ.get("LIVERECON_CA_FILE")) if url.startswith("https") else None
    return Rest(url, os.environ.get("LIVERECON_TOKEN") or os.environ.get("LIVERECON_READ_TOKEN"), tls)


def main() -> None:
    try:
        app(prog_name="liverecon")
    except ReconError as error:
        console.say(f"error ({error.code}): {error}")
        sys.exit(1)
    except OSError as error:
        console.say(f"error: {error}")
        sys.exit(1)
    except MemoryError:
        console.say("error: there is not enough memory; ask for a smaller volume")
        sys.exit(1)
