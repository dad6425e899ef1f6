"""A day's commands on Python for Windows. `make test-windows` sets that up and runs these."""

import json
import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import acqd
from tests.daemons import SMALL_TOF, has_ended, serving, wait_for
from tests.service.checks import decoded_frames, rows, whole_frames
from tests.windows.wine import environment

pytestmark = [
    pytest.mark.skipif("ACQD_WINE" not in os.environ, reason="run `make test-windows`"),
    pytest.mark.timeout(900),  # the first also waits for the kernels to compile
]
FOLDER = Path(os.environ.get("ACQD_WINE", "")).absolute()
# Under Wine, Python can write its output to a pipe, but not to a file.
THROUGH_PIPES = ("bash", "-c", 'exec "$@" </dev/null > >(cat) 2> >(cat >&2)', "bash")
PYTHON = (*THROUGH_PIPES, "wine", str(FOLDER / "python" / "python.exe"))
PATIENT = "service.drain_timeout_s=120"


@pytest.fixture(scope="module", autouse=True)
def _wine_server():
    """One server for all the tests. Ending it ends every Windows process of this prefix."""
    quietly = {
        "env": environment(FOLDER),
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
    }
    subprocess.run(["wineserver", "--persistent"], **quietly)
    # Now, or the services that Wine starts would inherit a test's pipes, and hold them open.
    subprocess.run(["wine", "cmd", "/c", "exit"], stdin=subprocess.DEVNULL, check=True, **quietly)
    try:
        python("-c", "import acqd.decoding; acqd.decoding.compile_kernels()", cwd=FOLDER)
        yield
    finally:
        subprocess.run(["wineserver", "--kill"], **quietly)


def python(*arguments, cwd, fails=False):
    options = {"cwd": cwd, "env": environment(FOLDER), "timeout": 800, "encoding": "cp1252"}
    done = subprocess.run([*PYTHON, *map(str, arguments)], capture_output=True, **options)
    stdout, stderr = done.stdout, done.stderr
    assert "Traceback" not in stderr, stderr
    assert bool(done.returncode) == fails, stdout + stderr
    return stderr if fails else stdout


def command(*arguments, **options):
    return python("-m", "acqd", *arguments, **options)


@contextmanager
def daemon_in(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        endpoint = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    wine = {"command": (*PYTHON, "-m", "acqd"), "env": environment(FOLDER), "endpoint": endpoint}
    with serving(folder, "sim-tof", [*SMALL_TOF, PATIENT], **wine) as daemon:
        yield daemon


def workers_of(daemon):
    """Wine detaches the processes that it starts, so they are known by the endpoint they serve."""
    endpoint = daemon.client.status()["endpoints"]["workers"]
    return [p for p in psutil.process_iter(["cmdline"]) if endpoint in (p.info["cmdline"] or ())]


def test_the_demo_then_demux_and_peaks(tmp_path):
    (folder := tmp_path / "Zoë's runs #1").mkdir()
    printed = command("demo", cwd=folder)
    assert "24 acquired, 24 stored, 24 decoded, 0 lost" in printed
    (path,) = folder.glob("*.acq")
    assert sorted(folder.iterdir()) == [path, path.with_suffix(".png")]

    command("demux", path.name, "--frames=1-4", "-o", "decoded.uimf", cwd=folder)
    peaks = json.loads(command("peaks", "decoded.uimf", "--json", cwd=folder))
    with acqd.open_run(path) as run:
        ions = run.header.devices["detector"].known_ions
    assert len(ions) == 6
    for ion in ions:
        assert any(
            abs(peak["mz"] - ion.mz) < 0.05 and abs(peak["drift_ms"] - ion.drift_ms) < 0.15
            for peak in peaks
        ), ion


def test_a_served_run_a_kill_and_the_recovery(tmp_path):
    with daemon_in(tmp_path) as daemon:
        control = ("--control", daemon.endpoint, "--timeout=60")
        printed = command("start", "--name=नमूना", "--frames=4", "--wait", *control, cwd=tmp_path)
        assert "4 acquired, 4 stored, 4 decoded, 0 lost" in printed
        assert [path.name for path in daemon.data_dir.iterdir()] == ["नमूना.acq"]

        daemon.client.start("killed")
        stored = daemon.until_run(frames_stored=5)["frames_stored"]
        live = json.loads(command("info", "data/killed.acq", "--json", cwd=tmp_path))
        assert (live["verdict"], live["frames"] >= stored) == (None, True)
        (worker,) = workers_of(daemon)
        stored = daemon.client.status()["run"]["frames_stored"]
        daemon.kill()
        wait_for(lambda: has_ended(worker))

    # On a new port, because Wine can keep a killed process's sockets open.
    with daemon_in(tmp_path) as daemon:
        wait_for(lambda: "marked a run as interrupted" in daemon.log_path.read_text())
        daemon.until(lambda status: status["backlog"] == 0)
        wait_for(lambda: len(list(daemon.data_dir.iterdir())) == 2)

        daemon.client.start("last")
        daemon.until_run(frames_stored=1)
        daemon.process.send_signal(signal.SIGINT)  # Wine delivers it as Ctrl-C
        assert daemon.process.wait(60) == 0
    # Only now, as SQLite's locks on Linux and under Wine do not see each other.
    path = daemon.data_dir / "killed.acq"
    assert rows(path, "SELECT verdict FROM run") == [("interrupted",)]
    assert decoded_frames(path) == whole_frames(path)
    assert len(whole_frames(path)) >= stored
    assert rows(daemon.data_dir / "last.acq", "SELECT verdict FROM run") == [("stopped",)]


def test_what_only_windows_refuses_is_named(tmp_path):
    run = (
        "run",
        "sim-faraday-averaging",
        "--frames=1",
        "--workers=0",
        "--set=detector.paced=false",
    )
    assert "for a device" in command(*run, "-o", "nul.acq", cwd=tmp_path, fails=True)
    held_open = "import acqd, acqd.cli; run = acqd.open_run('a.acq'); acqd.cli.main()"
    command(*run, "-o", "a.acq", cwd=tmp_path)
    before = (tmp_path / "a.acq").read_bytes()
    refusal = python("-c", held_open, *run, "-o", "a.acq", "--force", cwd=tmp_path, fails=True)
    assert re.match("acqd: error: cannot replace a.acq", refusal)
    assert (tmp_path / "a.acq").read_bytes() == before


def test_shares_and_com_ports_are_known_by_any_name(tmp_path):
    code = r"""
import sys, unittest.mock
from pathlib import Path
sys.modules["serial.tools.list_ports_windows"] = unittest.mock.Mock()  # Wine 8 cannot load it
from acqd.storage.disk import _is_on_network
from acqd_drivers.stm32.ports import canonical_name
print([_is_on_network(Path(p)) for p in (r"\\lab\runs\a", r"C:\runs", r"\\?\C:\runs")])
print({canonical_name(name) for name in ("com10", r"\\.\COM10")})
"""
    assert python("-c", code, cwd=tmp_path).splitlines() == ["[True, False, False]", "{'COM10'}"]
