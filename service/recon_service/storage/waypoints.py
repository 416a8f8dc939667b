"""The checkpoints that a helical scan had after each slab. They lead from a slice to the views that reach it."""

from bisect import bisect_left
from pathlib import Path

from recon_service.storage.durable import sync_path
from recon_service.storage.journal_file import Dropped, read_kept
from recon_service.storage.journal_format import JournalCursor
from recon_service.storage.records import Checkpoint, SessionRecord


class Waypoints:
    def __init__(self, session_folder: Path) -> None:
        self._session_folder, self._folder = session_folder, session_folder / "waypoints"

    def add(self, checkpoint: Checkpoint) -> None:
        if not self._folder.is_dir():
            self._folder.mkdir()
            sync_path(self._session_folder)
        checkpoint.save(self._folder, f"{checkpoint.progress.done}.json")

    def latest(self, most_done: float) -> Checkpoint | None:
        earlier = (self._load(done) for done in reversed(self._counts()) if done <= most_done)
        return next(filter(None, earlier), None)

    def before(self, first_mm: dict[int, float]) -> JournalCursor | None:
        """The latest whose next slice is not past the height that is given for its direction."""

        def is_past(done: int) -> bool:
            if not (saved := self._load(done)):
                return True
            grid, direction = saved.grid.rising, saved.progress.direction
            start_mm = grid.first_mm[0] + (grid.shape[0] - 1) * grid.voxel_mm[0] * (direction < 0)
            return direction * (start_mm - first_mm[direction]) + done * grid.voxel_mm[0] > 0

        counts = self._counts()
        position = bisect_left(counts, True, key=is_past)
        return saved.bookmark if position and (saved := self._load(counts[position - 1])) else None

    def earliest_start(self, record: SessionRecord) -> Checkpoint | None:
        """None if the session can still start from its beginning."""
        if (kept := read_kept(self._session_folder).cursor).offset <= record.start.offset:
            return None
        for saved in filter(None, map(self._load, self._counts())):
            if saved.bookmark.offset >= kept.offset:
                return saved.model_copy(update={"first_kept_slice": saved.progress.done})
        raise Dropped("no checkpoint is left, and the scan's first views were")

    def drop_before(self, done: int) -> None:
        for count in self._counts():
            if count < done:
                (self._folder / f"{count}.json").unlink(missing_ok=True)

    def _counts(self) -> list[int]:
        return sorted(int(path.stem) for path in self._folder.glob("*.json") if path.stem.isdecimal())

    def _load(self, done: int) -> Checkpoint | None:
        return Checkpoint.load(self._folder, f"{done}.json")
