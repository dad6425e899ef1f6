"""Waiting for a run reports that run, and how it really ended."""

import json
import signal
import subprocess
from contextlib import contextmanager

import psutil

from acqd.client import Client
from tests.daemons import running, wait_for


@contextmanager
def waiting(daemon, name, *options):
    """`acqd start --wait`, once it has begun to wait."""
    command = ("start", "--wait", "--json", "--timeout=60", "--name", name, *options)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job inherits an order to ignore Ctrl-C.
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with running(*command, "--control", daemon.endpoint, **pipes) as process:
        daemon.until(lambda status: status["run"] and status["run"]["name"] == name)
        daemon.until_run(frames_stored=8)
        yield process


def test_an_aborted_run_is_a_failure_even_if_another_follows_at_once(daemon):
    with waiting(daemon, "mine") as process:
        process.send_signal(signal.SIGSTOP)
        wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        daemon.client.abort()
        daemon.client.wait(60)
        daemon.client.start("theirs")
        process.send_signal(signal.SIGCONT)
        printed, complaint = process.communicate(timeout=60)
    run = json.loads(printed)["run"]
    assert (run["name"], run["verdict"], process.returncode) == ("mine", "aborted", 1)
    assert "the run was aborted" in complaint


def test_a_client_waits_for_its_own_run(daemon):
    with Client(daemon.endpoint, 60) as other:
        daemon.client.start("first", frames=1)
        other.wait(60)
        other.start("second")
        assert daemon.client.wait(60)["run"]["name"] == "first"
        assert daemon.client.status("no such run")["run"] is None
        other.stop()
        assert daemon.client.wait(60)["run"]["name"] == "second"


def test_ctrl_c_says_that_the_run_goes_on(daemon):
    with waiting(daemon, "goes-on") as process:
        process.send_signal(signal.SIGINT)
        complaint = process.communicate(timeout=60)[1]
    assert (process.returncode, "goes-on is still going on" in complaint) == (130, True)
    assert daemon.client.status()["state"] == "running"


def test_a_restart_of_the_daemon_is_a_failure(serve, acqd, monkeypatch):
    daemon, wait = serve("--workers", 0), Client.wait

    # Between two requests, because one that the kill cut off would end in "no answer" instead.
    def wait_after_a_restart(client, **options):
        daemon.until_run(frames_stored=8)
        daemon.kill()
        daemon.launch()
        return wait(client, **options)

    monkeypatch.setattr(Client, "wait", wait_after_a_restart)
    done = acqd("start", "--wait", "--timeout=60", "--control", daemon.endpoint, fails=True)
    assert "restarted during the run" in done.stderr
    assert done.returncode == 1
