"""A disk that loses all that was not synced.

Run as a module, this is the `liverecon` command, and beside the data folder it keeps a shadow: each file's content and
each folder's entries, as they were at their latest sync. `cut_power` then makes the data folder from the shadow alone.
"""

import json
import os
import shutil
import stat
import sys
import threading
from contextlib import suppress
from pathlib import Path

COMMAND = [sys.executable, "-m", "tests.support.power"]


def _shadow_of(data):
    return data.with_name("shadow")


def _save(path, content):
    draft = path.with_name(f"draft-{threading.get_ident()}")
    draft.write_bytes(content)
    draft.replace(path)


def _identity(shadow, path):
    status = path.lstat()
    if stat.S_ISDIR(status.st_mode):
        return f"folder-{status.st_ino}"
    with suppress(FileExistsError):
        os.link(path, shadow / f"pin-{status.st_ino}")  # so that no other file gets this number
    return f"file-{status.st_ino}"


def _record(shadow, path):
    if not path.is_dir():
        return _save(shadow / _identity(shadow, path), path.read_bytes())
    entries = {}
    for entry in path.iterdir():
        with suppress(FileNotFoundError):
            entries[entry.name] = _identity(shadow, entry)
    _save(shadow / _identity(shadow, path), json.dumps(entries).encode())


def _watch(data):
    shadow, lock, mkdir = _shadow_of(data), threading.Lock(), os.mkdir
    shadow.mkdir(exist_ok=True)

    def sync(descriptor):
        with lock:
            _record(shadow, Path(f"/proc/self/fd/{descriptor}").readlink())

    def new_folder(path, *arguments, **options):
        with lock:
            mkdir(path, *arguments, **options)
            (shadow / _identity(shadow, Path(path))).unlink(missing_ok=True)  # that of a folder which had its number

    os.fsync = os.fdatasync = sync
    os.mkdir = new_folder


def cut_power(data, keeps=lambda: False):
    """Of a service that is down. A file's unsynced content reached the disk after all if `keeps()`."""
    shadow, made = _shadow_of(data), {}

    def build(identity, path):
        synced = shadow / identity
        if identity.startswith("folder"):
            path.mkdir()
            for name, inner in json.loads(synced.read_text() if synced.exists() else "{}").items():
                build(inner, path / name)
        elif identity in made:
            path.hardlink_to(made[identity])
        else:
            source = shadow / identity.replace("file", "pin") if keeps() else synced
            path.write_bytes(source.read_bytes() if source.exists() else b"")
            made[identity] = path

    build(_identity(shadow, data), survivor := data.with_name("survivor"))
    for folder in (data, shadow):
        shutil.rmtree(folder)
    survivor.rename(data)
    shadow.mkdir()
    for path in (data, *data.rglob("*")):
        _record(shadow, path)


if __name__ == "__main__":
    from recon_cli.main import main

    _watch(Path(sys.argv[sys.argv.index("--data") + 1]))
    main()
