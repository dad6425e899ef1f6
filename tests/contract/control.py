"""What every control must do.

A suite's `rig` fixture has `control`, not yet open and settable from 0 to 100 or more, and
`output()`, which gives the value that the device itself holds.
"""

import math

import pytest

from acqd.acquisition.controls import ControlSet
from acqd.errors import InputError
from acqd.hal import DeviceStateError
from tests.daemons import wait_for

from .device import DeviceContract


class ControlContract(DeviceContract):
    @pytest.fixture
    def device(self, rig):
        return rig.control

    def test_needs_to_be_open(self, device):
        for call in (device.read, device.setpoint, lambda: device.write(1.0)):
            with pytest.raises(DeviceStateError):
                call()

    def test_reads_back_what_was_written(self, rig):
        with rig.control as control:
            for value in (42.5, 0.0, 100.0):
                control.write(value)
                assert rig.output() == control.setpoint() == pytest.approx(value)
                assert control.read() == pytest.approx(value, abs=control.settings.tolerance)

    def test_opening_stopping_and_closing_leave_the_output_alone(self, rig):
        with rig.control as control:
            control.write(37.0)
            control.stop()
        assert rig.output() == pytest.approx(37)
        with rig.control as control:
            assert rig.output() == control.setpoint() == pytest.approx(37)

    def test_sends_nothing_beyond_its_limits(self, rig):
        with rig.control as control:
            control.write(10.0)
            low, high = control.settings.minimum, control.settings.maximum
            for value in (low - 0.1, high + 0.1, math.inf, -math.inf, math.nan):
                with pytest.raises(InputError):
                    control.write(value)
            assert rig.output() == pytest.approx(10)

    def test_can_be_driven_from_its_own_thread(self, rig):
        controls = ControlSet()
        controls.open({"it": rig.control.settings})
        try:
            controls.set({"it": 64.0})
            wait_for(lambda: not controls.moving())
            assert controls.problems() == []
            assert controls.threads["it"].value == pytest.approx(64, abs=1)
        finally:
            controls.shut_down()
