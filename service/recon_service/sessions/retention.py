"""Deletes old scans, if the settings ask for it. Only complete ones ever are."""

import logging
import threading
from contextlib import suppress
from datetime import UTC, datetime

from recon_core.contract.errors import ReconError
from recon_service.sessions.registry import Registry
from recon_service.sessions.session import Session

_EVERY_S = 30
_log = logging.getLogger(__name__)


def keep_tidy(registry: Registry, stopping: threading.Event) -> None:
    while registry.settings.keep_days or registry.settings.keep_gb:
        for session in _expired(registry):
            _log.info("session %s: past keep_days or keep_gb", session.id)
            try:
                registry.delete(session.id)
            except (ReconError, OSError) as error:
                _log.warning("session %s: not deleted: %s", session.id, error)
        if stopping.wait(_EVERY_S):
            return


def _expired(registry: Registry) -> list[Session]:
    """The newest complete scan is never deleted for its size: its volume may not have been fetched yet."""
    settings, counted, total, expired, has_newest = registry.settings, set[int](), 0, [], False
    for session in registry.newest_first():
        with suppress(OSError):
            for status in (path.stat() for path in session.folder.rglob("*")) if settings.keep_gb else ():
                total += 0 if status.st_ino in counted else status.st_size  # shared views count once
                counted.add(status.st_ino)
        if session.state == "complete":
            age_days = (datetime.now(UTC) - session.record.created).total_seconds() / 86400
            is_over_size = settings.keep_gb and total > settings.keep_gb * 2**30 and has_newest
            if is_over_size or (settings.keep_days and age_days > settings.keep_days):
                expired.append(session)
            has_newest = True
    return expired
