"""`acqd check` on the simulator, sound and with each of its faults."""

import json
import signal
import subprocess

import pytest

from acqd.acquisition.checks import check, procedure
from acqd.acquisition.locks import claim_devices
from acqd.config import bundled_configs, load_config
from tests.daemons import running, wait_for

TOF, FARADAY = "sim-tof", "sim-faraday-hadamard"


def findings(config, *assignments, listen_s=1, driver_timeout_s=60):
    found = []
    parsed = load_config(config, ["detector.paced=false", *assignments])
    check(parsed, found.append, listen_s, driver_timeout_s)
    return found


def problems(*arguments, **options):
    found = findings(*arguments, **options)
    return {each.subject: each.detail for each in found if each.verdict == "problem"}


def fault(role, name, **keys):
    keys = "".join(f", {key}={value}" for key, value in ({"at_s": 0.3} | keys).items())
    return f"{role}.faults=[{{name='{name}'{keys}}}]"


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """An unpaced simulator is as slow as the computer is busy."""
    monkeypatch.setattr(procedure, "PATIENCE_S", 60)


@pytest.mark.parametrize("config", [name for name in bundled_configs() if name.startswith("sim-")])
def test_every_simulated_config_passes(config):
    verdicts = {each.subject: each.verdict for each in findings(config)}
    stages = ["gate", "detector", "method", "clock", "marker", "signal"]
    assert list(verdicts) == [*stages, *load_config(config).controls]
    assert "problem" not in verdicts.values()
    assert verdicts["marker"] == ("skipped" if "overtone" in config else "ok")


@pytest.mark.parametrize(
    ("config", "assignment", "expected"),
    [
        (TOF, fault("detector", "missed-pulse"), {"clock": "missing", "marker": "1269 ticks"}),
        (TOF, fault("detector", "doubled-pulse"), {"clock": "early", "marker": "1271 ticks"}),
        (TOF, fault("detector", "skipped-extraction"), {"clock": "missing"}),
        (TOF, fault("detector", "triggers-stop", for_s=0.1), {"clock": "missing"}),
        (TOF, fault("detector", "clock-drift", ppm=-500), {"marker": "gate counts extra"}),
        (TOF, fault("detector", "overflow"), {"signal": "overflows"}),
        (TOF, fault("gate", "unplug"), {"playing": "unplugged"}),
        (TOF, fault("gate", "underflow"), {"playing": "ran out of samples"}),
        (TOF, "gate.max_ticks=1000", {"method": "1270 ticks"}),
        (TOF, "method.open_us=130", {"method": "the nearest that works is 100"}),
        (FARADAY, fault("detector", "missed-pulse"), {"marker": "4999 ticks"}),
        (FARADAY, fault("detector", "overrun"), {"playing": "overran"}),
        (FARADAY, "detector.range_v=0.01", {"signal": "clips"}),
        ("sim-overtone", fault("detector", "doubled-pulse"), {"clock": "early"}),
    ],
)
def test_a_fault_is_found_and_nothing_else_is_blamed(config, assignment, expected, tmp_path):
    state = tmp_path / "gate"
    found = problems(config, assignment, f"gate.state_file={state}")
    assert found.keys() == expected.keys()
    assert all(expected[subject] in detail for subject, detail in found.items()), found
    assert state.read_text() == "closed"


@pytest.mark.parametrize(
    ("config", "at_s", "expected"),
    [(FARADAY, 0, "no samples arrive"), (TOF, 0.05, "500 extraction pulses came, and then no")],
)
def test_a_clock_that_is_missing_or_stops(monkeypatch, config, at_s, expected):
    monkeypatch.setattr(procedure, "PATIENCE_S", 2)
    assert expected in problems(config, fault("detector", "triggers-stop", at_s=at_s))["clock"]


def test_listening_for_longer_catches_a_later_glitch():
    late = fault("detector", "skipped-extraction", at_s=1.5)
    assert not problems(TOF, late)
    assert list(problems(TOF, late, listen_s=2)) == ["clock"]


@pytest.mark.parametrize("role", ["gate", "detector"])
def test_a_driver_that_hangs_is_given_up_and_the_gate_closed(role, tmp_path):
    assert not problems(FARADAY)  # Whatever loads late has loaded, and will not pass for a hang.
    state = tmp_path / "gate"
    settings = fault(role, "hang", at_s=0.01), f"gate.state_file={state}"
    found = problems(FARADAY, *settings, driver_timeout_s=2)
    assert f"the {role} did not return" in found["playing"]
    assert state.read_text() == "closed"


def test_warnings_are_not_problems():
    found = findings(TOF, "method.scans_per_element=3", "detector.tof.dark_counts_per_s=0")
    assert {each.subject for each in found if each.verdict == "warning"} == {"method", "signal"}
    assert all(each.verdict != "problem" for each in found)


def test_a_gate_that_a_daemon_holds_is_left_alone(tmp_path):
    state = tmp_path / "gate"
    state.write_text("playing")
    settings = [f"gate.resource={str(tmp_path)[-100:]}", f"gate.state_file={state}"]
    with claim_devices([load_config(TOF, settings).make_gate()]):
        found = findings(TOF, *settings)
    assert [each.verdict for each in found] == ["problem", "ok"]
    assert "another acqd" in found[0].detail
    assert state.read_text() == "playing"


def test_the_command_times_a_paced_adc(acqd_cli):
    report = json.loads(acqd_cli("check", FARADAY, "--json", "--seconds", 3).stdout)
    assert [each["verdict"] for each in report] == ["ok"] * 6
    assert float(report[3]["detail"].split()[3]) == pytest.approx(10, rel=0.1)


def test_the_command_fails_with_the_problem(acqd_cli):
    done = acqd_cli("check", TOF, "--set", fault("gate", "unplug"), fails=True)
    assert done.stdout.splitlines()[-1].split()[:2] == ["problem", "playing"]
    assert "unplugged" in done.stderr


def test_ctrl_c_closes_the_gate(tmp_path):
    state = tmp_path / "gate"
    arguments = "check", FARADAY, "--seconds", 300, "--set", f"gate.state_file={state}"
    with running(*arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        wait_for(lambda: state.exists() and state.read_text() == "playing")
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert state.read_text() == "closed"
