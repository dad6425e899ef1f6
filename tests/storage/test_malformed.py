"""Whatever a file holds, a command works or gives its own error, in little memory."""

import json
import shutil
import sqlite3
import tracemalloc
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acqd import open_run
from acqd.errors import AcqdError, FileError
from acqd.offline.convert import Conversion, demux, export
from acqd.offline.info import describe
from acqd.offline.printout import info_fields
from acqd.storage.text.sequences import read_sequence
from acqd.storage.uimf import blobs, lzf
from tests.recordings import BITS, encoded, record, spectrum, write_run
from tests.storage.uimf import pnnl

CELLS = st.sampled_from(
    [None, "", "x", "{}", "[]", "nan", b"", b"\xff\0", -1, 0, 1, 2.5, 2**31, 2**62, 1e308, 9e999]
)
EDITS = st.lists(st.tuples(st.integers(0, 2**20), st.integers(0, 255)), min_size=1, max_size=8)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    raw = write_run(folder / "raw.acq", [record(1), record(3)], losses=[(2, "disk")])
    demux(Conversion(raw, folder / "own.acq"))
    export(Conversion(raw, folder / "own.uimf"))
    for tables in ("legacy", "modern"):
        pnnl.write(folder / f"{tables}.uimf", [(pnnl.scans_of(encoded(spectrum())), {})], tables)
    return folder


def use(path, **decoding):
    """As `info`, `export` and `demux` do. Only the decoding may raise other than `FileError`."""
    with suppress(FileError):
        with open_run(path) as run:
            facts = describe(run)
            json.dumps(facts, allow_nan=False)
            info_fields(facts)
            for number, entry in run.entries.items():
                if entry.total is not None:
                    run.raw(number)
                if entry.result is not None:
                    run.decoded(number)
        with suppress(AcqdError):
            export(Conversion(path, path.with_name("out.uimf"), force=True))
        with suppress(AcqdError):
            demux(Conversion(path, path.with_name("out.csv"), force=True, decoding=decoding))


@pytest.mark.parametrize("name", ["own.acq", "own.uimf", "legacy.uimf", "modern.uimf"])
@given(data=st.data())
@settings(max_examples=25)
def test_any_value_in_any_cell(originals, tmp_path, name, data):
    path = shutil.copyfile(originals / name, tmp_path / name)
    with closing(sqlite3.connect(path)) as db, suppress(sqlite3.IntegrityError), db:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        cells = [
            (table, column, row)
            for (table,) in tables
            for _, column, *_ in db.execute(f"PRAGMA table_info({table})").fetchall()
            for (row,) in db.execute(f"SELECT rowid FROM {table} LIMIT 12")
        ]
        table, column, row = data.draw(st.sampled_from(cells))
        db.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = {row}", [data.draw(CELLS)])
    use(path)


@pytest.mark.parametrize("name", ["own.acq", "own.uimf"])
@given(edits=EDITS, kept=st.sampled_from([1, 1, 1, 0.9, 0.5, 0.001]))
@settings(max_examples=20)
def test_changed_bytes_and_files_cut_short(originals, tmp_path, name, edits, kept):
    data = np.fromfile(originals / name, np.uint8)
    used = np.flatnonzero(data)  # most of a small database is padding
    for place, value in edits:
        data[used[place % len(used)]] = value
    data[: int(len(data) * kept)].tofile(tmp_path / name)
    use(tmp_path / name)


@given(st.lists(st.sampled_from([*'0159,,;.\t \n\n\n"-e#\0\xff', "1e999", "nan", "time_ms"])))
@settings(max_examples=200)
def test_any_text(tmp_path, pieces):
    (tmp_path / "in.csv").write_bytes("".join(pieces).encode("latin-1"))
    use(tmp_path / "in.csv", sequence=BITS)
    with suppress(FileError):
        assert set(read_sequence(tmp_path / "in.csv")) <= set("01")


def unpacked(stream):
    """LZF in plain Python, which cannot step outside a buffer unseen."""
    data, rest = bytearray(), iter(stream)
    for control in rest:
        if control < 32:
            data += bytes([next(rest) for _ in range(control + 1)])
            continue
        length = (control >> 5) + 2 + (next(rest) if control >> 5 == 7 else 0)
        distance = ((control & 31) << 8) + next(rest) + 1
        for _ in range(length):
            data.append(data[-distance])
    return bytes(data)


@given(edits=EDITS, cut=st.integers(0, 3))
@settings(max_examples=200)
def test_the_lzf_kernel_accepts_what_plain_python_does(edits, cut):
    good = pnnl.pack([-5, 7, 9, -2, 3] * 40 + [1] * 300)
    stream = bytearray(good[: len(good) - cut])
    for place, value in edits[:2]:
        stream[place % len(stream)] = value
    # After a good one, into which a reference must not reach.
    packed = np.frombuffer(good + stream, np.uint8), np.array([0, len(good), len(good + stream)])
    try:
        expected = unpacked(good) + unpacked(stream)
    except (IndexError, StopIteration):
        with pytest.raises(ValueError, match="not valid LZF"):
            lzf.decompress(*packed, 2**20)
    else:
        assert lzf.decompress(*packed, 2**20)[0].tobytes() == expected


@given(st.lists(st.integers(-(2**31), 2**31 - 1) | st.integers(-40, 40), min_size=1))
def test_any_values_stay_inside_the_frame(values):
    with suppress(ValueError):
        frame = blobs.decode_scans([1], [pnnl.pack(values)], (2, 100), "<i4")
        assert frame.toarray()[1].sum() == sum(value for value in values if value > 0)


def test_a_blob_that_would_unpack_to_far_more_than_a_scan_is_refused_unallocated(tmp_path):
    blob = b"\3\1\0\0\0" + b"\xe0\xff\3" * 2**20
    path = pnnl.write(tmp_path / "in.uimf", [([(0, 1, 1, blob)], {})])
    blobs.decode_scans([0], [pnnl.pack([1])], (1, 1), "<i4")  # compiling takes memory
    tracemalloc.start()
    try:
        with open_run(path) as run, pytest.raises(FileError, match="the limit is"):
            run.raw(1)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(blob)
    finally:
        tracemalloc.stop()


@pytest.mark.timeout(30, method="thread")
@pytest.mark.parametrize(("name", "table"), [("own.uimf", "Frame_Scans"), ("own.acq", "losses")])
def test_a_view_that_never_ends_is_not_taken_for_a_table(originals, tmp_path, name, table):
    path = shutil.copyfile(originals / name, tmp_path / name)
    with closing(sqlite3.connect(path)) as db:
        db.executescript(
            f"ALTER TABLE {table} RENAME TO old; CREATE VIEW {table} AS WITH RECURSIVE "
            "n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT old.* FROM n, old WHERE i = 2"
        )
    with pytest.raises(FileError), open_run(path) as run:
        describe(run)
