"""Series of runs through a real daemon: order, faults, and restarts."""

import random
from itertools import product

import pytest

import acqd
from acqd.client import Client, RefusedError
from acqd.errors import AcqdError
from tests.daemons import SMALL_TOF, serving

ENDLESS = {"name": "endless", "frames": 10**6, "vary": {"drift_v": [4100, 4000]}}


@pytest.fixture(scope="module")
def _bench(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("bench"), "sim-bench", SMALL_TOF, "--workers", 0) as bench:
        yield bench


@pytest.fixture
def bench(_bench):
    yield _bench
    _bench.client.clear()
    _bench.client.abort()
    _bench.client.wait(60)
    _bench.client.reset()


def recorded(daemon, name):
    """Each file's name, header, verdict and first readings."""
    runs = []
    for path in sorted(daemon.data_dir.glob(f"{name}-*.acq")):
        with acqd.open_run(path) as run:
            facts = run.entries[1].facts if run.entries else {}
            runs.append((path.stem, run.header, run.recording.verdict()[0], facts))
    return runs


def test_a_shuffled_series_makes_every_combination_and_outlives_its_client(bench, acqd, tmp_path):
    bench.acquire(1, "grid-007")
    (tmp_path / "plan.toml").write_text(
        'name = "grid"\nframes = 1\nshuffle = true\nseed = 5\nsample.operator = "Ada"\n'
        "[vary]\ndrift_v = [4000, 4200]\nmethod.accumulations = [2, 3]\n[after]\ndrift_v = 4100\n"
    )
    config = bench.client.config()
    acqd("series", "plan.toml", "--control", bench.endpoint)
    bench.client.wait_series()

    expected = list(product([4000, 4200], [2, 3]))
    random.Random(5).shuffle(expected)
    runs = recorded(bench, "grid")[1:]
    assert [name for name, *_ in runs] == [f"grid-{n:03d}" for n in range(8, 12)]
    for position, ((volts, periods), run) in enumerate(zip(expected, runs, strict=True), 1):
        _, header, verdict, facts = run
        assert (verdict, list(facts)) == ("complete", ["readings"])
        assert facts["readings"]["drift_v"] == pytest.approx(volts, abs=1)
        assert header.method["accumulations"] == periods
        assert (header.series.position, header.series.seed) == (position, 5)
        assert (header.sample.operator, header.sample.name) == ("Ada", config["sample"]["name"])
    assert bench.client.config() == config
    assert bench.client.wait_settled()["controls"]["drift_v"]["setpoint"] == 4100
    assert not (bench.data_dir / "queue.json").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": {"drift_v": [3000, 5001]}}, "outside its limits"),
        ({"vary": {"drift_v": [3000, "high"]}}, "not a number"),
        ({"vary": {"drift_v": [10**400]}}, "plan.vary"),
        ({"vary": {"drift_v": []}}, "at least 1"),
        ({"vary": {"drift": [1]}}, "did you mean 'drift_v'"),
        ({"vary": {"pressure_torr": [3]}}, "can only be read"),
        ({"after": {"drift_v": 9000}}, "plan.after"),
        ({"vary": {"method.accumulations": [1, 0]}}, "method.accumulations = 0"),
        ({"vary": {"method.open_us": [100, 1e6]}}, "method.open_us = 1000000"),
        ({"vary": {"detector.period_us": [100, 70], "method.open_us": [100]}}, "period_us = 70, m"),
        ({"vary": {"sample.polarity": ["negative", "neutral"]}}, "polarity = 'neutral'"),
        ({"vary": {"nothing.x": [1]}}, "unknown key 'nothing'"),
        ({"vary": {"controls.drift_v.maximum": [9000]}}, "cannot change"),
        ({"vary": {"gate.state_file": ["elsewhere"]}}, "names a path"),
        ({"vary": {"drift_v": list(range(101))}, "replicates": 100}, "10,100 runs"),
        ({"vary": {f"a.k{n}": [1, 2] for n in range(200)}}, "too many runs"),
        ({"frames": None}, "either frames or duration_s"),
        ({"name": "../out"}, "plain file name"),
    ],
)
def test_a_plan_with_one_bad_run_is_refused_whole(bench, change, message):
    before = bench.client.status()
    with pytest.raises(RefusedError, match=message):
        bench.client.series({"name": "bad", "frames": 1} | change)
    status = bench.client.status()
    assert all(status[key] == before[key] for key in ("queue", "controls", "run"))


