"""Writes an `.acq` run file. A commit is on the disk by the time that it returns."""

import json
import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Self
from uuid import uuid4

import filelock

from acqd.errors import FileError
from acqd.hal import Program
from acqd.header import Header, Verdict
from acqd.storage.acq.reader import (
    APPLICATION_ID,
    FORMAT_VERSION,
    FrameEntry,
    RunFile,
    connect,
    has_logged_commits,
    wal_path,
    writer_lock,
)
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.storage.disk import rename_durably

PAGE_BYTES = 16384
_BUSY_TIMEOUT_MS = 60_000
_FACTS_TABLE = "CREATE TABLE facts (number INTEGER PRIMARY KEY, facts TEXT NOT NULL)"
# A row with a blob fills a page of its own. Without the indexes, which lie close together, listing
# an hour's frames would read a gigabyte from all over the file.
_SCHEMA = f"""
PRAGMA page_size = {PAGE_BYTES};
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (verdict TEXT, reason TEXT NOT NULL, header TEXT NOT NULL);
CREATE TABLE programs (
    step INTEGER PRIMARY KEY, clock TEXT NOT NULL, tick_hz REAL NOT NULL, levels BLOB NOT NULL);
CREATE TABLE frames (
    number INTEGER PRIMARY KEY, start_s REAL NOT NULL, duration_s REAL NOT NULL,
    accumulations INTEGER NOT NULL, flags INTEGER NOT NULL, total REAL, raw BLOB);
CREATE INDEX frames_listed ON frames (number, start_s, duration_s, accumulations, flags, total);
CREATE TABLE results (
    number INTEGER PRIMARY KEY, summary TEXT NOT NULL, decoded BLOB NOT NULL, ambiguities TEXT);
CREATE INDEX results_listed ON results (number, summary);
CREATE TABLE losses (number INTEGER PRIMARY KEY, cause TEXT NOT NULL);
CREATE TABLE failures (number INTEGER PRIMARY KEY, cause TEXT NOT NULL);
CREATE TABLE events (time TEXT NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL);
{_FACTS_TABLE};
"""


class StillOpenError(FileError):
    """A reader keeps the file from being finished."""


