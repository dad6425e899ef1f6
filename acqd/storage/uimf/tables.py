"""Copies the tables that acqd does not write itself, such as the log, between UIMF files."""

import sqlite3
from contextlib import closing
from pathlib import Path

from acqd.storage.uimf.database import Database

_STALE = {"bin_intensities"}
"""A second copy of the intensities, by bin, which would contradict the new ones."""


def copy_other_tables(source: Path, db: sqlite3.Connection, numbers: list[int]) -> list[str]:
    """`numbers` are the source's FrameNum for each frame written. Returns warnings."""
    written = {name.lower() for (name,) in db.execute("SELECT name FROM sqlite_master")}
    renumbered = {number: place for place, number in enumerate(numbers, 1)}
    warnings = []
    with closing(Database(source)) as original:
        for table in original.tables():
            if table.lower() in written | _STALE or table.lower().startswith("sqlite_"):
                continue
            try:
                _copy(original, db, table, renumbered)
            except (sqlite3.Error, ValueError) as error:
                if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IO")):
                    raise
                db.execute(f"DROP TABLE IF EXISTS {_quoted(table)}")
                warnings.append(f"the table {table!r:.60} could not be copied: {error}")
    return warnings


def _copy(source: Database, db: sqlite3.Connection, table: str, renumbered: dict[int, int]) -> None:
    # The table is declared anew, so that no SQL from the source is run.
    columns = source.rows("SELECT name, type, pk FROM pragma_table_info(?)", table)
    declared = [f"{_quoted(name)} {_quoted(kind) if kind else ''}" for name, kind, _ in columns]
    if keys := [_quoted(name) for name, _, is_key in columns if is_key]:
        declared.append(f"PRIMARY KEY ({', '.join(keys)})")
    db.execute(f"CREATE TABLE {_quoted(table)} ({', '.join(declared)})")
    names = [name.lower() for name, *_ in columns]
    insert = f"INSERT INTO {_quoted(table)} VALUES ({', '.join('?' * len(names))})"
    for _, *row in source.scan(_quoted(table), "*", limit=64):
        if "framenum" in names:
            place = names.index("framenum")
            if (number := renumbered.get(row[place])) is None:
                continue
            row[place] = number
        db.execute(insert, row)


def _quoted(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))
