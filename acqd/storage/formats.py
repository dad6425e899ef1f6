"""Picks a file's format by its suffix, and makes an output appear whole or not at all."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from acqd.errors import FileError
from acqd.storage.mzml import write_mzml
from acqd.storage.recording import Account, Item, Recording, Writer
from acqd.storage.runfile import RunFile, writer_lock
from acqd.storage.traces import TraceFile
from acqd.storage.uimf.reader import UimfFile
from acqd.storage.uimf.writer import write_uimf
from acqd.storage.writers import write_acq, write_csv

READERS: dict[str, Callable[[Path], Recording]] = {
    ".acq": RunFile,
    ".uimf": UimfFile,
    ".csv": TraceFile,
    ".tsv": TraceFile,
    ".txt": TraceFile,
}
WRITERS: dict[str, Writer] = {
    ".acq": write_acq,
    ".uimf": write_uimf,
    ".csv": write_csv,
    ".mzml": write_mzml,
}

_SQLITE_LOGS = ("-wal", "-shm", "-journal")


def open_recording(path: Path) -> Recording:
    if not path.is_file():
        raise FileError(f"{path} is a folder" if path.is_dir() else f"{path}: no such file")
    if path.suffix.lower() not in READERS:
        raise FileError(f"{path}: acqd reads files that end in {', '.join(READERS)}")
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty")
    return READERS[path.suffix.lower()](path)


def check_output(path: Path, source: Path, force: bool) -> None:
    """Raises `FileError` unless what is made of `source` may be written to `path`."""
    if path.suffix.lower() not in WRITERS:
        raise FileError(f"{path}: the output must end in .acq, .uimf, .csv or .mzML")
    if not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise FileError(f"cannot write {path}: it is a folder")
    if path.exists() and source.exists() and path.samefile(source):
        raise FileError(f"{path} is the input itself; choose another output")
    _check_free(path, force)


def write_recording(path: Path, account: Account, items: Iterable[Item], force: bool) -> list[str]:
    """Returns warnings of what the format could not hold."""
    try:
        with _drafted(path, force) as draft:
            return WRITERS[path.suffix.lower()](draft, account, items)
    except filelock.Timeout:
        raise FileError(f"{path} is being written by another process") from None
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"cannot write {path}: {cause}") from error


@contextmanager
def _drafted(path: Path, force: bool) -> Iterator[Path]:
    """The lock keeps a live run from being replaced, and makes the draft's name ours to reuse."""
    draft, lock = path.with_name(f".{path.name}.part"), writer_lock(path)
    lock.acquire(timeout=0.5)
    try:
        _remove(draft, "", *_SQLITE_LOGS)  # left by a process that was killed
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        _check_free(path, force)
        _remove(path, *_SQLITE_LOGS)  # the old file's log must not be replayed into the new one
        draft.replace(path)
    finally:
        _remove(draft, "", ".lock", *_SQLITE_LOGS)
        lock.release()
        _remove(path, ".lock")


def _check_free(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise FileError(f"{path} already exists; use --force to replace it")


def _remove(path: Path, *endings: str) -> None:
    for ending in endings:
        Path(f"{path}{ending}").unlink(missing_ok=True)
