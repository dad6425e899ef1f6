"""With no vendor driver or no device, a hardware config names what is missing and does no more.

The vendors' packages are the real ones. The names are those of no device, so that these tests
open nothing on a computer that has some.
"""

import json
import os
import subprocess
import sys
import tempfile

import pytest

from acqd.acquisition.checks import discover_devices
from acqd.config import load_config
from acqd.hal import VendorLibraryError
from acqd_drivers.ni.gate import NiGate
from tests.daemons import patched

NO_NI = ("NI-DAQmx, is missing", "there is no board NI Absent")
NO_TAGGER = ("no Time Tagger is attached", "must name one of the free", "'timetagger' extra")
NO_STM32 = ("no STM32 board",)
ABSENT = {
    "ni6711-timetagger": {"gate.device": NO_NI, "detector.serial": NO_TAGGER},
    "stm32-usb6210": {"gate.serial_number": NO_STM32, "detector.device": NO_NI},
}


def names(text, alternatives):
    return any(each in text for each in alternatives)


@pytest.fixture
def refusal(acqd_cli, tmp_path_factory, tmp_path):
    # In a new home, the Time Tagger library's usage statistics are off.
    env = os.environ | {"HOME": str(tmp_path_factory.mktemp("home"))}

    def run(command, config, *options):
        absent = [f"--set={key}=Absent" for key in ABSENT[config]]
        return acqd_cli(command, config, *absent, *options, fails=True, env=env, cwd=tmp_path)

    return run


@pytest.mark.parametrize("config", ABSENT)
def test_a_run_ends_with_one_line_and_no_file(refusal, config, tmp_path):
    (line,) = refusal("run", config, "--frames", 1, "-o", "run.acq").stderr.splitlines()
    assert names(line, next(iter(ABSENT[config].values())))
    assert not list(tmp_path.iterdir())


def test_an_external_start_with_no_input_for_it_replaces_no_file(refusal, tmp_path):
    (tmp_path / "run.acq").write_text("earlier")
    done = refusal("run", "ni6711-timetagger", "--external-start", "-o", "run.acq", "--force")
    assert "no start input" in done.stderr
    assert (tmp_path / "run.acq").read_text() == "earlier"


@pytest.mark.parametrize("config", ABSENT)
def test_the_daemon_does_not_start(refusal, config):
    with tempfile.TemporaryDirectory() as folder:
        done = refusal("serve", config, "--control", f"ipc://{folder}/control")
    assert names(done.stderr.splitlines()[-1], next(iter(ABSENT[config].values())))


@pytest.mark.parametrize("config", ABSENT)
def test_check_names_both_devices(refusal, config):
    report = json.loads(refusal("check", config, "--json").stdout)
    assert [each["verdict"] for each in report] == ["problem", "problem"]
    for finding, alternatives in zip(report, ABSENT[config].values(), strict=True):
        assert names(finding["detail"], alternatives)


@pytest.fixture
def no_packages(monkeypatch):
    for name in ("nidaqmx", "nidaqmx.stream_readers", "Swabian"):
        monkeypatch.setitem(sys.modules, name, None)


def test_a_missing_package_is_named_with_its_extra(no_packages):
    config = load_config("ni6711-timetagger")
    for device, extra in ((config.make_gate(), "ni"), (config.make_detector(), "timetagger")):
        with pytest.raises(VendorLibraryError, match=rf"pip install '\.\[{extra}\]'"):
            device.open()


def test_a_driver_that_cannot_look_hides_no_other(no_packages, monkeypatch):
    monkeypatch.setattr(NiGate, "discover", classmethod(lambda _: 1 / 0))
    errors = {each.driver: each.error for each in discover_devices()}
    assert "ZeroDivisionError" in errors["ni-gate"]
    assert "'ni' extra" in errors["ni-adc"]
    assert "'timetagger' extra" in errors["timetagger"]
    assert errors["stm32-gate"] is None
    assert not any(name.startswith("sim-") for name in errors)


def test_a_driver_that_hangs_while_it_searches_hides_no_other():
    hang = "import time, acqd_sim.gate as sim; sim.SimGate.discover = lambda: time.sleep(3600)"
    printed = subprocess.check_output([*patched(hang), "devices", "--timeout=3", "--json"])
    found = {each["driver"]: each for each in json.loads(printed)}
    assert "no answer in 3 s" in found["sim-gate"]["error"]
    assert {"stm32-gate", "timetagger"} < set(found)
