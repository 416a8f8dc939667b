"""Writes that survive a loss of power."""

import ctypes
import errno
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from recon_core.contract.errors import ReconError
from recon_service.storage.descriptors import move, opened

if sys.platform != "win32":
    import fcntl


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Let the disk begin now, beside other work, and not at the sync. This alone makes nothing durable."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def sync_data(descriptor: int) -> None:
    """The content, and as much of the metadata as it takes to read it back."""
    _sync(descriptor, getattr(os, "fdatasync", os.fsync))


def _sync(descriptor: int, plain_sync: Callable[[int], None]) -> None:
    # On macOS, fsync leaves the data in the drive's cache.
    if sys.platform != "win32" and (full_sync := getattr(fcntl, "F_FULLFSYNC", None)):
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):  # as network file systems say
                raise
    plain_sync(descriptor)


def sync_path(path: Path) -> None:
    """For a file, its content; for a folder, its entries."""
    if sys.platform == "win32" and path.is_dir():
        return _sync_windows_folder(path)
    with opened(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY) as descriptor:
        _sync(descriptor, os.fsync)


def _sync_windows_folder(path: Path) -> None:
    """NTFS flushes one that is open for writing. Someone else's folder, or a network share, may refuse."""
    if sys.platform == "win32":
        import msvcrt

        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        create.restype = ctypes.c_ssize_t
        write, share_all, existing, backup_semantics = 0x40000000, 7, 3, 0x02000000
        try:
            if (handle := create(str(path), write, share_all, None, existing, backup_semantics, None)) == -1:
                raise ctypes.WinError(ctypes.get_last_error())
            descriptor = msvcrt.open_osfhandle(handle, 0)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EINVAL, errno.EBADF):
                raise


def replace_file(path: Path, content: bytes) -> None:
    """After a crash the file is either as it was or whole."""
    draft = path.with_name(f"{path.name}.draft")
    draft.write_bytes(content)
    sync_path(draft)
    move(draft, path)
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
