"""Reads an `.acq` run file, also while it is being written. `docs/run-file.md` is its format."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

import filelock
import numpy as np
from pydantic_core import from_json

from acqd.errors import AcqdError, FileError
from acqd.frame import Flag, Frame, Intensities, Result
from acqd.header import Header, Verdict
from acqd.storage.acq.records import FrameRecord, ResultRecord, ResultSummary
from acqd.storage.disk import sqlite_uri

if TYPE_CHECKING:
    from acqd.hal import Program

APPLICATION_ID = int.from_bytes(b"acqd")
FORMAT_VERSION = 2

_TABLES = {"run", "programs", "frames", "results", "losses", "failures", "events"}
_TABLES_BY_VERSION = {1: _TABLES, 2: _TABLES | {"facts"}}
_NO_ACCESS = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@dataclass(frozen=True, slots=True)
class FrameEntry:
    """A stored frame and its result, without their intensities."""

    number: int
    start_s: float
    duration_s: float
    accumulations: int
    flags: Flag
    total: float | None
    """Of the raw frame; None where only the decoded one is held."""
    result: ResultSummary | None
    """In a run file, without its `ambiguities`. The result itself has them."""
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class RunEvent:
    time: str
    kind: str
    message: str


def _lock_path(path: Path) -> Path:
    return Path(f"{path}.lock")


def writer_lock(path: Path) -> filelock.BaseFileLock:
    """Held by a run file's one writer. The system frees it if that process dies."""
    return filelock.FileLock(_lock_path(path), timeout=0, thread_local=False)


def connect(path: Path, options: str) -> sqlite3.Connection:
    uri = sqlite_uri(path, options)
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def wal_path(path: Path) -> Path:
    """SQLite's write-ahead log, which holds the newest commits until the file is finished."""
    return Path(f"{path.resolve()}-wal")


def has_logged_commits(path: Path) -> bool:
    try:
        return wal_path(path).stat().st_size > 0
    except FileNotFoundError:
        return False


class RunFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[int, FrameEntry] = {}
        if not path.is_file():
            raise FileError(f"{path}: no such file")
        with self._errors():
            self._db = self._connect()
        try:
            self.header = self._read_header()
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        """If its writer has left the file in WAL mode, the last reader to close finishes it."""
        with suppress(FileError):  # it is read-only, or open elsewhere
            if self._rows("PRAGMA journal_mode") == [("wal",)] and not self._has_writer():
                for pragma in ("query_only = OFF", "busy_timeout = 0", "journal_mode = DELETE"):
                    self._rows(f"PRAGMA {pragma}")
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def verdict(self) -> tuple[Verdict | None, str]:
        """How the run ended, and why. None while it is still being acquired."""
        # Check the lock first: a writer records its verdict before it releases the lock.
        has_writer = self._has_writer()
        verdict, reason = self._typed("SELECT verdict, reason FROM run", str | None, str)[0]
        if verdict not in (None, *get_args(Verdict)):
            raise FileError(f"{self.path} is damaged: {verdict!r:.40} is not a verdict")
        if verdict is None and not has_writer:
            return "interrupted", "its writer ended without closing it"
        return verdict, reason

    def has_stored_verdict(self) -> bool:
        """Whether the verdict is written in the file, and not merely inferred."""
        return bool(self._rows("SELECT 1 FROM run WHERE verdict IS NOT NULL"))

    def entries(self) -> list[FrameEntry]:
        """A later call reads only what may have changed: from the first undecoded frame on."""
        undecoded = (number for number, entry in self._entries.items() if entry.result is None)
        first = next(undecoded, max(self._entries, default=None))
        where = "" if first is None else f"WHERE number >= {first:d}"
        rows = self._typed(
            "SELECT number, start_s, duration_s, accumulations, flags, total "
            f"FROM {self._listed('frames')} {where} ORDER BY number",
            *(int, float, float, int, int, float | None),
        )
        query = f"SELECT number, summary FROM {self._listed('results')} {where}"
        summaries, facts = dict(self._typed(query, int, str)), self._facts(where)
        with self._errors():
            for number, start_s, duration_s, accumulations, flags, total in rows:
                text, timing = summaries.pop(number, None), (start_s, duration_s, accumulations)
                result = None if text is None else ResultSummary.from_json(text)
                self._entries[number] = FrameEntry(
                    number, *timing, Flag(flags), total, result, facts.get(number, {})
                )
        return list(self._entries.values())

    def frame_record(self, number: int) -> FrameRecord:
        rows = self._typed(
            "SELECT start_s, duration_s, accumulations, flags, total, raw FROM frames "
            f"WHERE number = {number:d} AND raw IS NOT NULL",
            *(float, float, int, int, float, bytes),
        )
        if not rows:
            raise FileError(f"{self.path} holds no raw frame {number}")
        start_s, duration_s, accumulations, flags, total, blob = rows[0]
        facts = self._facts(f"WHERE number = {number:d}").get(number, {})
        with self._errors(number):
            timing = (start_s, duration_s, accumulations)
            return FrameRecord(number, *timing, Flag(flags), total, blob, facts)

    def frame(self, number: int) -> Frame:
        record = self.frame_record(number)
        with self._errors(number):
            frame = record.unpack()
            self._check_shape(frame.intensities, self.header.axes.scans)
        return frame

    def result(self, number: int) -> Result:
        rows = self._rows("SELECT * FROM results WHERE number = ?", number)
        if not rows:
            raise FileError(f"{self.path} holds no decoded frame {number}")
        with self._errors(number):
            _, text, blob, *ambiguities = rows[0]  # version 1 lacks that column
            summary = ResultSummary.from_json(text, *ambiguities)
            result = ResultRecord(number, summary, blob).unpack()
            self._check_shape(result.intensities, result.intensities.shape[0])
        return result

    def undecoded(self) -> list[int]:
        """Stored frames that have neither a result nor a recorded failure."""
        rows = self._typed(
            "SELECT number FROM frames EXCEPT SELECT number FROM results "
            "EXCEPT SELECT number FROM failures ORDER BY number",
            int,
        )
        return [number for (number,) in rows]

    def losses(self) -> dict[int, str]:
        """The cause for each frame that was acquired and not stored."""
        return dict(self._typed("SELECT number, cause FROM losses ORDER BY number", int, str))

    def failures(self) -> dict[int, str]:
        """The cause for each stored frame that could not be decoded."""
        return dict(self._typed("SELECT number, cause FROM failures ORDER BY number", int, str))

    def events(self) -> list[RunEvent]:
        rows = self._typed("SELECT time, kind, message FROM events", str, str, str)
        return [RunEvent(*row) for row in rows]

    def programs(self) -> "list[Program]":
        """What the gate played for each frame, in order, at the tick rates that it really made."""
        from acqd.hal import Program  # slow to import, and a listing needs none

        rows = self._rows("SELECT levels, tick_hz, clock FROM programs ORDER BY step")
        with self._errors():
            return [Program(np.frombuffer(levels, np.uint8), *rest) for levels, *rest in rows]

    def _listed(self, table: str) -> str:
        """The table by way of its index, which a file that began as version 1 lacks."""
        has_index = self._rows("SELECT 1 FROM sqlite_master WHERE name = ?", f"{table}_listed")
        return f"{table} INDEXED BY {table}_listed" if has_index else table

    def _facts(self, where: str = "") -> dict[int, dict[str, Any]]:
        if self.version < 2:
            return {}
        rows = self._typed(f"SELECT number, facts FROM facts {where}", int, str)
        with self._errors():
            return {number: dict(from_json(text)) for number, text in rows}

    def _connect(self) -> sqlite3.Connection:
        # Not `mode=ro`: the last connection to close merges a crashed writer's log into the file.
        # SQLite still falls back to reading only where the file is write-protected.
        db = connect(self.path, "mode=rw")
        try:
            db.execute("PRAGMA schema_version")
        except sqlite3.Error as error:
            db.close()
            # WAL mode needs a folder that can be written, even if the log is empty.
            if error.sqlite_errorcode & 0xFF not in _NO_ACCESS or has_logged_commits(self.path):
                raise
            db = connect(self.path, "immutable=1")
        db.execute("PRAGMA query_only = ON")
        return db

    def _read_header(self) -> Header:
        if self._rows("PRAGMA application_id") != [(APPLICATION_ID,)]:
            raise FileError(f"{self.path} is not an acqd run file")
        self.version: int = self._rows("PRAGMA user_version")[0][0]
        if self.version not in _TABLES_BY_VERSION:
            raise FileError(
                f"{self.path} has format version {self.version}, and this acqd reads "
                f"1 to {FORMAT_VERSION}: upgrade acqd"
            )
        # Only stored tables count: a view of the same name could compute for ever.
        stored = self._rows("SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0")
        if missing := _TABLES_BY_VERSION[self.version] - {name for (name,) in stored}:
            raise FileError(f"{self.path} is damaged: it has no table '{min(missing)}'")
        rows = self._rows("SELECT CAST(header AS BLOB) FROM run")
        with self._errors():
            ((header,),) = rows
            return Header.parse(self._header_keys(header), "header")

    def _header_keys(self, header: bytes) -> Any:
        return json.loads(header)

    def _check_shape(self, intensities: Intensities, scans: int) -> None:
        bins = self.header.axes.bins
        if intensities.shape != ((scans,) if bins is None else (scans, bins)):
            raise FileError(f"its shape {intensities.shape} does not match the run's axes")

    def _has_writer(self) -> bool:
        path = self.path.resolve() if self.path.is_symlink() else self.path
        if not _lock_path(path).exists():
            return False
        try:
            with writer_lock(path):
                return False
        except (filelock.Timeout, PermissionError):
            return True  # another user's lock cannot be tried, so assume that it is held

    def _rows(self, query: str, *values: object) -> list[Any]:
        # Fetched whole, so that no reader keeps a transaction open and the writer's log growing.
        with self._errors():
            return self._db.execute(query, values).fetchall()

    def _typed(self, query: str, *kinds: Any) -> list[Any]:
        """Rows whose values have these types. SQLite itself lets any column hold any value."""
        rows = self._rows(query)
        for row in rows:
            for value, kind in zip(row, kinds, strict=True):
                if not isinstance(value, kind) or (isinstance(value, float) and abs(value) > 1e100):
                    raise FileError(f"{self.path} is damaged: it holds {value!r:.40} out of place")
        return rows

    @contextmanager
    def _errors(self, number: int | None = None) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, AcqdError, OSError, RecursionError, TypeError, ValueError) as error:
            where = self.path if number is None else f"{self.path}, frame {number}"
            is_damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
            advice = "; `acqd repair` can save the frames that are whole" if is_damaged else ""
            raise FileError(f"{where}: {error}{advice}") from error
