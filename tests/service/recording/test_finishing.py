"""A run ends as one whole file. Until it can, the daemon says so and keeps the file open."""

import json
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import acqd
from acqd.storage.acq.writer import RunWriter
from acqd.storage.disk import network_share_warnings
from tests.daemons import end, patched, running, wait_for
from tests.recordings import header, record, write_run
from tests.service.checks import decoded_frames, ended_well, rows, whole_frames
from tests.service.disks import after_mounting, fill, on_own_disk, seen_by

NO_WORKERS = ("--workers", 0)


def is_finished(path):
    """By the file's bytes alone: opening it with SQLite could change them."""
    path = Path(path)
    return path.read_bytes()[18:20] == b"\1\1" and len([*path.parent.glob(f"{path.name}*")]) == 1


def frames_in_a_copy(path, tmp_path):
    return len(whole_frames(shutil.copy(path, tmp_path / "copy.acq")))


@pytest.mark.parametrize("reader", ["open cursor", "idle"])
def test_a_reader_delays_finishing_and_that_is_said(daemon, tmp_path, reader):
    path = daemon.client.start(reader)["run"]["path"]
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        if reader == "open cursor":
            db.execute("BEGIN")
        db.execute("SELECT count(*) FROM frames").fetchall()
        daemon.until_run(frames_stored=3)
        daemon.client.stop()
        status = daemon.client.wait(120)
        run = status["run"]
        assert (status["state"], run["verdict"]) == ("idle", "stopped")
        assert f"{path} is not finished" in run["warnings"][-1]
        assert ("-wal" in run["warnings"][-1]) == (reader == "open cursor")
        assert daemon.acquire(1)["verdict"] == "complete"
        assert run["warnings"][-1] in daemon.client.status()["warnings"]
    daemon.until(lambda status: run["warnings"][-1] not in status["warnings"])
    assert is_finished(path)
    assert frames_in_a_copy(path, tmp_path) == run["frames_stored"]


def test_a_reader_that_stays_does_not_hold_up_late_decoding(serve):
    daemon = serve(*NO_WORKERS)
    with acqd.open_run(path := daemon.client.start(frames=8)["run"]["path"]):
        daemon.client.wait(120)
        with running("worker", "--control", daemon.endpoint, stderr=subprocess.DEVNULL):
            daemon.until_run(frames_decoded=8)
        end(daemon.process)
    assert is_finished(path)  # by the last reader, as the daemon has gone
    assert decoded_frames(path) == list(range(1, 9))


def test_a_whole_file_that_is_deleted_under_a_reader_stays_deleted(daemon):
    with acqd.open_run(path := daemon.client.start("unwanted")["run"]["path"]):
        daemon.client.stop()
        assert daemon.client.wait(120)["warnings"]
        Path(path).unlink()
        daemon.until(lambda status: not status["warnings"])
    assert not list(daemon.data_dir.glob("unwanted*"))


