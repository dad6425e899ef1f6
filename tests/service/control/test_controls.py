"""Setting controls through a real daemon, and what its frames record of them."""

import signal

import numpy as np
import pytest

import acqd
from acqd.client import Client, RefusedError
from acqd.config import find_config
from tests.daemons import SMALL_TOF, serving


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    settings = [*SMALL_TOF, "controls.drift_v.maximum=4500"]
    with serving(tmp_path_factory.mktemp("bench"), "sim-bench", settings, "--workers", 0) as daemon:
        yield daemon


def facts(path):
    with acqd.open_run(path) as run:
        return [entry.facts for entry in run.entries.values()]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"drift_v": 4501}, "outside its limits, 0 to 4500 V"),
        ({"drift_v": -1}, "outside its limits"),
        ({"drift_v": float("nan")}, "not a finite number"),
        ({"drift_v": "3000"}, "valid number"),
        ({"drift_v": True}, "valid number"),
        ({"drift_v": 3000, "drift": 1}, "did you mean 'drift_v'"),
        ({"drift_v": 3000, "pressure_torr": 3}, "can only be read"),
        ({}, "at least 1 item"),
    ],
)
def test_a_bad_value_is_refused_and_nothing_moves(bench, values, message):
    before = bench.client.status()["controls"]
    with pytest.raises(RefusedError, match=message):
        bench.client.set(values)
    assert bench.client.status()["controls"] == before


def test_setting_needs_the_lease(bench):
    bench.client.lease("Ada", 60)
    with Client(bench.endpoint) as other, pytest.raises(RefusedError, match="Ada holds"):
        other.set(drift_v=100)
    bench.client.release()


@pytest.mark.parametrize(
    "change",
    [
        {"set": {"controls.drift_v.maximum": 9000}},
        {"set": {"controls.drift_v.ramp_per_s": 1e9}},
        {"set": {"controls.drift_v.shutdown": None}},
        {"set": {"controls.more": {"driver": "manual", "unit": "V"}}},
        {"config": "sim-bench"},  # its limit is wider than this daemon's
        {"config": find_config("sim-bench")},
    ],
)
def test_configure_cannot_change_a_control(bench, change):
    with pytest.raises(RefusedError, match=r"controls\.\w+\.\w+: a client cannot change"):
        bench.client.configure(**change)
    assert bench.client.status()["controls"]["drift_v"]["maximum"] == 4500


def test_a_setting_outlasts_configure_and_reset(bench):
    bench.client.set(drift_v=np.float32(4000))
    bench.client.configure(set={"method.accumulations": np.int64(1)})
    bench.client.reset()
    assert bench.client.wait_settled()["readings"]["drift_v"] == pytest.approx(4000, abs=1)


def test_a_run_waits_for_the_ramp_and_stores_readings_with_each_frame(bench, acqd):
    acqd("set", "drift_v=3000", "--control", bench.endpoint)
    frames = facts(bench.acquire(3)["path"])
    assert [list(frame) for frame in frames] == [["readings"]] * 3
    for frame in frames:
        expected = {"drift_v": 3000, "pressure_torr": 4, "temperature_k": 300}
        assert frame["readings"] == pytest.approx(expected, rel=0.005)
    shown = acqd("set", "drift_v=3100", "--wait", "--control", bench.endpoint).stdout
    assert "drift_v" in shown
    assert "ramping" not in shown


def test_frames_of_a_ramp_are_marked(bench):
    bench.client.start()
    bench.until_run(frames_stored=1)
    bench.client.set(drift_v=4200)
    acquired = bench.client.wait_settled()["run"]["frames_acquired"]
    bench.until_run(frames_stored=acquired + 4)
    bench.client.stop()
    first, *between, last = facts(bench.client.wait(60)["run"]["path"])
    assert "unsettled" not in first | last
    assert any(frame.get("unsettled") == ["drift_v"] for frame in between)
    assert last["readings"]["drift_v"] == pytest.approx(4200, abs=1)


def test_a_hung_gauge_delays_no_frame_and_no_exit(tmp_path):
    hang = "controls.pressure_torr.faults=[{name='hang', at_s=0.02}]"
    with serving(tmp_path, "sim-bench", [*SMALL_TOF, hang], "--workers", 0) as daemon:
        status = daemon.until(lambda status: status["controls"]["pressure_torr"]["stale"])
        assert "pressure_torr: it does not answer" in status["warnings"]
        run = daemon.acquire(3)
        assert run["verdict"] == "complete"
        assert [frame["stale"] for frame in facts(run["path"])] == [["pressure_torr"]] * 3
        daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait(30) == 0


def test_a_bundled_config_brings_its_simulated_controls_and_takes_them_away(daemon):
    assert daemon.client.configure("sim-bench")["readings"]["drift_v"] == pytest.approx(4200, abs=1)
    with pytest.raises(RefusedError, match="cannot change"):
        daemon.client.configure("sim-bench", set={"controls.drift_v.maximum": 9000})
    assert daemon.client.configure("sim-tof")["readings"] == {}


def test_changing_the_method_by_name_drops_the_old_methods_keys(daemon):
    with pytest.raises(RefusedError, match="unknown key 'sequence'"):
        daemon.client.configure(set={"method.name": "averaging", "method.sequence": "maximal-5"})
    change = {"method.name": "averaging", "method.period_ms": 60}
    assert daemon.client.configure(set=change)["method"] == "averaging"
