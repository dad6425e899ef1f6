"""Ramps, settling and failures, against a supply that records what it is sent."""

import threading
import time

import numpy as np
import pytest

from acqd.acquisition.controls import ControlSet, control_set, control_thread
from acqd.hal import Control, ControlSettings, DeviceError, DeviceIdentity, DisconnectedError
from tests.daemons import wait_for

LIMITS = {"unit": "V", "minimum": 0, "maximum": 1000, "ramp_per_s": 1000, "tolerance": 1}


class Supply(Control):
    def __init__(self, settings, volts):
        super().__init__(settings)
        self.volts, self.error_v, self.writes = volts, 0.0, []
        self.is_plugged_in, self.is_free = True, threading.Event()
        self.is_free.set()
        self.after_write = lambda: None

    def _open(self):
        return DeviceIdentity(model="supply")

    def _close(self):
        pass

    def _setpoint(self):
        self.is_free.wait()
        if not self.is_plugged_in:
            raise DisconnectedError("unplugged")
        return self.volts

    def _read(self):
        return self._setpoint() + self.error_v

    def _write(self, value):
        self._setpoint()
        self.volts = value
        self.writes.append((time.monotonic(), value))
        self.after_write()


@pytest.fixture
def rig(monkeypatch):
    controls, supplies = ControlSet(), []

    def make(volts=0.0, **more):
        supply = Supply(ControlSettings(interval_s=0.05, **LIMITS | more), volts)
        monkeypatch.setattr(control_set, "make_control", lambda settings: supply)
        controls.open({"hv": supply.settings})
        supplies.append(supply)
        return controls, controls.threads["hv"], supply

    yield make
    for supply in supplies:
        supply.is_plugged_in, supply.after_write = True, lambda: None
        supply.is_free.set()
    controls.shut_down()


def go(controls, volts):
    controls.set({"hv": volts})
    wait_for(lambda: not controls.moving())


def test_a_ramp_starts_where_the_device_is_and_never_beats_its_rate(rig):
    controls, thread, supply = rig(100.0)
    supply.volts = 200.0  # someone turned the knob
    began = time.monotonic()
    go(controls, 700)
    times, volts = np.array(supply.writes).T
    assert (np.diff([200, *volts]) > 0).all()
    assert (volts - 200 <= 1000 * (times - began)).all()
    assert (volts[-1], thread.state) == (700, "steady")


def test_a_device_found_beyond_its_limit_is_ramped_back_inside(rig):
    controls, _, supply = rig(1400.0)
    go(controls, 1000)
    volts = [value for _, value in supply.writes]
    assert volts == sorted(volts, reverse=True)
    assert 1150 <= volts[0] < 1400
    assert volts[-1] == 1000


def test_a_control_must_stay_within_tolerance_for_the_settling_time(rig):
    controls, _, supply = rig(settle_s=0.4)
    go(controls, 10)
    assert time.monotonic() - supply.writes[-1][0] >= 0.4


def test_one_that_never_settles_or_that_trips_has_failed(rig):
    controls, thread, supply = rig(settle_timeout_s=0.2)
    supply.error_v = 5
    go(controls, 10)
    assert controls.problems() == ["hv: it did not settle at 10 V within 0.2 s, and read 15 V"]
    supply.error_v = 0
    go(controls, 20)
    supply.volts, written = 0.0, len(supply.writes)
    wait_for(lambda: thread.state == "failed")
    assert controls.frame_facts(0)["unsettled"] == ["hv"]
    assert (thread.problem, len(supply.writes)) == ("it is set to 20 V but reads 0 V", written)


@pytest.mark.parametrize("failure", ["unplugged", "hung"])
def test_a_ramp_that_was_cut_off_is_not_taken_up_again(rig, monkeypatch, failure):
    controls, thread, supply = rig()
    monkeypatch.setattr(control_thread, "_SILENCE_S", 0.5)
    unplug = lambda: setattr(supply, "is_plugged_in", False)  # noqa: E731
    supply.after_write = unplug if failure == "unplugged" else supply.is_free.clear
    go(controls, 1000)
    wait_for(lambda: thread.is_stale)
    with pytest.raises(DeviceError, match="cannot be set"):
        controls.set({"hv": 5})
    supply.is_plugged_in, supply.error_v = True, 0.25
    supply.is_free.set()
    wait_for(lambda: thread.value == supply.volts + 0.25)
    supply.error_v = 0.5
    wait_for(lambda: thread.value == supply.volts + 0.5)
    assert (len(supply.writes), thread.state) == (1, "failed")


def test_only_a_rise_is_halted(rig):
    controls, thread, _ = rig(500.0)
    controls.set({"hv": 100})
    controls.halt_rises("abort")
    wait_for(lambda: thread.value == 100)
    controls.set({"hv": 1000})
    controls.halt_rises("abort")
    assert "halted" in thread.problem


@pytest.mark.parametrize(("goes_down", "volts"), [(True, 0), (False, 300)])
def test_a_fault_takes_down_the_controls_that_ask_for_it(rig, goes_down, volts):
    controls, _, supply = rig(300.0, shutdown=0, shutdown_on_fault=goes_down)
    controls.on_fault()
    wait_for(lambda: not controls.moving())
    assert supply.volts == volts


def test_a_shutdown_that_fails_says_so(rig):
    controls, _, supply = rig(300.0, shutdown=0)
    supply.is_plugged_in = False
    with pytest.raises(DeviceError, match=r"CHECK THE SUPPLY: hv: .*unplugged"):
        controls.shut_down()