class RunWriter(RunFile):
    """The one writer of a run file. `RunWriter(path)` reopens an existing one."""

    def __init__(self, path: Path, lock: filelock.BaseFileLock | None = None) -> None:
        self._lock = lock or _acquire(path)
        self._is_merged = False
        """Whether `finish` has got every commit out of the log and into the file itself."""
        try:
            super().__init__(path)
            self._log = wal_path(path)
            self._opened = {file: file.stat() for file in (path, self._log)}
        except BaseException:
            _release(self._lock)
            raise

    @classmethod
    def create(cls, path: Path, header: Header, programs: Sequence[Program] = ()) -> Self:
        """Start a new file. It never replaces one, and appears with its header or not at all."""
        lock = _acquire(path)
        try:
            if os.path.lexists(path):
                raise FileError(f"{path} already exists")
            if has_logged_commits(path):  # of a file that was moved, and may need it
                wal_path(path).rename(f"{wal_path(path)}-{uuid4().hex[:8]}")
            _remove_log(path)
            _write_empty(path, header, programs)
        except BaseException:
            _release(lock)
            raise
        return cls(path, lock)

    @property
    def is_open(self) -> bool:
        return self._lock.is_locked

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Group the writes inside into one commit, which waits for the disk once."""
        self._is_merged = False
        self._rows("BEGIN IMMEDIATE")
        try:
            yield
            self._rows("COMMIT")
        finally:
            if self._db.in_transaction:
                self._rows("ROLLBACK")

    def add_frame(self, frame: FrameRecord | FrameEntry) -> None:
        """Store a raw frame or, given an entry, only the place of one whose raw data is gone."""
        total, blob = (frame.total, frame.blob) if isinstance(frame, FrameRecord) else (None, None)
        timing = (frame.start_s, frame.duration_s, frame.accumulations)
        self._insert("frames", frame.number, *timing, int(frame.flags), total, blob)
        if frame.facts:
            self._upgrade()
            self._insert("facts", frame.number, json.dumps(dict(frame.facts), allow_nan=False))

    def add_result(self, result: ResultRecord) -> None:
        self._upgrade()
        summary, ambiguities = result.summary.stored()
        self._insert("results", result.number, summary, result.blob, ambiguities)

    def add_losses(self, losses: Iterable[tuple[int, str]]) -> None:
        for number, cause in losses:
            self._insert("losses", number, cause)

    def add_failure(self, number: int, cause: str) -> None:
        self._insert("failures", number, cause)

    def add_event(self, kind: str, message: str, time: str | None = None) -> None:
        self._insert("events", time or datetime.now(UTC).isoformat(), kind, message)

    def set_verdict(self, verdict: Verdict, reason: str = "") -> None:
        # An UPDATE would move a long header to the end of the file, the first part to be cut off.
        with nullcontext() if self._db.in_transaction else self.transaction():
            ((header,),) = self._rows("SELECT header FROM run")
            self._rows("DELETE FROM run")
            self._insert("run", verdict, reason, header)

    def require_in_place(self) -> None:
        """Raises `FileError` once the file and its log have been separated."""
        for file in self._opened:
            if not self._is_in_place(file):
                raise FileError(f"{file} was moved or deleted while it was being written")

    def needs_rescue(self) -> bool:
        """Whether some commits can now be reached only through this writer."""
        if self._is_merged:
            return False
        if not self._is_in_place(self.path):
            return True
        return not self._is_in_place(self._log) and not self._try_merge_log()

    def rescue(self, folder: Path) -> "RunWriter":
        """Copy the run into `folder`, check the copy, and only then close. Returns its writer."""
        name = f"{self.path.stem.encode()[:200].decode(errors='ignore')}-rescued"
        path = folder / f"{name}-{self.header.run_id[:8]}.acq"
        ((pages,),), ((page_bytes,),) = (self._rows(f"PRAGMA page_{x}") for x in ("count", "size"))
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < (size := pages * page_bytes):
            raise FileError(f"a copy needs {size / 1e6:.1f} MB, and {folder} has less room")
        with _new_file(path) as temporary:
            self._db.execute("VACUUM INTO ?", [str(temporary)])
            with RunFile(temporary) as copy:
                is_whole = copy._rows("PRAGMA quick_check") == [("ok",)]
                if not is_whole or copy.entries() != self.entries():
                    raise FileError(f"the copy in {folder} came out damaged")
        writer = RunWriter(path)
        self._try_merge_log()  # so that a file that was only moved is whole too
        self._close_for_good()
        return writer

    def finish(self) -> None:
        """Close as one self-contained file, which also opens from a read-only disk.

        If that cannot be done yet, raises `FileError` and stays open, to be called again.
        """
        self._is_merged = self._is_merged or self._merge_log()
        if not self._is_merged:
            raise StillOpenError(
                f"a program is reading it, so its newest frames are still in {self._log.name}"
            )
        if self._is_in_place(self.path):
            with self._brief_wait():
                try:
                    self._rows("PRAGMA journal_mode = DELETE")
                except FileError as error:
                    if getattr(error.__cause__, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY:
                        raise
                    raise StillOpenError("a program has it open, so it is in WAL mode") from None
        self._close_for_good()

    def close(self) -> None:
        """Finish the file, unless a reader is in the way, and close it in any case."""
        if self.is_open:
            try:
                with suppress(StillOpenError):
                    (self.rescue(self.path.parent) if self.needs_rescue() else self).finish()
            finally:
                self.disconnect()

    def disconnect(self) -> None:
        """Close without finishing. The log may stay beside the file."""
        self._db.close()
        if self.is_open:
            _release(self._lock)

    def _close_for_good(self) -> None:
        """Every commit is safe. SQLite leaves the log of a moved file behind, so remove that."""
        self._db.close()
        if not self._is_in_place(self.path) and self._is_in_place(self._log):
            _remove_log(Path(str(self._log).removesuffix("-wal")))
        self.disconnect()

    def _is_in_place(self, file: Path) -> bool:
        try:
            return os.path.samestat(file.stat(), self._opened[file])
        except OSError:
            return False

    def _merge_log(self) -> bool:
        """Copy the log's commits into the file. False if a reader's transaction prevents it."""
        with self._brief_wait():
            ((is_busy, logged, merged),) = self._rows("PRAGMA wal_checkpoint(TRUNCATE)")
        return not is_busy or logged == merged >= 0

    def _try_merge_log(self) -> bool:
        try:
            return self._merge_log()
        except FileError:
            return False

    @contextmanager
    def _brief_wait(self) -> Iterator[None]:
        self._rows("PRAGMA busy_timeout = 200")
        try:
            yield
        finally:
            self._rows(f"PRAGMA busy_timeout = {_BUSY_TIMEOUT_MS}")

    def _connect(self) -> sqlite3.Connection:
        db = connect(self.path, "mode=rw")
        db.execute(f"PRAGMA busy_timeout = {_BUSY_TIMEOUT_MS}")
        return db

    def _read_header(self) -> Header:
        header = super()._read_header()  # first, so that a stranger's database is never changed
        # On macOS only `fullfsync` empties the drive's cache. The last pragma opens the log.
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "page_count"):
            self._rows(f"PRAGMA {pragma}")
        return header

    def _has_writer(self) -> bool:
        return True

    def _upgrade(self) -> None:
        """Call it before writing what a reader of version 1 would not understand."""
        # The file is asked, because an earlier upgrade may have been rolled back.
        if self.version < FORMAT_VERSION and self._rows("PRAGMA user_version") == [(1,)]:
            with nullcontext() if self._db.in_transaction else self.transaction():
                self._rows(_FACTS_TABLE)
                self._rows("ALTER TABLE results ADD COLUMN ambiguities TEXT")
                self._rows(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _insert(self, table: str, *values: object) -> None:
        self._rows(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", *values)


def remove_run(path: Path) -> None:
    """Delete a run file, unless it is being written."""
    lock = _acquire(path)
    try:
        if not path.is_symlink():
            _remove_log(path)
        path.unlink(missing_ok=True)
    except OSError as error:  # on Windows, also because it is open
        raise FileError(f"cannot replace {path}: {error.strerror}") from error
    finally:
        _release(lock)


def _remove_log(path: Path) -> None:
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _write_empty(path: Path, header: Header, programs: Sequence[Program]) -> None:
    with _new_file(path) as temporary, closing(sqlite3.connect(temporary)) as db:
        db.executescript(f"PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF; {_SCHEMA}")
        with db:
            db.execute("INSERT INTO run VALUES (NULL, '', ?)", (header.model_dump_json(),))
            db.executemany(
                "INSERT INTO programs VALUES (?, ?, ?, ?)",
                [(n, p.clock, p.tick_hz, p.levels.tobytes()) for n, p in enumerate(programs)],
            )


@contextmanager
def _new_file(path: Path) -> Iterator[Path]:
    """Yields a temporary name. The file written there is then synced and renamed to `path`."""
    temporary = path.with_name(f".{uuid4().hex}.part")
    try:
        yield temporary
        rename_durably(temporary, path)
    except (sqlite3.Error, OSError) as error:
        raise FileError(f"cannot create {path}: {error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def _acquire(path: Path) -> filelock.BaseFileLock:
    if not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")
    lock = writer_lock(path.resolve())
    try:
        lock.acquire(timeout=0.2)  # a reader holds it for an instant to see whether it is free
    except filelock.Timeout:
        raise FileError(f"{path} is being written by another process") from None
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    return lock


def _release(lock: filelock.BaseFileLock) -> None:
    lock.release()
    with suppress(OSError):  # Windows refuses while a reader is trying the lock
        Path(lock.lock_file).unlink(missing_ok=True)
