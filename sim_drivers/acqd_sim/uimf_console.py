"""Stands in for PNNL's acquisition console: writes a finished UIMF file again, as if acquiring.

    python -m acqd_sim.uimf_console FINISHED GROWING [--frame-s S] [--batches N] [--wal]

A frame's parameters come first. Its scans follow in batches, one transaction each, and the last
batch comes after the next frame's parameters. It never waits for a lock, so a reader that holds
one makes it fail. It prints each frame's number, and the time at which its last scan was in.
"""

import argparse
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

_PER_FRAME = ("Frame_Params", "Frame_Parameters")
_SHARED = ("Global_Params", "Global_Parameters", "Frame_Param_Keys")


def write_gradually(finished: Path, growing: Path, frame_s: float, batches: int, wal: bool) -> None:
    with (
        closing(sqlite3.connect(f"{finished.absolute().as_uri()}?mode=ro", uri=True)) as source,
        closing(sqlite3.connect(growing, timeout=0)) as target,
    ):
        target.execute("PRAGMA synchronous = OFF")
        target.execute(f"PRAGMA journal_mode = {'WAL' if wal else 'DELETE'}")
        tables = _create_tables(source, target)

        def rows(table: str, number: int) -> list[Any]:
            return source.execute(f"SELECT * FROM {table} WHERE FrameNum = ?", [number]).fetchall()

        def announce(number: int) -> None:
            for table in tables & set(_PER_FRAME):
                _append(target, table, rows(table, number))

        query = "SELECT DISTINCT FrameNum FROM Frame_Scans ORDER BY FrameNum"
        numbers = [number for (number,) in source.execute(query)]
        announce(numbers[0])
        due = time.monotonic()
        for number in numbers:
            scans = rows("Frame_Scans", number)
            for batch in range(batches):
                if batch == batches - 1:
                    announce(number + 1)
                due = max(due + frame_s / batches, time.monotonic())  # no burst after a delay
                time.sleep(max(due - time.monotonic(), 0))
                first, last = (len(scans) * n // batches for n in (batch, batch + 1))
                _append(target, "Frame_Scans", scans[first:last])
            print(number, time.time(), flush=True)


def _create_tables(source: sqlite3.Connection, target: sqlite3.Connection) -> set[str]:
    query = "SELECT tbl_name, sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY type DESC"
    wanted = (*_PER_FRAME, *_SHARED, "Frame_Scans")
    definitions = [(table, sql) for table, sql in source.execute(query) if table in wanted]
    for _, sql in definitions:
        target.execute(sql)
    tables = {table for table, _ in definitions}
    for table in tables & set(_SHARED):
        _append(target, table, source.execute(f"SELECT * FROM {table}").fetchall())
    return tables


def _append(db: sqlite3.Connection, table: str, rows: Sequence[Any]) -> None:
    if rows:
        with db:
            db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("finished", type=Path)
    parser.add_argument("growing", type=Path)
    parser.add_argument("--frame-s", type=float, default=1.0)
    parser.add_argument("--batches", type=int, default=4)
    parser.add_argument("--wal", action="store_true")
    write_gradually(**vars(parser.parse_args()))
