import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.daemons import has_ended, wait_for
from tests.service.checks import decoded_frames, gate_state, rows, whole_frames
from tests.tools import require_tools

SYSTEMD = Path(__file__).parents[2] / "systemd"
UNITS = ["acqd.service", "acqd-worker@1.service"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """What the install script lays out."""
    root = tmp_path_factory.mktemp("root")
    subprocess.run([SYSTEMD / "install"], env={**os.environ, "DESTDIR": str(root)}, check=True)
    return root


@pytest.fixture
def analyze(root, tmp_path):
    require_tools("systemd-analyze")
    units = shutil.copytree(root / "etc/systemd/system", tmp_path / "units")
    for unit in units.glob("*.service"):  # `verify` wants the program to exist
        unit.write_text(unit.read_text().replace("/opt/acqd/bin", str(Path(sys.executable).parent)))

    def analyze(*arguments):
        env = {**os.environ, "SYSTEMD_UNIT_PATH": f"{units}:"}
        done = subprocess.run(["systemd-analyze", *arguments], env=env, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return (done.stdout + done.stderr).decode()

    return analyze


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_accepts_the_unit_and_rates_its_sandbox(analyze, unit):
    assert "acqd" not in analyze("verify", unit)  # it names the unit in any complaint
    exposure = re.search(
        r"exposure level for .*: ([\d.]+)", analyze("security", "--offline=yes", unit)
    )
    assert float(exposure[1]) <= 3.0


def test_the_unit_s_stop_command_works_on_the_installed_config(root, acqd_cli):
    line = re.search(r"ExecStopPost=\S+ (.*)", (SYSTEMD / "acqd.service").read_text())[1]
    assert "closed" in acqd_cli(*shlex.split(line.replace("/etc", f"{root}/etc"))).stdout


def test_devices_go_to_a_group_of_the_daemon_s_other_than_the_one_that_reads_runs(root):
    rules = "".join(path.read_text() for path in (root / "etc/udev/rules.d").iterdir())
    assert set(re.findall(r'idVendor}=="(\w+)"', rules)) == {"0483", "151f"}
    (group,) = set(re.findall(r'GROUP="(.*?)"', rules))
    unit = (SYSTEMD / "acqd.service").read_text()
    assert group in re.search(r"SupplementaryGroups=(.*)", unit)[1].split()
    assert group != re.search(r"\nGroup=(.*)", unit)[1]
    assert f"g {group} " in (root / "etc/sysusers.d/acqd.conf").read_text()


def test_installing_again_keeps_the_config(root):
    before = (root / "etc/acqd/acqd.toml").read_text()
    command = [SYSTEMD / "install", "sim-overtone"]
    subprocess.run(command, env={**os.environ, "DESTDIR": str(root)}, check=True)
    assert (root / "etc/acqd/acqd.toml").read_text() == before


@pytest.fixture
def notify():
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as s,
    ):
        s.bind(f"{folder}/notify")
        yield s


def received(notify, timeout_s):
    notify.settimeout(timeout_s)
    try:
        return notify.recv(4096).decode()
    except TimeoutError:
        return None


def test_the_watchdog_is_fed_only_while_no_driver_hangs(serve, notify):
    env = {**os.environ, "NOTIFY_SOCKET": notify.getsockname(), "WATCHDOG_USEC": "400000"}
    settings = ['detector.faults=[{name="hang", at_s=0.3}]', "service.driver_timeout_s=0.5"]
    daemon = serve("--workers", 0, settings=settings, env=env)
    for expected in ("READY=1", "WATCHDOG=1"):
        wait_for(lambda expected=expected: received(notify, 60) == expected)
    daemon.client.start()
    wait_for(lambda: received(notify, 60).startswith("STATUS=fault reading the detector"))
    assert received(notify, 0.5) is None  # five feeds
    daemon.client.reset()
    wait_for(lambda: received(notify, 60) == "WATCHDOG=1")
    daemon.process.terminate()
    wait_for(lambda: received(notify, 60) == "STOPPING=1")


@pytest.mark.cold_start
def test_sigterm_finishes_the_file_despite_a_stalled_subscriber(serve):
    daemon = serve(settings=["detector.source_scale=1", "detector.paced=false"])
    with daemon.client.subscribe(["frame", "result", "preview"]):
        daemon.client.start()
        run = daemon.until_run(frames_decoded=20)
        (worker,) = daemon.children()
        daemon.process.terminate()
        assert daemon.process.wait(60) == 0  # it exits with 1 if it has to cut its shutdown short
    assert (has_ended(worker), gate_state(daemon)) == (True, "closed")
    assert [str(path) for path in daemon.data_dir.iterdir()] == [run["path"]]
    assert rows(run["path"], "SELECT verdict FROM run") == [("stopped",)]
    assert len(whole_frames(run["path"])) >= len(decoded_frames(run["path"])) >= 20
