"""Writes an `.acq` run file. Whatever a call has returned from is on the disk."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Self
from uuid import uuid4

import filelock

from acqd.errors import FileError
from acqd.hal import Program
from acqd.header import Header, Verdict
from acqd.storage.acq.reader import APPLICATION_ID, FORMAT_VERSION, FrameEntry, RunFile, writer_lock
from acqd.storage.acq.records import FrameRecord, ResultRecord

_FACTS_TABLE = "CREATE TABLE IF NOT EXISTS facts (number INTEGER PRIMARY KEY, facts TEXT NOT NULL)"
# Blobs come last in a row, so that listing frames never reads through them.
_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (verdict TEXT, reason TEXT NOT NULL, header TEXT NOT NULL);
CREATE TABLE programs (
    step INTEGER PRIMARY KEY, clock TEXT NOT NULL, tick_hz REAL NOT NULL, levels BLOB NOT NULL);
CREATE TABLE frames (
    number INTEGER PRIMARY KEY, start_s REAL NOT NULL, duration_s REAL NOT NULL,
    accumulations INTEGER NOT NULL, flags INTEGER NOT NULL, total REAL, raw BLOB);
CREATE TABLE results (number INTEGER PRIMARY KEY, summary TEXT NOT NULL, decoded BLOB NOT NULL);
CREATE TABLE losses (number INTEGER PRIMARY KEY, cause TEXT NOT NULL);
CREATE TABLE failures (number INTEGER PRIMARY KEY, cause TEXT NOT NULL);
CREATE TABLE events (time TEXT NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL);
{_FACTS_TABLE};
"""


class RunWriter(RunFile):
    """The one writer of a run file. `RunWriter(path)` takes up an existing one."""

    def __init__(self, path: Path, lock: filelock.BaseFileLock | None = None) -> None:
        self._lock = lock or _acquire(path)
        try:
            super().__init__(path)
            self._identity = path.stat()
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
            _remove_log(path)  # one left by a deleted file must not be replayed
            _write_empty(path, header, programs)
        except BaseException:
            _release(lock)
            raise
        return cls(path, lock)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the writes inside one commit, and so one wait for the disk."""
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
        self._insert("results", result.number, result.summary.model_dump_json(), result.blob)

    def add_losses(self, losses: Iterable[tuple[int, str]]) -> None:
        for number, cause in losses:
            self._insert("losses", number, cause)

    def add_failure(self, number: int, cause: str) -> None:
        self._insert("failures", number, cause)

    def add_event(self, kind: str, message: str, time: str | None = None) -> None:
        self._insert("events", time or datetime.now(UTC).isoformat(), kind, message)

    def set_verdict(self, verdict: Verdict, reason: str = "") -> None:
        self._rows("UPDATE run SET verdict = ?, reason = ?", verdict, reason)

    def require_in_place(self) -> None:
        """Raises `FileError` once the file was moved or deleted, which parts it from its log."""
        if not self._is_in_place():
            raise FileError(
                f"{self.path} was moved or deleted while it was written; "
                f"its frames are kept as {self._rescue_path().name}"
            )

    def close(self) -> None:
        """Leave one self-contained file, which also opens from a read-only disk."""
        if not self._lock.is_locked:
            return
        try:
            self._rows("PRAGMA busy_timeout = 200")
            self._rows("PRAGMA wal_checkpoint(TRUNCATE)")
            with self._errors():
                self._drop_log() if self._is_in_place() else self._rescue()
        finally:
            self._db.close()
            _release(self._lock)

    def _drop_log(self) -> None:
        try:
            self._db.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.OperationalError as error:
            # A reader still has it open, and removes the log when it closes.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise

    def _is_in_place(self) -> bool:
        return self.path.exists() and os.path.samestat(self.path.stat(), self._identity)

    def _rescue_path(self) -> Path:
        return self.path.with_stem(f"{self.path.stem[:200]}-rescued-{self.header.run_id[:8]}")

    def _rescue(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._db.execute("VACUUM INTO ?", [str(self._rescue_path())])
        _remove_log(self.path)

    def _connect(self) -> sqlite3.Connection:
        db = super()._connect()
        db.execute("PRAGMA query_only = OFF")
        db.execute("PRAGMA busy_timeout = 60000")
        return db

    def _read_header(self) -> Header:
        header = super()._read_header()  # first, so that a stranger's database is never changed
        self._rows("PRAGMA journal_mode = WAL")
        self._rows("PRAGMA synchronous = FULL")
        return header

    def _has_writer(self) -> bool:
        return True

    def _upgrade(self) -> None:
        """Call it before writing what a reader of version 1 would not understand."""
        if self.version < FORMAT_VERSION:
            self._rows(_FACTS_TABLE)
            self._rows(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _insert(self, table: str, *values: object) -> None:
        self._rows(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", *values)


def remove_run(path: Path) -> None:
    """Delete a run file, unless it is being written."""
    lock = _acquire(path)
    try:
        path.unlink(missing_ok=True)
    finally:
        _release(lock)


def _remove_log(path: Path) -> None:
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _write_empty(path: Path, header: Header, programs: Sequence[Program]) -> None:
    draft = path.with_name(f".{uuid4().hex}.draft")
    try:
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(f"PRAGMA synchronous = OFF; {_SCHEMA} PRAGMA synchronous = FULL;")
            with db:
                db.execute("INSERT INTO run VALUES (NULL, '', ?)", (header.model_dump_json(),))
                db.executemany(
                    "INSERT INTO programs VALUES (?, ?, ?, ?)",
                    [(n, p.clock, p.tick_hz, p.levels.tobytes()) for n, p in enumerate(programs)],
                )
        draft.rename(path)
    except (sqlite3.Error, OSError) as error:
        raise FileError(f"cannot create {path}: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _acquire(path: Path) -> filelock.BaseFileLock:
    if not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")
    lock = writer_lock(path)
    try:
        lock.acquire(timeout=0.2)  # a reader holds it for an instant to see whether it is free
    except filelock.Timeout:
        raise FileError(f"{path} is being written by another process") from None
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    return lock


def _release(lock: filelock.BaseFileLock) -> None:
    lock.release()
    Path(lock.lock_file).unlink(missing_ok=True)