def test_a_series_keeps_the_instrument_until_it_is_stopped_and_can_be_cleared(bench, acqd):
    client = bench.client
    client.series(ENDLESS)
    status = bench.until(lambda status: status["state"] == "running")
    assert status["queue"]["waiting"] == 1
    assert client.queue() == {"runs": [{"series": "endless", "values": {"drift_v": 4000}}]}
    for command in (client.start, client.tune, client.reset, lambda: client.set(drift_v=1)):
        with pytest.raises(RefusedError, match="series"):
            command()
    client.lease("Ada", 60)
    with Client(bench.endpoint) as other:
        for command in (other.pause, other.resume, other.clear, lambda: other.series(ENDLESS)):
            with pytest.raises(RefusedError, match="Ada holds"):
                command()
    client.release()
    client.stop()
    with pytest.raises(AcqdError, match="after 0 of 2 runs, the queue was paused"):
        client.wait_series()
    assert client.series({"name": "behind", "frames": 1})["queue"]["waiting"] == 3
    assert client.status()["state"] == "idle"
    shown = acqd("queue", "--control", bench.endpoint).stdout
    assert all(text in shown for text in ("paused: a client stopped", "drift_v=4100", "behind"))
    assert acqd("queue", "--clear", "--control", bench.endpoint).stdout == "empty\n"


def test_abort_halts_a_rising_voltage_and_makes_no_file(bench):
    bench.client.set(drift_v=1500)
    bench.client.wait_settled()
    bench.client.series({"name": "rise", "frames": 1, "vary": {"drift_v": [5000]}})
    bench.until(lambda status: status["readings"]["drift_v"] > 1600)
    bench.client.abort()
    status = bench.client.wait(60)
    assert (status["state"], status["queue"]["paused"]) == ("idle", True)
    assert "halted" in status["controls"]["drift_v"]["problem"]
    assert status["controls"]["drift_v"]["setpoint"] < 5000
    assert recorded(bench, "rise") == []


def test_a_fault_pauses_the_queue_and_its_run_is_made_again(bench):
    faults = [[], [{"name": "unplug", "at_s": 0.1}], []]
    bench.client.series({"name": "faulty", "frames": 2, "vary": {"gate.faults": faults}})
    with pytest.raises(AcqdError, match=r"after 1 of 3 runs.*unplugged"):
        bench.client.wait_series()
    with pytest.raises(RefusedError, match="reset it first"):
        bench.client.resume()
    status = bench.client.reset()
    assert (status["state"], status["queue"]["paused"]) == ("idle", True)
    assert bench.client.config()["gate"]["faults"] == []
    bench.client.resume()
    bench.client.wait(60)
    places = [(run[1].series.position, run[2]) for run in recorded(bench, "faulty")]
    assert places == [(1, "complete"), (2, "fault"), (2, "fault")]


def test_after_a_kill_the_queue_is_there_and_paused_and_nothing_moves(tmp_path):
    plan = {"name": "night", "frames": 3, "vary": {"drift_v": [4300, 4400, 4500]}}
    with serving(tmp_path, "sim-bench", SMALL_TOF, "--workers", 0) as daemon:
        daemon.client.configure(set={"method.accumulations": 2})
        daemon.client.series(plan)
        daemon.until(lambda s: s["state"] == "running" and s["queue"]["series"][0]["done"] == 1)
        daemon.kill()
        daemon.launch()
        status = daemon.client.wait(60)
        assert status["queue"]["reason"].endswith("restarted; its config now differs in method")
        assert (status["queue"]["paused"], status["queue"]["waiting"]) == (True, 2)
        assert (status["run"], status["controls"]["drift_v"]["setpoint"]) == (None, 4200)
        daemon.client.resume()
        daemon.client.wait_series()
        made = [(run[1].series.values["drift_v"], run[2]) for run in recorded(daemon, "night")]
    assert made == [
        (4300, "complete"),
        (4400, "interrupted"),
        (4400, "complete"),
        (4500, "complete"),
    ]


def test_a_damaged_queue_file_is_set_aside(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "queue.json").write_text('[{"plan": ')
    with serving(tmp_path, "sim-tof", SMALL_TOF, "--workers", 0) as daemon:
        assert "damaged" in daemon.client.status()["queue"]["reason"]
    assert (tmp_path / "data" / "queue.json.damaged").read_text() == '[{"plan": '
