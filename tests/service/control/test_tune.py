"""Tuning, and runs that go by time or wait for an external start."""

import time

import numpy as np
import pytest

import acqd
from acqd.client import RefusedError
from acqd.storage.acq import codec
from tests.daemons import PATIENCE_S, SMALL_TOF, serving

ONE_ION = "detector.species=[{name='a', mz=530.78, charge=2, ccs_a2=343, ions_per_s=5e6}]"


@pytest.fixture(scope="module")
def _bench(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("bench"), "sim-bench", [*SMALL_TOF, ONE_ION]) as daemon:
        yield daemon, daemon.client.config()


@pytest.fixture
def bench(_bench):
    daemon, config = _bench
    yield daemon
    daemon.client.abort()
    daemon.client.wait(60)
    daemon.client.configure(config)


def preview_where(events, condition):
    while not condition((event := events.receive(PATIENCE_S)).data):
        pass
    return event


def arrival_ms(preview):
    per_scan = codec.decode(preview.blobs[1]).sum(axis=1)
    near = np.arange(-8, 9) + per_scan.argmax()
    return np.average(near, weights=per_scan[near]) / 10 - 0.05


def test_previews_follow_the_drift_voltage_and_no_file_is_kept(bench):
    files = sorted(bench.data_dir.iterdir())
    with bench.client.subscribe(["preview"]) as events:
        status = bench.client.tune()
        assert (status["state"], bench.client.tune()["tune"]["id"]) == (
            "tuning",
            status["tune"]["id"],
        )
        header = bench.client.header()
        assert header["run_id"] == status["tune"]["id"]
        true_ms = header["devices"]["detector"]["known_ions"][0]["drift_ms"]
        assert arrival_ms(events.receive(PATIENCE_S)) == pytest.approx(true_ms, rel=0.005)

        bench.client.set(drift_v=2800)
        settled_in = bench.client.wait_settled()["tune"]["frames_acquired"] + 1
        preview = preview_where(events, lambda data: data["number"] >= settled_in + 2)
    assert arrival_ms(preview) == pytest.approx((true_ms - 1.2) * 4200 / 2800 + 1.2, rel=0.005)
    assert preview.data["facts"]["readings"]["drift_v"] == pytest.approx(2800, abs=1)
    bench.client.stop()
    status = bench.client.wait(60)
    assert (status["state"], status["tune"], status["backlog"]) == ("idle", None, 0)
    assert sorted(bench.data_dir.iterdir()) == files


def test_a_tune_goes_on_through_a_change_of_method_and_through_refusals(bench):
    bench.acquire(1, "taken")
    with bench.client.subscribe(["preview"]) as events:
        first_id = bench.client.tune()["tune"]["id"]
        status = bench.client.configure(set={"method.scans_per_element": 50})
        assert status["state"] == "tuning"
        assert status["tune"]["id"] != first_id
        preview = preview_where(events, lambda data: data["run_id"] == status["tune"]["id"])
    assert codec.decode(preview.blobs[0]).shape[0] == 31 * 50
    with pytest.raises(RefusedError, match="ticks"):
        bench.client.configure(set={"gate.max_ticks": 10})
    with pytest.raises(RefusedError, match="exists"):
        bench.client.start("taken")
    assert bench.client.status()["state"] == "tuning"


def test_start_goes_from_tuning_straight_into_a_run(bench):
    bench.client.tune()
    bench.until(lambda status: status["tune"]["frames_acquired"])
    run = bench.acquire(2)
    assert (run["verdict"], run["frames_stored"], run["frames_decoded"]) == ("complete", 2, 2)
    assert bench.client.status()["state"] == "idle"


def test_a_fault_ends_a_tune(bench):
    bench.client.configure(set={"gate.faults": [{"name": "unplug", "at_s": 0.2}]})
    bench.client.tune()
    status = bench.until(lambda status: status["state"] == "fault")
    assert "unplugged" in status["reason"]
    assert status["tune"] is None


def test_stopping_a_tune_does_not_report_the_fault_of_an_earlier_run(bench, acqd_cli):
    bench.client.configure(set={"gate.faults": [{"name": "unplug", "at_s": 0.2}]})
    bench.client.start()
    bench.until(lambda status: status["state"] == "fault")
    bench.client.reset()
    bench.client.configure(set={"gate.faults": []})
    assert bench.client.tune()["run"]["verdict"] == "fault"
    assert "idle" in acqd_cli("stop", "--wait", "--control", bench.endpoint).stdout


def test_a_run_by_time_ends_with_the_frame_that_reaches_it(bench):
    with pytest.raises(RefusedError, match="not both"):
        bench.client.start(frames=2, duration_s=1)
    bench.client.start(duration_s=0.7)
    status = bench.client.wait(PATIENCE_S)["run"]
    assert (status["verdict"], status["duration_requested_s"]) == ("complete", 0.7)
    with acqd.open_run(status["path"]) as run:
        last = run.entries[status["frames_stored"]]
    assert last.start_s < 0.7 <= last.start_s + last.duration_s


def test_a_run_waits_for_its_external_start_and_counts_time_from_it(bench):
    bench.client.configure(set={"gate.start_after_s": 1.0})
    began = time.monotonic()
    bench.client.start(frames=1, external_start=True)
    status = bench.client.wait(PATIENCE_S)["run"]
    assert time.monotonic() - began > 1.0
    with acqd.open_run(status["path"]) as run:
        assert run.entries[1].start_s < 0.5


def test_stop_ends_the_wait_for_a_start_that_never_comes(bench):
    bench.client.configure(set={"gate.start_after_s": 1e6})
    bench.client.start(external_start=True)
    status = bench.until(lambda status: status["reason"] == "waiting for the external start")
    assert status["state"] == "arming"
    bench.client.stop()
    run = bench.client.wait(60)["run"]
    assert (run["verdict"], run["frames_acquired"]) == ("stopped", 0)
