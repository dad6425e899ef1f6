import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import psutil
import pytest

import acqd
from acqd.client import RefusedError
from tests.daemons import end, running, wait_for
from tests.service.checks import decoded_frames, ended_well, gate_state, rows, whole_frames
from tests.service.disks import on_own_disk, seen_by

NO_WORKERS = ("--workers", 0)


def test_a_run_stops_before_the_disk_is_full(serve, tmp_path):
    settings = ["service.min_free_mb=5", "detector.source_scale=1", "detector.paced=false"]
    daemon = serve(
        *NO_WORKERS, settings=settings, command=on_own_disk(tmp_path / "data", "size=8m")
    )
    daemon.client.start("big")
    status = daemon.client.wait(120)
    assert (status["state"], "nearly full" in status["reason"]) == ("fault", True)
    path = shutil.copy(seen_by(daemon, status["run"]["path"]), tmp_path)
    assert len(whole_frames(path)) == status["run"]["frames_acquired"] > 0
    assert rows(path, "SELECT verdict FROM run") == [("fault",)]
    assert gate_state(daemon) == "closed"


def test_a_read_only_data_directory_is_refused(tmp_path):
    command = on_own_disk(tmp_path / "data", "ro")
    command += ["serve", "sim-tof", "--data-dir=data", "--control=ipc://control"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "read-only" in done.stderr) == (1, True)


def test_a_start_without_room_is_refused(serve):
    daemon = serve(*NO_WORKERS, settings=["service.min_free_mb=1e12"])
    with pytest.raises(RefusedError, match="nearly full"):
        daemon.client.start()
    assert daemon.client.status()["state"] == "idle"
    assert list(daemon.data_dir.iterdir()) == []


def test_a_disk_that_stops_taking_writes_costs_only_counted_frames(serve):
    daemon = serve(*NO_WORKERS)
    daemon.client.start()
    daemon.until_run(frames_stored=2)
    process = psutil.Process(daemon.process.pid)
    limits = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (65536, limits[1]))
    status = daemon.client.wait(120)
    run = status["run"]
    assert (status["state"], run["verdict"], gate_state(daemon)) == ("fault", "fault", "closed")
    assert list(run["losses"]) == ["write_failed"]
    assert run["frames_acquired"] == run["frames_stored"] + run["frames_lost"]
    assert len(whole_frames(run["path"])) == run["frames_stored"]

    assert "is not finished" in daemon.client.reset()["warnings"][0]  # and is not forgotten
    process.rlimit(psutil.RLIMIT_FSIZE, limits)
    assert daemon.client.reset()["warnings"] == []
    ended_well(daemon, "fault")  # now also in the file, with each loss
    daemon.client.start(frames=2)
    ended_well(daemon, "complete")


@pytest.mark.parametrize("mishap", ["deleted", "moved", "folder deleted"])
def test_a_run_file_that_is_taken_away_is_rescued(daemon, tmp_path, mishap):
    daemon.client.start(mishap.replace(" ", "-"))  # runs of one second would share a default name
    run = daemon.until_run(frames_stored=2)
    path = Path(run["path"])
    if mishap == "folder deleted":
        shutil.rmtree(daemon.data_dir)
    else:
        path.unlink() if mishap == "deleted" else path.rename(tmp_path / "moved.acq")
    run = daemon.client.wait(120)["run"]
    (rescued,) = daemon.data_dir.glob(f"{path.stem}-rescued-*")
    assert (run["verdict"], rescued.name in run["reason"]) == ("fault", True)
    with acqd.open_run(rescued) as kept:
        assert (kept.verdict, len(kept.frame_numbers)) == ("fault", run["frames_acquired"])
    assert not list(daemon.data_dir.glob(f"{path.name}*"))
    if mishap == "moved":
        assert len(whole_frames(tmp_path / "moved.acq")) == run["frames_stored"]


def test_a_damaged_file_in_the_data_directory_stops_nothing(serve):
    daemon = serve(*NO_WORKERS)
    path = daemon.acquire(2)["path"]
    end(daemon.process)
    (daemon.data_dir / "foreign.acq").write_text("not a database")
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE frames SET raw = 'text' WHERE number = 1")
    daemon.launch()
    with running("worker", "--control", daemon.endpoint, stderr=subprocess.DEVNULL):
        wait_for(lambda: decoded_frames(path) == [2])
    assert rows(path, "SELECT number FROM failures") == [(1,)]


@pytest.mark.cold_start
def test_a_stalled_disk_does_not_keep_the_daemon_from_exiting(serve):
    daemon = serve(*NO_WORKERS)
    path = daemon.client.start()["run"]["path"]
    with closing(sqlite3.connect(path, isolation_level=None, timeout=60)) as db:
        db.execute("BEGIN IMMEDIATE")  # the daemon's commit now waits for a minute
        daemon.until(lambda s: s["run"]["frames_acquired"] > s["run"]["frames_stored"] + 1)
        daemon.process.terminate()
        assert daemon.process.wait(45) == 1
    assert "did not answer in time" in daemon.log_path.read_text()
    assert gate_state(daemon) == "closed"


@pytest.mark.parametrize(("queue_mb", "loses"), [(128, False), (0.01, True)])
def test_a_slow_disk_loses_nothing_until_the_queue_is_full(serve, queue_mb, loses):
    daemon = serve(*NO_WORKERS, settings=[f"service.queue_mb={queue_mb}"])
    path = daemon.client.start()["run"]["path"]
    with closing(sqlite3.connect(path, isolation_level=None, timeout=60)) as db:
        db.execute("BEGIN IMMEDIATE")  # every commit of the daemon now waits
        stored = daemon.client.status()["run"]["frames_stored"]
        assert daemon.until_run(frames_acquired=stored + 10)["frames_stored"] <= stored + 1
    daemon.until_run(frames_stored=stored + 5)
    daemon.client.stop()
    assert list(ended_well(daemon, "stopped")["losses"]) == ["disk_too_slow"] * loses
