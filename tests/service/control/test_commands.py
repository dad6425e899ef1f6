import json
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

import acqd
from acqd.client import Client, RefusedError
from tests.daemons import wait_for
from tests.service.checks import decoded_frames, ended_well, gate_state, rows, unpack


def test_a_run_passes_through_the_states_in_order(daemon):
    with daemon.client.subscribe(["state"]) as events:
        wait_for(lambda: daemon.client.reset() and events.receive(0.05))
        while events.receive(0.05):
            pass
        daemon.acquire(2)
        states = []
        while "idle" not in states:
            states.append(events.receive(60).data["state"])
    assert list(dict.fromkeys(states)) == ["arming", "running", "stopping", "idle"]


def test_stop_finishes_the_frame_and_abort_keeps_its_whole_periods(daemon):
    daemon.client.configure(overrides={"method.accumulations": 8})
    daemon.client.start()
    daemon.until(lambda status: status["state"] == "running")
    assert gate_state(daemon) == "playing"
    daemon.client.stop()
    path = ended_well(daemon, "stopped")["path"]
    assert set(rows(path, "SELECT accumulations, flags FROM frames")) == {(8, 0)}

    daemon.client.configure(overrides={"method.accumulations": 10_000, "detector.paced": False})
    daemon.client.start()
    daemon.until(lambda status: status["state"] == "running" and status["acquired_s"] > 1)
    daemon.client.abort()
    path = ended_well(daemon, "aborted")["path"]
    ((accumulations, flags),) = rows(path, "SELECT accumulations, flags FROM frames")
    assert (0 < accumulations < 10_000, flags) == (True, 8)


def test_an_ill_timed_command_changes_nothing(daemon):
    daemon.client.start("first")
    for command in (daemon.client.start, daemon.client.configure, daemon.client.reset):
        with pytest.raises(RefusedError, match="while the state is"):
            command()
    assert daemon.until_run(frames_stored=2)["name"] == "first"


def test_a_repeated_start_never_starts_two_runs(daemon):
    first = daemon.acquire(1, "once")
    with pytest.raises(RefusedError, match="already exists"):
        daemon.client.start("once", 1)
    assert daemon.client.status()["run"] == first
    run_id = daemon.client.start(frames=1, token="t")["run"]["id"]
    assert daemon.client.start(frames=1, token="t")["run"]["id"] == run_id
    daemon.client.wait()
    assert daemon.client.start(frames=1, token="t")["state"] == "idle"


@pytest.mark.parametrize(
    "name",
    [
        "../out",
        "/tmp/out",
        "a/b",
        "a\\b",
        ".",
        "..",
        "",
        ".hidden",
        "a\0",
        "a\n",
        "NUL",
        "x" * 300,
        "nul .1",
        "com¹",
        "\u0301a",
        "a\u202e",
    ],
)
def test_a_run_name_cannot_leave_the_data_directory(daemon, name):
    with pytest.raises(RefusedError, match="name: must be a plain file name"):
        daemon.client.start(name, 1)


@pytest.mark.parametrize("name", ["नमूना", "ตัวอย่าง", "cafe\u0301", "ک\u200cش", "console"])
def test_a_run_name_may_be_in_any_script(daemon, name):
    assert daemon.client.start(name, 1)["run"]["name"] == name
    assert (daemon.data_dir / f"{name}.acq").exists()


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"gate.state_file": "elsewhere"}, "gate.state_file: names a path"),
        ({"gate.driver": "os:system"}, "gate.driver"),
        ({"method.name": "os.system"}, "method.name"),
        ({"method.sequence": "1" + "0" * 70_000}, "the limit is 65535"),
        ({"method.scans_per_element": 10**6}, "16777216"),
        ({"detector.bin_ns": 1e-6}, "bins a scan"),
        ({"method.open_us": 130}, "nearest that works is 100"),
        ({"gate.max_ticks": 1000}, "plays 2 to 1000"),
        ({"service.min_free_mb": 0}, "unknown key 'service'"),
    ],
)
def test_a_refused_config_leaves_the_old_one_working(daemon, overrides, named):
    before = daemon.client.call("config")
    with pytest.raises(RefusedError, match=named):
        daemon.client.configure(overrides=overrides)
    assert daemon.client.call("config") == before
    assert daemon.acquire(1)["frames_decoded"] == 1


