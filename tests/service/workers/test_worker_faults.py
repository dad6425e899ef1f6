"""A worker's trouble costs delay. Every frame is still decoded and stored exactly once."""

import os
import subprocess
from pathlib import Path

import pytest
import zmq

from acqd.protocol import jobs
from acqd.protocol.endpoints import connect
from tests.daemons import has_ended, running, wait_for
from tests.service.checks import decoded_frames, ended_well, rows

POISON = {**os.environ, "PYTHONPATH": str(Path(__file__).with_name("poison"))}
PATIENT = "service.drain_timeout_s=120"


def all_decoded(daemon, verdict):
    run = ended_well(daemon, verdict)
    daemon.until(lambda status: status["backlog"] == 0)
    assert decoded_frames(run["path"]) == list(range(1, run["frames_acquired"] + 1))
    assert daemon.client.status()["run"]["frames_decoded"] == run["frames_acquired"]


@pytest.mark.cold_start
def test_a_killed_or_frozen_worker_is_replaced(serve):
    daemon = serve(settings=["service.decode_timeout_s=1"])
    daemon.client.start()
    for harm in ("kill", "suspend"):
        (worker,) = daemon.children()
        getattr(worker, harm)()
        wait_for(lambda worker=worker: has_ended(worker))
        daemon.until_run(frames_decoded=daemon.client.status()["run"]["frames_stored"] + 1)
    daemon.client.stop()
    all_decoded(daemon, "stopped")


def test_a_hung_worker_loses_its_frame_to_another(serve, tmp_path):
    env = POISON | {"STALL_UNLESS_EXISTS": str(tmp_path / "stalled")}
    daemon = serve("--workers", 2, settings=["service.decode_timeout_s=2", PATIENT], env=env)
    daemon.client.start(frames=6)
    all_decoded(daemon, "complete")
    assert (tmp_path / "stalled").exists()


def test_previews_stay_live_while_workers_fall_behind(serve, tmp_path):
    (slow := tmp_path / "slow").touch()
    daemon = serve(settings=[PATIENT], env=POISON | {"SLOW_WHILE_EXISTS": str(slow)})
    with daemon.client.subscribe(["preview"]) as previews:
        daemon.client.start()
        shown = [0]
        while shown[-1] < daemon.client.status()["run"]["frames_decoded"] + 5:
            shown.append(previews.receive(60).data["number"])
            assert len(shown) < 30, "no preview is of a recent frame"
        shown.append(previews.receive(60).data["number"])
    assert shown == sorted(shown)
    slow.unlink()
    daemon.client.stop()
    all_decoded(daemon, "stopped")


@pytest.mark.cold_start
def test_workers_yield_the_processor_to_acquisition(serve):
    daemon = serve()
    (worker,) = daemon.children()
    assert worker.nice() > os.nice(0)


def test_a_frame_that_crashes_every_worker_is_set_aside(serve):
    daemon = serve(settings=[PATIENT], env=POISON | {"CRASH_ON_FRAME": "3"})
    daemon.client.start(frames=6)
    run = ended_well(daemon, "complete")
    assert (run["frames_decoded"], run["frames_failed"]) == (5, 1)
    assert decoded_frames(run["path"]) == [1, 2, 4, 5, 6]
    ((number, cause),) = rows(run["path"], "SELECT * FROM failures")
    assert (number, "died" in cause) == (3, True)


@pytest.mark.cold_start
def test_a_run_that_ends_before_the_first_worker_is_ready_waits_for_it(serve):
    daemon = serve(settings=["service.drain_timeout_s=1", "detector.paced=false"], workers=0)
    assert daemon.acquire(1)["frames_decoded"] == 1


@pytest.mark.parametrize(
    ("at_start", "timeout_s", "cause"),
    [("hang", 1, "not ready within 1 s"), ("crash", 60, "code 3")],
)
def test_a_worker_that_never_starts_is_an_error(acqd_cli, tmp_path, at_start, timeout_s, cause):
    command = ("run", "sim-tof", f"--set=service.worker_timeout_s={timeout_s}")
    done = acqd_cli(*command, env=POISON | {"AT_START": at_start}, cwd=tmp_path, fails=True)
    assert cause in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_daemon_whose_worker_never_starts_says_so_and_still_acquires(serve):
    env = POISON | {"AT_START": "hang"}
    daemon = serve(settings=["service.worker_timeout_s=1"], env=env, workers=0)
    assert daemon.acquire(2)["frames_stored"] == 2
    assert "worker did not start" in daemon.until(lambda status: status["warnings"])["warnings"][0]


def test_without_a_worker_frames_wait_in_the_file_for_a_late_one(serve):
    daemon = serve("--workers", 0)
    run = daemon.acquire(4)
    assert (run["verdict"], run["frames_decoded"], run["backlog"]) == ("complete", 0, 4)
    with running("worker", "--control", daemon.endpoint, stderr=subprocess.DEVNULL):
        all_decoded(daemon, "complete")


def test_a_broken_worker_fails_no_frame_while_a_sound_one_is_there(daemon):
    with connect(zmq.DEALER, daemon.client.status()["endpoints"]["workers"], None) as broken:
        broken.send_json({"type": "ready", "name": "broken", "credits": 2})
        daemon.until(lambda status: status["workers"] == 2)
        daemon.client.configure(overrides={"detector.paced": False})
        daemon.client.start(frames=40)
        refused = 0
        while daemon.client.status()["state"] != "idle":
            if broken.poll(10) and (job := jobs.unpack(broken.recv_multipart())[0]).type == "job":
                answer = jobs.Answer(run_id=job.run_id, number=job.number, decode_s=0, error="no")
                broken.send_multipart(jobs.pack(answer))
                refused += 1
    assert refused > 0
    all_decoded(daemon, "complete")


def test_a_slow_worker_gets_only_its_credits_and_its_late_answer_is_ignored(serve):
    daemon = serve(settings=["service.decode_timeout_s=2", PATIENT])
    with zmq.Context() as context, context.socket(zmq.DEALER) as slow:
        slow.rcvtimeo, slow.linger = 60_000, 0
        slow.connect(daemon.client.status()["endpoints"]["workers"])
        for junk in ([b""], [b"{}"], [b'{"type": "answer"}', b"x"], [b"a", b"b", b"c"]):
            slow.send_multipart(junk)
        slow.send_json({"type": "ready", "name": "slow", "credits": 1})
        daemon.until(lambda status: status["workers"] == 2)
        daemon.client.configure(overrides={"detector.paced": False})
        daemon.client.start(frames=40)
        all_decoded(daemon, "complete")
        given = []
        while slow.poll(0):
            given.append(jobs.unpack(slow.recv_multipart())[0])
        (job,) = [message for message in given if message.type == "job"]
        summary = {"decoder": "wrong", "total": 0, "unassigned": 0}
        late = jobs.Answer(run_id=job.run_id, number=job.number, decode_s=9, summary=summary)
        slow.send_multipart(jobs.pack(late, b"wrong"))
        wait_for(lambda: "ignored a late answer" in daemon.log_path.read_text())
    all_decoded(daemon, "complete")
