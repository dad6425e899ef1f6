"""What must hold after every run, read by the reader in docs/run-file.md and not by acqd's."""

import json
import sqlite3
from contextlib import closing

import numpy as np

from tests.manual import run_example

unpack = run_example("run-file.md")["unpack"]


def rows(path, query):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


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
