"""The JSON files of a session."""

import base64
import io
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, BeforeValidator, PlainSerializer, ValidationError, model_validator
from xxhash import xxh3_64_hexdigest

from recon_core.checkpoint import SliceProgress
from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import Pixels, VolumeGeometry
from recon_core.contract.notices import Notice, ScanWarning
from recon_core.contract.spec import SessionSpec
from recon_core.trajectory.track import Track
from recon_service.storage.durable import replace_file
from recon_service.storage.journal_format import JournalState

FORMAT = 2
_SEAL = b',\n "checksum": "'
_log = logging.getLogger(__name__)


class Stored(BaseModel):
    file_name: ClassVar[str]
    format: int = FORMAT

    def save(self, folder: Path) -> None:
        replace_file(folder / self.file_name, self._sealed(self.model_dump_json(indent=1).encode()))

    @classmethod
    def _sealed(cls, content: bytes) -> bytes:
        return content

    @classmethod
    def _is_intact(cls, content: bytes) -> bool:
        return True

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            content = (folder / cls.file_name).read_bytes()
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
    def load(cls, folder: Path) -> Self | None:
        try:
            return super().load(folder)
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


@dataclass(frozen=True)
class JournalCursor:
    """A place in the journal from which a reconstruction can start. All but `views` are byte offsets."""

    offset: int = JournalState().end
    views: int = 0
    table_offset: int = JournalState().end
    darks: tuple[int, int] = (0, 0)
    flats: tuple[int, int] = (0, 0)
    """The span of the set that is in force."""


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
    found: dict[str, float] = {}
    """The detector's keys that were "auto"."""
    finished_at: AwareDatetime | None = None
    """Format 1 has none."""
