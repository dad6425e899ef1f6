"""A daemon that was paused says so, and blames no device."""

import time

import psutil

from tests.daemons import serving
from tests.service.checks import ended_well, rows

LIMITS = ["service.clock_timeout_s=1", "service.driver_timeout_s=1"]


def pause(daemon, seconds):
    daemon.client.start()
    daemon.until_run(frames_stored=1)
    process = psutil.Process(daemon.process.pid)
    process.suspend()
    time.sleep(seconds)
    process.resume()


def test_a_pause_that_the_detector_buffers_costs_nothing(serve):
    daemon = serve("--workers", 0, settings=[*LIMITS, "detector.buffer_s=30"])
    pause(daemon, 2)
    daemon.until_run(frames_stored=25)
    daemon.client.stop()
    run = ended_well(daemon, "stopped")
    noted = [warning for warning in run["warnings"] if "the daemon was paused for" in warning]
    assert (run["frames_flagged"], bool(noted)) == (0, True)
    assert (noted[0],) in rows(run["path"], "SELECT message FROM events")


def test_an_overrun_after_a_pause_is_put_down_to_the_pause(tmp_path):
    settings = [*LIMITS, "detector.buffer_s=1", "method.accumulations=1"]
    with serving(tmp_path, "sim-faraday-hadamard", settings, "--workers", 0) as daemon:
        pause(daemon, 2)
        words = daemon.client.wait(60)["reason"].split()
    assert " ".join(words[:5]) == "the daemon was paused for"
    assert float(words[5]) > 1.5
