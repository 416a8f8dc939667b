"""The JSON files of a session."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import AwareDatetime, BaseModel, ValidationError

from recon_core.checkpoint import SliceProgress
from recon_core.contract.errors import ReconError
from recon_core.contract.geometry import VolumeGeometry
from recon_core.contract.spec import SessionSpec
from recon_core.contract.status import Notice
from recon_core.trajectory.track import Track
from recon_service.storage.durable import replace_file
from recon_service.storage.journal_format import JournalState

FORMAT = 1


class Stored(BaseModel):
    file_name: ClassVar[str]
    format: int = FORMAT

    def save(self, folder: Path) -> None:
        replace_file(folder / self.file_name, self.model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            content = (folder / cls.file_name).read_bytes()
        except FileNotFoundError:
            return None
        try:
            if (found := Stored.model_validate_json(content).format) > FORMAT:
                raise ReconError(
                    "newer_format",
                    f"{cls.file_name} has format {found}, and this release reads up to {FORMAT}; upgrade liverecon",
                )
            return cls.model_validate_json(content)
        except ValidationError as error:
            raise ReconError("record_damaged", f"{cls.file_name} is damaged: {error.errors()[0]['msg']}") from None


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


@dataclass(frozen=True)
class JournalCursor:
    """A place in the journal from which a reconstruction can start. All but `views` are byte offsets."""

    offset: int = JournalState().end
    views: int = 0
    table_offset: int = JournalState().end
    darks: tuple[int, int] = (0, 0)
    flats: tuple[int, int] = (0, 0)
    """The span of the set that is in force."""


class Checkpoint(Stored):
    """Rewritten whenever more slices of a helical scan are on disk."""

    file_name = "checkpoint.json"
    grid: VolumeGeometry
    stored_slices: tuple[int, int]
    progress: SliceProgress
    bookmark: JournalCursor
    warnings: dict[str, str]
    track: Track


class Outcome(Stored):
    """Written once, when the volume is on disk or the reconstruction has failed."""

    file_name = "outcome.json"
    algorithm: str
    grid: VolumeGeometry
    views_reconstructed: int
    revision: int
    stored_slices: tuple[int, int]
    warnings: list[Notice]
    track: Track
    error: Notice | None = None
