"""Writes that survive a loss of power."""

import ctypes
import errno
import fcntl
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from recon_core.contract.errors import ReconError


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Let the disk begin now, beside other work, and not at the sync. This alone makes nothing durable."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def sync_data(descriptor: int) -> None:
    """The content, and as much of the metadata as it takes to read it back."""
    _sync(descriptor, getattr(os, "fdatasync", os.fsync))


def _sync(descriptor: int, plain_sync: Callable[[int], None]) -> None:
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):  # on macOS, fsync leaves the data in the drive's cache
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):  # as network file systems say
                raise
    plain_sync(descriptor)


def sync_path(path: Path) -> None:
    """For a file, its content; for a folder, its entries."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _sync(descriptor, os.fsync)
    finally:
        os.close(descriptor)


def replace_file(path: Path, content: bytes) -> None:
    """After a crash the file is either as it was or whole."""
    draft = path.with_name(f"{path.name}.draft")
    draft.write_bytes(content)
    sync_path(draft)
    draft.replace(path)
    sync_path(path.parent)


def storage_error(error: OSError) -> ReconError:
    """Without the path, which is no business of a client's."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ReconError("storage_full", f"the service's disk has no room ({error.strerror}); free some and try again")
    return ReconError("storage_failed", f"the service's disk failed ({error.strerror}); try again")


def punch_hole(descriptor: int, start: int, stop: int) -> None:
    """Gives those bytes' blocks back to the disk. They then read as 0, and all others keep their offsets."""
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "only Linux can free a part of a file")
    keep_size_and_punch, libc = 3, ctypes.CDLL(None, use_errno=True)
    if start < stop and libc.fallocate(descriptor, keep_size_and_punch, *map(ctypes.c_int64, (start, stop - start))):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
