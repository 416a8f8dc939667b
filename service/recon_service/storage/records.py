"""The JSON files of a session."""

import base64
import io
import logging
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, BeforeValidator, Field, PlainSerializer, ValidationError, model_validator
from xxhash import xxh3_64_hexdigest

from recon_core.checkpoint import SliceProgress
from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Pixels, VolumeGeometry
from recon_core.contract.notices import Notice, ScanWarning
from recon_core.contract.spec import SessionSpec
from recon_core.trajectory.track import Track
from recon_core.trajectory.travel import Travel
from recon_service.storage.durable import replace_file
from recon_service.storage.journal_format import JournalCursor

FORMAT = 2
_SEAL = b',\n "checksum": "'
_log = logging.getLogger(__name__)


class Stored(BaseModel):
    file_name: ClassVar[str]
    format: int = FORMAT

    def save(self, folder: Path, name: str | None = None) -> None:
        replace_file(folder / (name or self.file_name), self._sealed(self.model_dump_json(indent=1).encode()))

    @classmethod
    def _sealed(cls, content: bytes) -> bytes:
        return content

    @classmethod
    def _is_intact(cls, content: bytes) -> bool:
        return True

    @classmethod
    def load(cls, folder: Path, name: str | None = None) -> Self | None:
        try:
            content = (folder / (name or cls.file_name)).read_bytes()
        except FileNotFoundError:
            return None
        if not cls._is_intact(content):
            raise ReconError("record_damaged", f"{cls.file_name} is damaged: it fails its checksum")
        try:
            if (found := Stored.model_validate_json(content).format) > FORMAT:
                raise ReconError(
                    "newer_format",
                    f"{cls.file_name} has format {found}, and this release reads up to {FORMAT}; upgrade liverecon",
                )
            return cls.model_validate_json(content)
        except ValidationError as error:
            raise ReconError("record_damaged", f"{cls.file_name} is damaged: {error.errors()[0]['msg']}") from None


class Derived(Stored):
    """It can be worked out again from the journal. Its last key is a checksum of all the bytes before that."""

    @classmethod
    def _sealed(cls, content: bytes) -> bytes:
        body = content.removesuffix(b"\n}")
        return body + _SEAL + xxh3_64_hexdigest(body).encode() + b'"\n}'

    @classmethod
    def _is_intact(cls, content: bytes) -> bool:
        body, seal, _ = content.rpartition(_SEAL)
        return content == cls._sealed(body + b"\n}") if seal else bool(re.search(rb'"format":\s*1\b', content))

    @classmethod
    def load(cls, folder: Path, name: str | None = None) -> Self | None:
        try:
            return super().load(folder, name)
        except ReconError as error:
            if error.code != "record_damaged":
                raise
            _log.warning("session %s: %s; it is made again", folder.name, error)
            return None


class FolderRecord(Stored):
    """Marks a data folder, so that a release can refuse one that is too new before it touches anything."""

    file_name = "liverecon.json"


class SessionRecord(Stored):
    """Written once, when the session is created."""

    file_name = "session.json"
    created: AwareDatetime
    request: dict[str, Any]
    spec: SessionSpec
    """With the defaults of the release that created it."""
    source_id: str | None = None
    """For a second reconstruction, the session whose scanner sent the views."""
    idempotency_key: str | None = None
    began_after_end: bool = False
    """Whether the whole scan was stored when this session was created."""
    start: JournalCursor = JournalCursor()
    """Where it starts to read. A second reconstruction leaves out the views before those that reach its slices."""

    @model_validator(mode="before")
    @classmethod
    def _keeps_its_backprojection(cls, value: Any) -> Any:
        """Format 1 had only the direct sum, and a volume must go on, or be mended, as it began."""
        if isinstance(value, dict) and value.get("format") == 1 and isinstance(value.get("spec"), dict):
            return value | {"spec": {"backprojection": "exact"} | value["spec"]}
        return value

    @property
    def has_checksums(self) -> bool:
        """Whether its chunks do. A volume keeps the codecs that it began with."""
        return self.format >= 2


