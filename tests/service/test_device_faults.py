"""Each named fault of the simulator, in a real daemon."""

import numpy as np
import pytest

import acqd
from acqd.client import RefusedError
from acqd.frame import Flag
from tests.service.checks import ended_well, rows

FARADAY = {"detector.paced": False, "method.accumulations": 20}


def start_with(daemon, role, fault, frames=None, **overrides):
    daemon.client.configure(overrides={f"{role}.faults": [fault], **overrides})
    daemon.client.start(frames=frames)


def recovers_by_reset(daemon):
    with pytest.raises(RefusedError, match="reset it first"):
        daemon.client.start()
    assert daemon.client.reset()["state"] == "idle"
    daemon.client.start(frames=1)  # which ends before the fault strikes again
    assert ended_well(daemon, "complete")["frames_decoded"] == 1


@pytest.mark.parametrize(
    ("role", "name", "cause"),
    [
        ("detector", "triggers-stop", "no extraction pulse for 1 s"),
        ("detector", "hang", "reading the detector did not return"),
        ("gate", "unplug", "unplugged"),
        ("gate", "underflow", "ran out of samples"),
        ("gate", "hang", "polling the gate did not return"),
    ],
)
def test_a_failing_device_ends_the_run_and_reset_recovers(daemon, role, name, cause):
    start_with(daemon, role, {"name": name, "at_s": 1.0}, **{"detector.paced": False})
    run = ended_well(daemon, "fault")
    assert cause in run["reason"]
    assert run["frames_stored"] >= 6  # 1 s of 124 ms frames, less the priming period
    assert daemon.client.status()["state"] == "fault"
    recovers_by_reset(daemon)


@pytest.mark.parametrize(("role", "name"), [("gate", "unplug"), ("detector", "hang")])
def test_a_fault_in_the_last_frame_keeps_its_whole_periods(daemon, role, name):
    long_frame = {"method.accumulations": 20, "detector.paced": False}
    start_with(daemon, role, {"name": name, "at_s": 0.7}, 1, **long_frame)
    path = ended_well(daemon, "fault")["path"]
    assert rows(path, "SELECT accumulations, flags FROM frames") == [(4, Flag.PARTIAL)]


def test_an_adc_overrun_ends_the_run(daemon):
    state_file = daemon.client.call("config")["gate"]["state_file"]
    faults = {"detector.faults": [{"name": "overrun", "at_s": 2}], "gate.state_file": state_file}
    daemon.client.configure("sim-faraday-averaging", FARADAY | faults)
    daemon.client.start()
    assert ended_well(daemon, "fault")["frames_stored"] >= 3
    recovers_by_reset(daemon)


def test_status_and_abort_are_answered_while_a_driver_call_hangs(daemon):
    start_with(daemon, "detector", {"name": "hang", "at_s": 0.3})
    daemon.until_run(frames_decoded=1)
    # Both answers come before the daemon gives the call up, so neither waited for it.
    assert daemon.client.status()["state"] == "running"
    assert daemon.client.abort()["state"] == "stopping"
    assert daemon.client.wait(60)["run"]["verdict"] in ("fault", "aborted")
    ended_well(daemon, daemon.client.status()["run"]["verdict"])


def apex_scan(run, number):
    return run.trace(432.89, 4, of=run.decoded(number).intensities).argmax()


@pytest.mark.parametrize(
    "fault",
    [
        {"name": "missed-pulse", "at_s": 0.55},
        {"name": "doubled-pulse", "at_s": 0.55},
        {"name": "skipped-extraction", "at_s": 0.55},
        {"name": "triggers-stop", "at_s": 0.55, "for_s": 0.05},
        {"name": "clock-drift", "ppm": 50},
        {"name": "clock-drift", "ppm": -50},
    ],
    ids=lambda fault: f"{fault['name']}{fault.get('ppm', '')}",
)
def test_lost_sync_is_flagged_and_regained(daemon, fault):
    strong = {"detector.paced": False, "detector.source_scale": 0.2}
    start_with(daemon, "detector", fault, 24, **strong)
    account = ended_well(daemon, "complete")
    kinds = [kind for (kind,) in rows(account["path"], "SELECT kind FROM events")]
    assert kinds[:3] == ["armed", "lost_sync", "sync_regained"]
    with acqd.open_run(account["path"]) as run:
        flagged = [n for n, entry in run.entries.items() if Flag.LOST_SYNC in entry.flags]
        assert 0 < len(flagged) == account["frames_flagged"] <= 6
        assert list(run.left_out()) == flagged
        ion = run.header.devices["detector"].known_ions[0]
        sound = [apex_scan(run, n) for n in run.frame_numbers if n not in flagged]
        assert np.abs(run.axes.drift_ms(sound) - ion.drift_ms).max() < 0.25
        for number in flagged:
            assert "out of step" in " ".join(run.decoded(number).warnings)


def test_a_tdc_overflow_flags_its_frame_and_the_run_goes_on(daemon):
    start_with(daemon, "detector", {"name": "overflow", "at_s": 0.43}, 5)
    path = ended_well(daemon, "complete")["path"]
    assert rows(path, "SELECT number, flags FROM frames WHERE flags") == [(3, Flag.OVERFLOW)]
