"""Reads table rows straight from the pages of a damaged SQLite file, which it never writes to.

SQLite reaches rows through its schema and B-trees, so one bad page can hide all of them. This looks
at every page instead. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from acqd.storage.acq.reader import has_logged_commits, wal_path
from acqd.storage.acq.writer import PAGE_BYTES

_SIGNATURE = b"SQLite format 3\0"
_WAL_SIGNATURE = b"\x37\x7f\x06"
_WAL_HEADER_BYTES, _WAL_FRAME_HEADER_BYTES = 32, 24
_TABLE_LEAF = 0x0D
_MAX_COLUMNS = 7
_NUMBER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)
"""By serial type: null, six widths of integer, a float, and the constants 0 and 1."""


@dataclass(frozen=True)
class Row:
    """Where a row is. `Pages.values` reads it."""

    rowid: int
    serial_types: tuple[int, ...]
    file: BinaryIO
    start: int
    local_bytes: int
    """Of its values, in its own page. The rest is in a chain of overflow pages."""
    overflow_page: int


class Pages:
    def __init__(self, path: Path) -> None:
        self._files = ExitStack()
        main: BinaryIO = self._files.enter_context(path.open("rb"))
        head = main.read(100).ljust(100, b"\0")
        size = int.from_bytes(head[16:18])
        is_intact = head.startswith(_SIGNATURE) and size >= 512 and size.bit_count() == 1
        self._size = size if is_intact else PAGE_BYTES
        starts = range(0, path.stat().st_size, self._size)
        self._versions = [(n, main, start) for n, start in enumerate(starts, 1)]
        """Page number, file and offset, oldest first. The log holds later versions of pages."""
        if has_logged_commits(path):
            self._versions += self._logged(self._files.enter_context(wal_path(path).open("rb")))
        self._newest = {number: (file, start) for number, file, start in self._versions}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._files.close()

    def rows(self, landmarks: Sequence[bytes]) -> Iterator[Row]:
        """The rows of every table and of every version of a page, newest first.

        If one of `landmarks` lies outside a page's rows, its list of rows is damaged. The page is
        then searched byte by byte.
        """
        for _, file, start in reversed(self._versions):
            page = self._read(file, start, self._size)
            count = int.from_bytes(page[3:5]) if page[0] == _TABLE_LEAF else 0
            listed = struct.unpack_from(f">{min(count, self._size // 4)}H", page, 8)
            rows = [row for offset in listed if (row := self._row(page, offset, file, start))]
            inside = b"".join(page[row.start - start :][: row.local_bytes] for row in rows)
            if any(page.count(mark) > inside.count(mark) for mark in landmarks):
                rows = [
                    row for at in range(self._size) if (row := self._row(page, at, file, start))
                ]
            yield from rows

    def values(self, row: Row) -> list[Any]:
        """Text comes as `str`. Where overflow pages are missing, text and blobs are cut short."""
        sizes = [_value_bytes(kind) for kind in row.serial_types]
        data = bytearray(self._read(row.file, row.start, row.local_bytes))
        number, seen = row.overflow_page, set()
        while len(data) < sum(sizes) and number in self._newest and number not in seen:
            seen.add(number)
            page = self._read(*self._newest[number], self._size)
            number = int.from_bytes(page[:4])
            data += page[4:]
        values, at = [], 0
        for kind, size in zip(row.serial_types, sizes, strict=True):
            values.append(_value(kind, bytes(data[at : at + size])))
            at += size
        return values

    def _logged(self, log: BinaryIO) -> list[tuple[int, BinaryIO, int]]:
        # The salts tell this pass through the log from earlier ones. The log's checksums are not
        # used, because each depends on the last: one bad byte would hide all that follows.
        head = log.read(_WAL_HEADER_BYTES + _WAL_FRAME_HEADER_BYTES)
        salts = head[16:24] if head.startswith(_WAL_SIGNATURE) else head[40:48]
        pages = []
        for start in range(_WAL_HEADER_BYTES, log.seek(0, 2), _WAL_FRAME_HEADER_BYTES + self._size):
            frame_header = self._read(log, start, _WAL_FRAME_HEADER_BYTES)
            if frame_header[8:16] == salts:
                number = int.from_bytes(frame_header[:4])
                pages.append((number, log, start + _WAL_FRAME_HEADER_BYTES))
        return pages

    def _row(self, page: bytes, offset: int, file: BinaryIO, page_start: int) -> Row | None:
        """The cell at `offset`, if the sizes of its values add up to the size that it states."""
        try:
            payload, at = _varint(page, offset)
            rowid, record_start = _varint(page, at)
            header_bytes, at = _varint(page, record_start)
            kinds: list[int] = []
            while at < record_start + header_bytes and len(kinds) < _MAX_COLUMNS:
                kind, at = _varint(page, at)
                kinds.append(kind)
            if not kinds or header_bytes + sum(map(_value_bytes, kinds)) != payload:
                return None
        except IndexError:
            return None
        local, most, least = payload, self._size - 35, (self._size - 12) * 32 // 255 - 23
        if payload > most:
            local = least + (payload - least) % (self._size - 4)
            local = local if local <= most else least
        if (end := record_start + local) > self._size:
            return None
        overflow_page = int.from_bytes(page[end : end + 4]) if local < payload else 0
        return Row(rowid, tuple(kinds), file, page_start + at, end - at, overflow_page)

    @staticmethod
    def _read(file: BinaryIO, start: int, size: int) -> bytes:
        file.seek(start)
        try:
            return file.read(size).ljust(size, b"\0")
        except OSError:  # a bad sector counts as a page of zeros
            return bytes(size)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value, and the offset after it. No run file needs the nine-byte form."""
    value = 0
    for end in range(at + 1, at + 9):
        value = value << 7 | data[end - 1] & 0x7F
        if data[end - 1] < 0x80:
            return value, end
    raise IndexError


def _value_bytes(serial_type: int) -> int:
    return _NUMBER_BYTES[serial_type] if serial_type < 12 else (serial_type - 12) // 2


def _value(serial_type: int, data: bytes) -> Any:
    if serial_type >= 12:
        return data.decode(errors="replace") if serial_type % 2 else data
    if serial_type == 7:
        return struct.unpack(">d", data.ljust(8, b"\0"))[0]
    return {0: None, 8: 0, 9: 1}.get(serial_type, int.from_bytes(data, signed=True))