def _from_text(value: Any) -> Any:
    try:
        return np.load(io.BytesIO(base64.b64decode(value))) if isinstance(value, str) else value
    except EOFError:
        raise ValueError("an array is empty") from None


def _as_text(array: Pixels) -> str:
    np.save(buffer := io.BytesIO(), array)
    return base64.b64encode(buffer.getvalue()).decode()


_Array = Annotated[Any, BeforeValidator(_from_text), PlainSerializer(_as_text)]


def _from_format_1(warnings: Any) -> Any:
    """It kept only each code's message."""
    if not isinstance(warnings, dict):
        return warnings
    return {code: {"code": code, "message": each} if isinstance(each, str) else each for code, each in warnings.items()}


class Restart(BaseModel):
    """How to make the slices after those that `progress` counts."""

    progress: SliceProgress
    bookmark: JournalCursor
    corrections: dict[str, dict[str, _Array]] = {}


class Checkpoint(Derived, Restart):
    """Rewritten whenever more slices of a helical scan are final. Its own restart follows the `stored_slices`."""

    file_name = "checkpoint.json"
    grid: VolumeGeometry
    stored_slices: tuple[int, int]
    warnings: Annotated[dict[str, ScanWarning], BeforeValidator(_from_format_1)]
    track: Track
    foresees: bool = False
    tail: list[tuple[int, int]] = []
    """The pieces that hold the final slices which make no whole slab yet."""
    after_tail: Restart | None = None
    first_kept_slice: int = 0
    pauses: dict[int, JournalCursor] = {}
    """By the count of views before the middle of a long stop: where to go on."""


class SlabRecord(Derived):
    """Rewritten after each slab of a volume that is larger than memory. It says how the first slab's last pass went."""

    file_name = "slabs.json"
    spec: SessionSpec
    is_second_pass: bool
    is_interleaved: bool
    reads_a_band: bool
    order: tuple[int, ...]
    grid: VolumeGeometry
    preview_level: int
    stored_slices: tuple[int, int]
    views: int
    warnings: dict[str, ScanWarning]
    track: Track
    found: dict[str, float | list[float]]


class StepStart(BaseModel):
    """A place from which the time steps from `step` on can be made."""

    step: int = 0
    cursor: JournalCursor
    travel: Travel = Field(default_factory=Travel)


class Gap(BaseModel):
    """Time steps that are still to be made."""

    first: int
    stop: int
    start: StepStart


class SeriesRecord(Derived):
    """Rewritten after each time step of a continuous scan."""

    file_name = "series.json"
    gaps: list[Gap]
    """In order. The last one has no end."""
    time_steps: int = 0
    first_kept_step: int = 0
    views: int = 0
    warnings: dict[str, ScanWarning] = {}
    track: Track = Field(default_factory=Track)


class Announcement(Derived):
    """Written before slices are called final that no checkpoint covers."""

    file_name = "final.json"
    final_slices: tuple[int, int]


class Outcome(Derived):
    """Written once, when the volume is on disk or the reconstruction has failed."""

    file_name = "outcome.json"
    algorithm: str
    grid: VolumeGeometry
    views_reconstructed: int
    revision: int
    stored_slices: tuple[int, int]
    warnings: list[ScanWarning]
    track: Track
    error: Notice | None = None
    tail: list[tuple[int, int]] = []
    """Of a failed helical scan."""
    found: dict[str, float | list[float]] = {}
    rounds: tuple[int, int] = (0, 0)
    """The detector's keys that were "auto"."""
    finished_at: AwareDatetime | None = None
    """Format 1 has none."""
    first_kept_slice: int = 0
    time_steps: int = 0
    first_kept_step: int = 0
    missing_steps: list[tuple[int, int]] = []
    """Of a failed continuous scan."""
