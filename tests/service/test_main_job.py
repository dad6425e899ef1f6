"""Gate, TDC, run file, ZeroMQ and worker, at full size and in processes of their own."""

import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq

import acqd
from acqd.cli import app
from tests.daemons import PATIENCE_S, SMALL_TOF, running, serving, wait_for
from tests.service.checks import decoded_frames, rows, unpack, whole_frames

SMALL = [f"--set={setting}" for setting in SMALL_TOF]


def true_drift_ms(mz, charge, ccs_a2):
    """Mason-Schamp, for 2.1 m of N2 at 4 Torr, 300 K and 2 kV/m."""
    kt, dalton = 1.380649e-23 * 300, 1.66053907e-27
    reduced_mass = dalton / (1 / (mz * charge) + 1 / 28.0134)
    density = 4 * 133.322 / kt
    speed_factor = np.sqrt(2 * np.pi / (reduced_mass * kt))
    mobility = 3 * charge * 1.602176634e-19 / (16 * density) * speed_factor / (ccs_a2 * 1e-20)
    return 2.1 / (mobility * 2000) * 1e3


@pytest.mark.cold_start
def test_a_bare_req_socket_gets_all_six_peptides(tmp_path):
    with serving(tmp_path) as daemon, zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.rcvtimeo, socket.linger = PATIENCE_S * 1000, 0
        socket.connect(daemon.endpoint)

        def call(method, **params):
            socket.send_json({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})
            return socket.recv_json()["result"]

        species = call("config")["detector"]["species"]
        call("start", name="peptides", frames=8)
        wait_for(lambda: call("status")["state"] == "idle")
        run = call("status")["run"]
    counts = [run[f"frames_{stage}"] for stage in ("acquired", "stored", "decoded", "lost")]
    assert counts == [8, 8, 8, 0]
    assert [path.name for path in daemon.data_dir.iterdir()] == ["peptides.acq"]
    decoded = sum(unpack(blob) for (blob,) in rows(run["path"], "SELECT decoded FROM results"))
    assert decoded.shape == (1270, 62_500)
    assert len(species) == 6
    for ion in species:
        true_bin = 50e3 * np.sqrt(ion["mz"] / 500) / 1.6 - 0.5  # m/z 500 flies for 50 µs
        true_scan = (true_drift_ms(ion["mz"], ion["charge"], ion["ccs_a2"]) + 0.05) / 0.1
        near = np.arange(-2, 3) + round(true_bin)
        patch = decoded[:, near].toarray()
        assert abs(patch.sum(axis=1).argmax() - true_scan) <= 1, ion["name"]
        assert abs(near[patch.sum(axis=0).argmax()] - true_bin) <= 1, ion["name"]


@pytest.mark.cold_start
def test_demo_finds_what_the_simulator_put_in(acqd_cli, tmp_path):
    lines = acqd_cli("demo", cwd=tmp_path).stdout.splitlines()
    figures = [line.split("+")[1].split() for line in lines if "+ " in line]
    assert len(figures) == 6
    for mz, found_mz, drift_ms, found_drift_ms, *_ in figures:
        assert float(found_mz) == pytest.approx(float(mz), abs=0.03)
        assert float(found_drift_ms) == pytest.approx(float(drift_ms), abs=0.1)
    assert not any("not put in" in line for line in lines)
    (picture,) = tmp_path.glob("*.png")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_run_sums_accumulations_and_replaces_a_file_only_when_asked(acqd_cli, tmp_path):
    path = tmp_path / "run.acq"
    command = ["run", "sim-tof", "--frames", 2, "-o", path, *SMALL, "--workers", 0]
    acqd_cli(*command)
    before, ((single,), _) = path.read_bytes(), rows(path, "SELECT total FROM frames")
    assert "--force" in acqd_cli(*command, fails=True).stderr
    acqd_cli(*command, "--force", "--set=method.open_us=33", fails=True)
    acqd_cli(*command, "--force", "--set=service.min_free_mb=1e12", fails=True)
    assert path.read_bytes() == before
    done = acqd_cli(*command, "--force", "--json", "--set=method.accumulations=4")
    assert json.loads(done.stdout)["frames_stored"] == 2
    for accumulations, total in rows(path, "SELECT accumulations, total FROM frames"):
        assert (accumulations, total) == (4, pytest.approx(4 * single, rel=0.15))


def test_ctrl_c_stops_a_run_and_keeps_it(tmp_path):
    path = tmp_path / "run.acq"
    with running("run", "sim-tof", "-o", path, *SMALL, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: path.exists() and rows(path, "SELECT 1 FROM results"))
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    assert rows(path, "SELECT verdict FROM run") == [("stopped",)]
    assert decoded_frames(path) == whole_frames(path)


def test_a_fault_ends_run_with_an_error_and_a_readable_file(acqd_cli, tmp_path):
    fault = '--set=gate.faults=[{name="unplug", at_s=0.6}]'
    done = acqd_cli("run", "sim-tof", "-o", tmp_path / "a.acq", *SMALL, fault, fails=True)
    assert done.stderr == "acqd: error: the simulated gate was unplugged\n"
    with acqd.open_run(tmp_path / "a.acq") as run:
        assert (run.verdict, bool(run.frame_numbers)) == ("fault", True)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "sim-tfo"], "did you mean 'sim-tof'"),
        (["run", "sim-tof", "--set=detector.perod_us=1"], "did you mean 'period_us'"),
        (["run", "sim-tof", "--set=service.queue_mb=-1"], "service.queue_mb"),
        (["run", "sim-tof", "--set=method.sequence=1010"], "singular"),
        (["run", "sim-tof", "--set=sample.notes=5 \udcb5M"], "sample: notes is not UTF-8"),
        (["run", "sim-tof", "-o", "a.csv"], "ends in .acq"),
        (["run", "sim-tof", "-o", "nowhere/a.acq"], "no folder nowhere"),
        (["replay", "absent.acq"], "no such file"),
        (["status", "--control", "5730"], "not an endpoint"),
        (["status", "--control", "ipc://absent", "--timeout", "0.1"], "is `acqd serve` running"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(acqd_cli, tmp_path, arguments, named):
    done = acqd_cli(*arguments, cwd=tmp_path, fails=True)
    assert named in done.stderr
    assert done.stderr.count("\n") == 1
    assert list(tmp_path.iterdir()) == []


def test_init_writes_a_config_that_loads(acqd_cli, tmp_path):
    from acqd.config import load_config

    acqd_cli("init", "bench", "--like", "sim-faraday-sylvester", cwd=tmp_path)
    assert load_config(str(tmp_path / "bench.toml")) == load_config("sim-faraday-sylvester")
    assert "already exists" in acqd_cli("init", "bench", cwd=tmp_path, fails=True).stderr


def test_every_command_has_help():
    from typer.main import get_command
    from typer.testing import CliRunner

    names = get_command(app).commands
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    for name in names:
        assert CliRunner().invoke(app, [name, "--help"]).exit_code == 0
        assert f"`{name}`" in readme or f"acqd {name}" in readme, name
