import random
import signal
import subprocess

import pytest

import acqd
from acqd.client import Client, NoAnswerError, RefusedError
from tests.daemons import PATIENCE_S, SMALL_TOF, end, has_ended, running, wait_for
from tests.service.checks import decoded_frames, gate_state, rows, whole_frames


def test_fifty_kills_lose_no_frame_that_was_reported_as_stored(serve):
    # Unpaced, the daemon is nearly always in the middle of a commit.
    daemon = serve("--workers", 0, settings=["detector.paced=false"])
    daemon.kill()
    with running("worker", "--control", daemon.endpoint, stderr=subprocess.DEVNULL):
        runs = daemon.killed_runs(50, random.Random(0))
        reported = {run["path"]: run["frames_stored"] for run in runs}
        daemon.launch()
        assert len(reported) == 50
        for path, frames in reported.items():
            stored = whole_frames(path)
            assert stored[:frames] == list(range(1, frames + 1))
            wait_for(lambda path=path: rows(path, "SELECT verdict FROM run") == [("interrupted",)])
        daemon.until(lambda status: status["backlog"] == 0)
        for path in reported:
            wait_for(lambda path=path: decoded_frames(path) == whole_frames(path))


@pytest.mark.cold_start
def test_after_a_kill_no_worker_is_left_and_close_gate_closes_it(serve, acqd_cli, tmp_path):
    daemon = serve()
    daemon.client.start()
    path = daemon.until_run(frames_decoded=1)["path"]
    (worker,) = daemon.children()
    daemon.kill()
    wait_for(lambda: has_ended(worker))
    with acqd.open_run(path) as run:
        assert run.verdict == "interrupted"
    assert gate_state(daemon) == "playing"
    acqd_cli("close-gate", "sim-tof", f"--set=gate.state_file={tmp_path / 'gate'}")
    assert gate_state(daemon) == "closed"


def test_a_client_outlives_a_restart_in_mid_request(serve):
    daemon = serve("--workers", 0)
    daemon.client.start(token="t")
    with Client(daemon.endpoint, timeout_s=0.3) as client:
        daemon.process.send_signal(signal.SIGSTOP)
        with pytest.raises(NoAnswerError):
            client.start("lost")
        daemon.kill()
        daemon.launch()
        client.timeout_s = 60
        assert client.status()["run"] is None  # the request did not follow it
        with pytest.raises(RefusedError, match="same token"):
            client.start(token="t")


@pytest.mark.cold_start
def test_a_dead_log_pipe_and_a_closed_terminal_still_end_runs_well(serve):
    daemon = serve("--workers", 0)
    end(daemon.process)
    with subprocess.Popen(daemon.command, stderr=subprocess.PIPE) as daemon.process:
        try:
            daemon.process.stderr.close()
            daemon.client.timeout_s = PATIENCE_S  # the first request also waits for the start-up
            assert daemon.acquire(1)["verdict"] == "complete"
            daemon.client.start()
            path = daemon.until_run(frames_stored=1)["path"]
        finally:
            daemon.process.send_signal(signal.SIGHUP)
    assert (daemon.process.returncode, gate_state(daemon)) == (0, "closed")
    assert rows(path, "SELECT verdict FROM run") == [("stopped",)]


@pytest.mark.parametrize("shared", ["ipc", "tcp", "device"])
def test_a_second_daemon_is_refused(serve, acqd_cli, tmp_path, shared):
    device = f"gate.resource=test-{tmp_path.parent.name}-{tmp_path.name}"
    daemon = serve("--workers", 0, "--events", "tcp://127.0.0.1:*", settings=[device])
    endpoints = daemon.client.status()["endpoints"]
    control = {"ipc": endpoints["control"], "tcp": endpoints["events"], "device": "ipc://other"}
    settings = [f"--set={setting}" for setting in (*SMALL_TOF, device)]
    done = acqd_cli(
        "serve", "sim-tof", "--control", control[shared], *settings, cwd=tmp_path, fails=True
    )
    assert ("another acqd is using" if shared == "device" else "is in use") in done.stderr
    assert daemon.acquire(1)["verdict"] == "complete"
