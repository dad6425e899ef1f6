"""What must hold after every run, read from the file as docs/run-file.md describes it."""

import json
import sqlite3
import struct
from contextlib import closing

import numpy as np
import zstandard
from scipy.sparse import csr_array


def rows(path, query):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


def unpack(blob):
    data = zstandard.decompress(blob)
    scans, bins, points, value_type = struct.unpack_from("<III4s", data)
    value_type = np.dtype(value_type.rstrip(b"\0").decode())
    values = np.frombuffer(data, value_type, points, len(data) - points * value_type.itemsize)
    if bins == 0:
        return values
    lengths = np.frombuffer(data, "<u4", scans, 16)
    steps = np.frombuffer(data, "<u2" if bins <= 65536 else "<u4", points, 16 + 4 * scans)
    columns = np.cumsum(steps, dtype=steps.dtype)
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(int)
    return csr_array((values.astype(float), columns, offsets), shape=(scans, bins))


def whole_frames(path):
    """The numbers of the stored frames, each of which unpacks to its recorded total."""
    assert rows(path, "PRAGMA integrity_check") == [("ok",)]
    frames = rows(path, "SELECT number, total, raw FROM frames ORDER BY number")
    for _, total, blob in frames:
        assert np.isclose(unpack(blob).sum(), total)
    return [number for number, *_ in frames]


def decoded_frames(path):
    results = rows(path, "SELECT number, summary, decoded FROM results ORDER BY number")
    for _, summary, blob in results:
        assert np.isclose(unpack(blob).sum(dtype=float), json.loads(summary)["total"])
    return [number for number, *_ in results]


def gate_state(daemon):
    return (daemon.log_path.parent / "gate").read_text()


def ended_well(daemon, verdict):
    """Waits for the run's end. The gate is closed, and file and account agree on every frame."""
    run = daemon.client.wait(120)["run"]
    assert run["verdict"] == verdict, run
    assert gate_state(daemon) == "closed"
    assert rows(run["path"], "SELECT verdict FROM run") == [(verdict,)]
    stored, lost = whole_frames(run["path"]), dict(rows(run["path"], "SELECT * FROM losses"))
    assert (len(stored), len(lost)) == (run["frames_stored"], run["frames_lost"])
    assert sorted([*stored, *lost]) == list(range(1, run["frames_acquired"] + 1))
    assert set(lost.values()) == set(run["losses"])
    return run
