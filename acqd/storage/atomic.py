"""Atomic output: write a temporary file, then rename it. Overwriting needs `force`."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from acqd.errors import FileError
from acqd.storage.acq.reader import writer_lock
from acqd.storage.disk import is_reserved_on_windows, rename_durably

_SQLITE_LOGS = ("-wal", "-shm", "-journal")


def check_not_input(path: Path, source: Path) -> None:
    if path.exists() and source.exists() and path.samefile(source):
        raise FileError(f"{path} is the input itself; choose another output")


def check_run_suffix(path: Path) -> None:
    if path.suffix.lower() != ".acq":
        raise FileError(f"{path}: a run file ends in .acq; `acqd export` converts it afterwards")


def check_writable(path: Path, force: bool) -> None:
    if not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")
    if os.name == "nt" and is_reserved_on_windows(path.name):
        raise FileError(f"cannot write {path}: Windows keeps that name for a device")
    if path.is_dir():
        raise FileError(f"cannot write {path}: it is a folder")
    if os.path.lexists(path) and not force:
        raise FileError(f"{path} already exists; use --force to replace it")


@contextmanager
def atomic_output(path: Path, force: bool) -> Iterator[Path]:
    """Yields a temporary file, which is renamed to `path` unless the block raises."""
    check_writable(path, force)
    try:
        with _locked(path) as temporary:
            yield temporary
            check_writable(path, force)
            _remove(path, *_SQLITE_LOGS)  # the old file's log must not be replayed into the new one
            rename_durably(temporary, path)
    except filelock.Timeout:
        raise FileError(f"{path} is being written by another process") from None
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"cannot write {path}: {cause}") from error


@contextmanager
def _locked(path: Path) -> Iterator[Path]:
    """The lock keeps a live run from being replaced, and reserves the temporary name."""
    temporary, lock = path.with_name(f".{path.name}.part"), writer_lock(path)
    lock.acquire(timeout=0.5)
    try:
        _remove(temporary, "", *_SQLITE_LOGS)  # left by a process that was killed
        yield temporary
    finally:
        _remove(temporary, "", ".lock", *_SQLITE_LOGS)
        lock.release()
        with suppress(OSError):  # Windows refuses while a reader is trying the lock
            _remove(path, ".lock")


def _remove(path: Path, *endings: str) -> None:
    for ending in endings:
        Path(f"{path}{ending}").unlink(missing_ok=True)
