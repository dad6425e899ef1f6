"""A power cut at every moment of a real run loses no frame that was reported as stored.

`disk_trace.c` records the daemon's writes and syncs, and the test adds each report that it gets.
The trace is then played on a model of a disk that keeps only what a sync has promised.
"""

import os
import random
import shutil
import sqlite3
import subprocess
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import acqd
from acqd.service.recording.recovery import recover
from tests.daemons import SMALL_TOF, patched, serving
from tests.service.checks import rows, whole_frames
from tests.tools import require_tools

SECTOR = 512
FRAMES = 12
# Small enough that the log is merged and reused several times in the run.
SMALL_LOG = """
from acqd.storage.acq.writer import RunWriter
connect = RunWriter._connect
RunWriter._connect = lambda self: connect(self).execute("PRAGMA wal_autocheckpoint=12").connection
"""


@dataclass
class File:
    synced: bytearray = field(default_factory=bytearray)
    unsynced: list = field(default_factory=list)
    """Writes as (offset, bytes), and truncations as (size, None)."""

    def content(self, fate):
        """`fate` says what becomes of each unsynced sector: it gives its bytes, or None if lost."""
        data = bytearray(self.synced)
        for offset, written in self.unsynced:
            if written is None:
                data = data if fate(b"") is None else data[:offset].ljust(offset, b"\0")
                continue
            cuts = [
                offset,
                *range(offset // SECTOR * SECTOR + SECTOR, offset + len(written), SECTOR),
            ]
            for start, stop in zip(cuts, [*cuts[1:], offset + len(written)], strict=True):
                if (piece := fate(written[start - offset : stop - offset])) is not None:
                    data += bytes(max(start - len(data), 0))
                    data[start:stop] = piece
        return data


class Disk:
    """A file's data is safe once the file is synced, and its name once the folder is."""

    def __init__(self):
        self.files = defaultdict(File)
        self.listings = [{}]
        """Each state of the folder since it was last synced."""

    def apply(self, operation, name, offset, data):
        if operation == "sync" and name == "data":
            self.listings = [dict(self.files)]
        elif operation == "sync":
            self.files[name].synced = self.files[name].content(lambda piece: piece)
            self.files[name].unsynced = []
        elif operation == "rename":
            self.files[Path(data.decode()).name] = self.files.pop(name)
        elif operation == "unlink":
            self.files.pop(name, None)
        else:
            self.files[name].unsynced.append((offset, data if operation == "write" else None))
        if self.files.keys() != self.listings[-1].keys():
            self.listings.append(dict(self.files))

    def after_a_cut(self, folder, tears, chance):
        def torn(piece):
            return chance.choices([piece, None, chance.randbytes(len(piece))], [20, 1, 1])[0]

        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for name, file in (chance.choice(self.listings) if tears else self.listings[0]).items():
            (folder / name).write_bytes(file.content(torn if tears else lambda piece: None))


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    require_tools("gcc")
    folder = tmp_path_factory.mktemp("traced").resolve()
    library, source = folder / "disk_trace.so", Path(__file__).with_name("disk_trace.c")
    subprocess.run(["gcc", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    traced = {"TRACED_FOLDER": f"{folder}/data", "DISK_TRACE": f"{folder}/trace"}
    env = os.environ | traced | {"LD_PRELOAD": str(library)}
    settings = [*SMALL_TOF, "service.drain_timeout_s=120"]
    with (
        serving(folder, "sim-tof", settings, env=env, command=patched(SMALL_LOG)) as daemon,
        (folder / "trace").open("ab", buffering=0) as reports,
    ):
        status = daemon.client.start("run", FRAMES)
        while True:
            reports.write(f"stored {status['run']['frames_stored']} 0 report\n".encode())
            if status["state"] == "idle":
                break
            status = daemon.client.status()
        reports.write(b"finished 0 0 report\n")
    records = []
    with (folder / "trace").open("rb") as file:
        while line := file.readline():
            operation, offset, size, path = line.decode().split(maxsplit=3)
            record = (operation, Path(path.strip()).name, int(offset), file.read(int(size)))
            if not record[1].endswith(("-shm", ".lock")) and record not in records[-1:]:
                records.append(record)
    return records


def cut_everywhere(records, folder):
    """Cuts the power just before each sync, when most is at risk. Returns the number of cuts."""
    disk, chance, cuts = Disk(), random.Random(0), 0
    stored, is_finished, path = None, False, folder / "run.acq"
    for operation, name, offset, data in [*records, ("sync", "data", 0, b"")]:
        for tears in (False, True, True) if operation == "sync" and stored is not None else ():
            disk.after_a_cut(folder, tears, chance)
            assert path.exists(), "the run was reported as started"
            recover(path)
            assert whole_frames(path)[:stored] == list(range(1, stored + 1))
            assert not is_finished or rows(path, "SELECT verdict FROM run") == [("complete",)]
            with acqd.open_run(path) as run:
                assert run.verdict in ("interrupted", "complete")
            cuts += 1
        if name == "report":
            stored, is_finished = max(stored or 0, offset), operation == "finished"
        else:
            disk.apply(operation, name, offset, data)
    assert (stored, is_finished) == (FRAMES, True)
    return cuts


def test_no_power_cut_loses_a_stored_frame(trace, tmp_path):
    assert sum(record[:2] == ("sync", "run.acq") for record in trace) > 3  # the log was merged
    assert cut_everywhere(trace, tmp_path / "disk") > 3 * FRAMES


@pytest.mark.parametrize("unsynced", ["run.acq-wal", "run.acq", "data"])
def test_the_model_does_lose_frames_if_a_sync_is_left_out(trace, tmp_path, unsynced):
    careless = [record for record in trace if record[:2] != ("sync", unsynced)]
    with pytest.raises((AssertionError, acqd.AcqdError, sqlite3.DatabaseError)):
        cut_everywhere(careless, tmp_path / "disk")