def test_configure_reads_no_file_on_the_daemon(daemon, tmp_path):
    (tmp_path / "own.toml").write_text("")
    with pytest.raises(RefusedError, match="none has that name"):
        daemon.client.call("configure", config=str(tmp_path / "own.toml"))


def test_a_lease_leaves_others_only_reading_and_abort(daemon):
    daemon.client.lease("ada", 60)
    with Client(daemon.endpoint) as other:
        daemon.client.start()
        for command in (other.start, other.stop, other.configure, other.reset, other.release):
            with pytest.raises(RefusedError, match="ada holds the lease"):
                command()
        assert other.status()["lease"]["owner"] == "ada"
        other.abort()
        ended_well(daemon, "aborted")
        daemon.client.lease("ada", 0.2)
        daemon.until(lambda status: status["lease"] is None)
        assert other.start(frames=1)["run"]


def test_the_commands_drive_a_daemon_from_the_shell(daemon, acqd_cli, tmp_path):
    control = ("--control", daemon.endpoint)
    acqd_cli("init", "sim-faraday-averaging", cwd=tmp_path)
    config = tmp_path / "sim-faraday-averaging.toml"
    acqd_cli("configure", config, "--set=detector.paced=false", *control)
    shown = acqd_cli("start", "--frames=2", "--operator=Ada", "--wait", *control).stdout
    assert "2 acquired, 2 stored, 2 decoded, 0 lost" in shown
    status = json.loads(acqd_cli("status", "--json", *control).stdout)
    with acqd.open_run(status["run"]["path"]) as run:
        assert (run.header.method["name"], run.header.sample.operator) == ("averaging", "Ada")
    acqd_cli("start", "--name=long", *control)
    assert "cannot start" in acqd_cli("start", *control, fails=True).stderr
    assert "stopped" in acqd_cli("stop", "--wait", *control).stdout
    assert "idle" in acqd_cli("abort", *control).stdout


def test_events_announce_what_is_in_the_file(daemon):
    with daemon.client.subscribe(["result", "preview"]) as events:
        daemon.client.start()
        seen = {}
        while len(seen) < 2:
            event = events.receive(60)
            seen[event.topic] = event
        path = daemon.client.status()["run"]["path"]
        assert seen["result"].data["number"] in decoded_frames(path)
    raw, decoded = map(unpack, seen["preview"].blobs)
    assert raw.sum() == seen["preview"].data["raw_total"]
    assert decoded.sum() == pytest.approx(seen["preview"].data["total"])


def test_a_slow_subscriber_sees_its_gap_and_slows_nobody(serve):
    daemon = serve("--workers", 0)  # or the next tests would wait for 2,000 frames to be decoded
    tiny = {"method.scans_per_element": 2, "method.sequence": "maximal-3", "detector.paced": False}
    daemon.client.configure(overrides=tiny)
    with daemon.client.subscribe(["frame"]) as slow:
        daemon.client.start()
        first = slow.receive(60)
        daemon.until_run(frames_stored=first.data["number"] + 2000)  # more than all buffers hold
        received, missed = 0, 0
        while not missed:
            event = slow.receive(60)
            received, missed = received + 1, event.missed
    assert event.data["number"] - first.data["number"] == received + missed
    daemon.client.abort()
    assert ended_well(daemon, "aborted")["frames_lost"] == 0


def test_metrics_count_frames_and_time_each_stage(daemon):
    def scrape():
        address = daemon.client.status()["endpoints"]["metrics"]
        with build_opener(ProxyHandler({})).open(address) as page:
            families = text_string_to_metric_families(page.read().decode())
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    daemon.until(lambda status: status["backlog"] == 0)
    before = scrape()
    daemon.acquire(3)
    after = scrape()
    counted = [("acqd_frames_total", stage) for stage in ("acquired", "stored", "decoded")]
    timed = [("acqd_stage_seconds_count", stage) for stage in ("encode", "decode", "delay")]
    assert {after[key] - before.get(key, 0) for key in counted + timed} == {3}
    assert after["acqd_frames_lost_total", "disk_too_slow"] == after["acqd_backlog_frames",] == 0
    assert after["acqd_disk_free_bytes",] > 0
