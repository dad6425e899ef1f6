import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from acqd.config import find_config
from acqd.errors import AcqdError
from acqd.hal import DeviceError, DeviceNotFoundError, DisconnectedError
from acqd_drivers.mips import MipsControl, MipsSettings
from tests.contract.control import ControlContract
from tests.daemons import SMALL_TOF, serving

from .fake_mips import FakeMips


@pytest.fixture
def mips():
    mips = FakeMips()
    yield mips
    mips.unplug()


def channel(mips, number=1, **more):
    limits = {"minimum": 0, "maximum": 500, "ramp_per_s": 1e3, "tolerance": 0.5, "timeout_s": 20}
    return MipsControl(MipsSettings(driver="mips", port=mips.port, channel=number, **limits | more))


class TestContract(ControlContract):
    @pytest.fixture(params=[("dc-bias", "DCB"), ("high-voltage", "HV")], ids=lambda kind: kind[0])
    def rig(self, request, mips):
        output, module = request.param
        control = channel(mips, 2, output=output)
        return SimpleNamespace(control=control, output=lambda: mips.volts[module, 2])


def test_it_copes_with_mute_echo_and_flow_control(mips):
    mips.is_muted = mips.echoes = True
    mips.on_the_wire = lambda reply: f"\x13{reply[:2]}\x11{reply[2:]}"
    mips.volts["DCB", 1] = 12.0
    with channel(mips) as control:
        assert (control.identity.serial, control.identity.version[:13]) == (
            "MIPS-A",
            "Version 1.264",
        )
        assert (control.setpoint(), control.read()) == (12.0, 12.07)


def test_a_refusal_gives_its_code_and_the_link_goes_on(mips):
    with channel(mips) as control:
        with pytest.raises(DeviceError, match=r"refused SDCB,1,300.00, with error code 2"):
            control.write(300)
        assert control.setpoint() == 0


def test_channels_share_the_port_and_never_get_each_others_replies(mips):
    def exercise(number):
        with channel(mips, number) as control:
            for step in range(20):
                control.write(10 * number + step)
                assert control.setpoint() == 10 * number + step

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(exercise, range(1, 5)))


def test_a_reply_that_comes_too_late_is_not_taken_for_the_next(mips):
    mips.volts |= {("DCB", 1): 11.0, ("DCB", 2): 22.0}
    held = []

    def hold_back_one(reply):
        if "11.07" in reply:
            held.append(reply)
            return ""
        return held.pop() + reply if held else reply

    with channel(mips, 1, timeout_s=1) as first, channel(mips, 2) as second:
        mips.on_the_wire = hold_back_one
        with pytest.raises(DisconnectedError, match="does not answer"):
            first.read()
        assert second.read() == 22.07


def test_a_missing_or_unplugged_controller_is_named(mips):
    with channel(mips) as control:
        mips.unplug()
        with pytest.raises(DisconnectedError, match="unplugged"):
            control.read()
    with pytest.raises(DeviceNotFoundError, match="cannot open the MIPS"):
        control.open()


def lab_config(mips, tmp_path):
    config = tmp_path / "lab.toml"
    config.write_text(
        f"{find_config('sim-tof').read_text()}\n[controls.drift_v]\ndriver = 'mips'\n"
        f"port = '{mips.port}'\noutput = 'high-voltage'\nchannel = 1\n"
        "minimum = 0\nmaximum = 3000\nramp_per_s = 1000\ntolerance = 1\nshutdown = 0\n"
    )
    return config


def test_the_supply_through_a_daemons_start_kill_restart_and_exit(mips, tmp_path, acqd):
    config = lab_config(mips, tmp_path)
    with serving(tmp_path, config, SMALL_TOF, "--workers", 0) as daemon:
        assert mips.writes == []
        daemon.client.series({"name": "hv", "frames": 10**6, "vary": {"drift_v": [600]}})
        daemon.until(lambda status: status["state"] == "running")
        daemon.kill()
        assert mips.volts["HV", 1] == 600
        assert "set drift_v to 0 V" in acqd("close-gate", config).stdout
        assert mips.volts["HV", 1] == 0

        written = len(mips.writes)
        daemon.launch()
        assert daemon.acquire(1)["verdict"] == "complete"
        assert len(mips.writes) == written, "high voltage came back by itself"

        daemon.client.set(drift_v=600)
        daemon.client.wait_settled()
        daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait(60) == 0
    volts = [0, *(value for _, value in mips.writes)]
    assert (max(volts), volts[-1]) == (600, 0)
    assert np.abs(np.diff(volts)).max() <= 250.01


def test_a_trip_pauses_a_series_and_no_config_takes_the_supply_away(mips, tmp_path):
    plan = {"name": "hv", "duration_s": 3, "vary": {"drift_v": [100, 200]}}
    with serving(tmp_path, lab_config(mips, tmp_path), SMALL_TOF, "--workers", 0) as daemon:
        daemon.client.series(plan)
        daemon.until(lambda status: status["state"] == "running")
        mips.volts["HV", 1], written = 0.0, len(mips.writes)
        with pytest.raises(AcqdError, match=r"after 0 of 2 runs.*set to 100 V but reads 0.07 V"):
            daemon.client.wait_series()
        daemon.client.clear()
        assert "drift_v" in daemon.client.configure("sim-tof")["controls"]
        assert len(mips.writes) == written

        daemon.client.set(drift_v=50)
        daemon.client.series({"name": "rest", "frames": 10**6})
        daemon.client.abort()
        reason = daemon.client.set(drift_v=0)["queue"]["reason"]
        assert "drift_v was set to 50 V when it was queued" in reason


def test_check_reads_each_control_and_sets_none(mips, tmp_path, acqd):
    mips.volts["HV", 1] = 1234.0
    config = lab_config(mips, tmp_path)
    assert "reads 1234.07 V" in acqd("check", config).stdout
    assert mips.writes == []
    mips.unplug()
    assert "cannot open the MIPS" in acqd("check", config, fails=True).stdout
