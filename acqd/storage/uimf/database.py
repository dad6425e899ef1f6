"""Reads an SQLite file without locking it, so that a program that is writing it never fails.

With a rollback journal, even a reader's brief lock makes a commit fail unless the writer waits,
and PNNL's console is not known to. So no lock is taken. Instead, a query counts only if the file
was between two commits when it began and had not changed when it ended. Otherwise it is repeated.
In WAL mode readers never block the writer, and SQLite's own locking is used.
"""

import os
import sqlite3
import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from acqd.storage.disk import sqlite_uri

MAX_CELL_BYTES = 2**26

_HEADER = struct.Struct(">16xHB5xII60xI")
"""Page size, journal format (2 for WAL), change counter, pages, and the counter they date from."""
_PATIENCE_S = 30.0
_COMMIT_S = 1.0
"""A file with no journal that has not been touched for this long is not being committed."""
_RETRY_S = 0.002


class State(NamedTuple):
    """Differs after every write."""

    identity: tuple[int, int]
    size: int
    modified_ns: int
    header: bytes
    log: tuple[int, int] | None
    """The size and time of the write-ahead log."""


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._db: sqlite3.Connection | None = None
        self._connected: State | None = None
        self._failed: State | None = None
        # Kept open: on POSIX, closing any descriptor of a file drops SQLite's locks on it.
        self._file = path.open("rb", buffering=0)

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
        self._file.close()

    def state(self) -> State:
        status = os.fstat(self._file.fileno())
        self._file.seek(0)
        header = self._file.read(_HEADER.size).ljust(_HEADER.size, b"\0")
        try:
            wal = Path(f"{self._path}-wal").stat()
            log = (wal.st_size, wal.st_mtime_ns) if wal.st_size else None
        except FileNotFoundError:
            log = None
        return State(
            (status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns, header, log
        )

    def is_replaced(self) -> bool:
        """Whether the path no longer leads to the file that was opened."""
        try:
            return not os.path.samestat(self._path.stat(), os.fstat(self._file.fileno()))
        except FileNotFoundError:
            return True

    def rows(self, query: str, *values: object) -> list[Any]:
        """For a query that is quick enough to fit between two commits."""
        deadline = time.monotonic() + _PATIENCE_S
        while (rows := self._attempt(query, values)) is None:
            _wait(deadline)
        return rows

    def scan(
        self, table: str, columns: str, where: str = "1", after: int = -(2**63), limit: int = 4096
    ) -> Iterator[Any]:
        """The rowid and `columns` of any number of rows, in the order of writing, from `after`."""
        query = f"SELECT rowid, {columns} FROM {table} WHERE rowid > ? AND {where} ORDER BY rowid"
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            rows = self._attempt(f"{query} LIMIT {limit}", (after,))
            if rows is None:
                limit = max(limit // 2, 16)
                _wait(deadline)
                continue
            yield from rows
            if len(rows) < limit:
                return
            after, deadline = rows[-1][0], time.monotonic() + _PATIENCE_S

    def columns(self, table: str) -> list[str]:
        return [name for (name,) in self.rows("SELECT name FROM pragma_table_info(?)", table)]

    def tables(self) -> list[str]:
        # Only stored tables count: a view of the same name could compute for ever.
        query = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
        return [name for (name,) in self.rows(query)]

    def _attempt(self, query: str, values: tuple[object, ...]) -> list[Any] | None:
        """None if a commit came in between."""
        before = self.state()
        if _is_wal(before):
            if self._connected is None or not _is_wal(self._connected):
                self._connect(before, "mode=ro")
            assert self._db is not None
            return self._db.execute(query, values).fetchall()
        if self._is_committing(before):
            return None
        try:
            if before != self._connected:  # an immutable connection keeps stale pages
                self._connect(before, "mode=ro&immutable=1")
            assert self._db is not None
            rows = self._db.execute(query, values).fetchall()
        except sqlite3.DatabaseError:
            # Damage is reported only if it is seen twice in a file that has not changed.
            is_again, self._failed, self._connected = self._failed == before, before, None
            if is_again and self.state() == before:
                raise
            return None
        return rows if self.state() == before else None

    def _is_committing(self, state: State) -> bool:
        """While pages are being added, the file's size differs from the one in its header."""
        page_bytes, _, counter, pages, counted_at = _HEADER.unpack(state.header)
        declared = pages * (2**16 if page_bytes == 1 else page_bytes)
        if declared == state.size or counter != counted_at or not state.header.startswith(b"SQL"):
            return False
        is_fresh = abs(time.time() - state.modified_ns / 1e9) < _COMMIT_S
        return is_fresh or Path(f"{self._path}-journal").exists()

    def _connect(self, state: State, options: str) -> None:
        if self._db is not None:
            self._db.close()
        self._connected = None
        if self.is_replaced():
            raise ValueError("it was replaced or deleted while it was being read")
        uri = sqlite_uri(self._path, options)
        self._db = sqlite3.connect(uri, uri=True, check_same_thread=False)
        self._db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_CELL_BYTES)
        self._db.text_factory = lambda text: text.decode(errors="replace")
        self._connected = state


def _is_wal(state: State) -> bool:
    return bool(_HEADER.unpack(state.header)[1] == 2)


def _wait(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise ValueError(
            f"it has been in the middle of a write for {_PATIENCE_S:g} s; "
            "if its writer has crashed, open it once with sqlite3, which undoes that write"
        )
    time.sleep(_RETRY_S)