def test_a_file_left_in_wal_mode_opens_from_a_read_only_disk(tmp_path):
    rows(path := write_run(tmp_path / "run.acq"), "PRAGMA journal_mode = WAL")
    command = after_mounting(tmp_path, 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0"')
    assert json.loads(subprocess.check_output([*command, "info", "--json", path]))["frames"] == 3


@pytest.mark.parametrize("then", ["room is made", "the daemon is stopped"])
def test_a_file_moved_on_a_full_disk_is_held_until_it_is_saved(serve, tmp_path, then):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    daemon = serve(
        *NO_WORKERS,
        settings=["service.min_free_mb=0"],
        command=on_own_disk(tmp_path / "data", "size=16m"),
        env=os.environ | {"TMPDIR": str(elsewhere)},
    )
    disk = seen_by(daemon, daemon.data_dir)
    daemon.client.start("live")
    daemon.until_run(frames_stored=16)
    psutil.Process(daemon.process.pid).suspend()
    filler = fill(disk)
    (disk / "live.acq").rename(disk / "moved.acq")
    psutil.Process(daemon.process.pid).resume()
    status = daemon.client.wait(120)
    run = status["run"]
    assert (status["state"], "saved as" in json.dumps(status)) == ("fault", False)
    assert "only the daemon still has all of its frames" in run["warnings"][-1]
    daemon.client.reset()
    if then == "room is made":
        filler.unlink()
        saved = daemon.until(lambda status: not status["warnings"])["run"]["path"]
        saved = shutil.copy(seen_by(daemon, saved), tmp_path)
    else:
        end(daemon.process)
        (saved,) = elsewhere.glob("live-rescued-*")
        assert str(saved) in daemon.log_path.read_text()
    assert len(whole_frames(saved)) == run["frames_stored"] >= 16
    assert rows(saved, "SELECT verdict FROM run") == [("fault",)]
    assert len(rows(saved, "SELECT * FROM losses")) == run["frames_lost"]


def test_shutting_down_waits_for_a_long_rescue(serve):
    slow_copy = """
import time
from acqd.storage.acq import writer
rescue = writer.RunWriter.rescue
writer.RunWriter.rescue = lambda *arguments: time.sleep(5) or rescue(*arguments)
"""
    daemon = serve(*NO_WORKERS, command=patched(slow_copy))
    daemon.client.start("live")
    Path(daemon.until_run(frames_stored=2)["path"]).unlink()
    run = daemon.until(lambda status: status["run"]["verdict"])["run"]
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0
    (saved,) = daemon.data_dir.iterdir()
    assert len(whole_frames(saved)) == run["frames_stored"]


def test_a_new_run_keeps_the_log_of_a_moved_one(tmp_path):
    (tmp_path / "run.acq-wal").write_text("the frames of a file that was moved")
    write_run(tmp_path / "run.acq")
    (kept,) = tmp_path.glob("run.acq-wal*")
    assert kept.read_text() == "the frames of a file that was moved"


@pytest.mark.parametrize("deleted", [["-wal"], ["-wal", "-shm", ".lock"]], ids=["log", "all"])
def test_a_deleted_log_ends_the_run_and_costs_no_frame(daemon, deleted):
    path = daemon.client.start(f"tidied-{len(deleted)}")["run"]["path"]
    daemon.until_run(frames_stored=3)
    for ending in deleted:
        Path(path + ending).unlink()
    assert "-wal was moved or deleted" in ended_well(daemon, "fault")["reason"]
    assert is_finished(path)


def test_a_deleted_log_is_noticed_within_a_long_frame(daemon):
    daemon.client.configure(overrides={"method.accumulations": 10_000})
    path = daemon.client.start("long")["run"]["path"]
    wait_for(lambda: rows(path, "SELECT * FROM events"))
    Path(f"{path}-wal").unlink()
    ended_well(daemon, "fault")


def test_a_live_run_is_live_through_a_symlink(tmp_path):
    with RunWriter.create(tmp_path / "live.acq", header()) as writer:
        writer.add_frame(record(1))
        (tmp_path / "latest.acq").symlink_to("live.acq")
        with acqd.open_run(tmp_path / "latest.acq") as run:
            assert (run.verdict, run.frame_numbers) == (None, [1])
        with pytest.raises(acqd.AcqdError, match="being written"):
            RunWriter(tmp_path / "latest.acq")


@pytest.mark.parametrize(
    ("folder", "warns"),
    [("/mnt/lab/runs", True), ("/mnt/lab/local/runs", False), ("/mnt/lab2", False), ("/ssh", True)],
)
def test_the_deepest_mount_says_whether_a_folder_is_shared(monkeypatch, folder, warns):
    table = [("/", "ext4"), ("/mnt/lab", "autofs"), ("/mnt/lab", "nfs4")]
    table += [("/mnt/lab/local", "xfs"), ("/ssh", "fuse.sshfs")]
    mounts = [SimpleNamespace(mountpoint=place, fstype=kind) for place, kind in table]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    assert bool(network_share_warnings(Path(folder))) == warns


def test_a_daemon_on_a_network_share_says_so(serve):
    as_share = "from acqd.storage import disk; disk._is_on_network = lambda folder: True"
    daemon = serve(*NO_WORKERS, command=patched(as_share))
    assert "network share" in daemon.client.status()["warnings"][0]
    assert "network share" in daemon.acquire(1)["warnings"][0]
    assert "network share" in daemon.log_path.read_text()
