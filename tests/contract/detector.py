"""What every detector must do. `tdc.py` and `adc.py` add the rest. A `rig` fixture has:

- `detector`: the driver, not yet open, set up to record the period marker if it can;
- `play(levels)`: called before each `start`. From the stream's first tick on, the gate repeats
  these `Line` bits and ions come through it, with ticks for as long as the test reads;
- `silence()`: called before `start` in place of `play`. No tick comes.
"""

import time

import numpy as np
import pytest

from acqd.hal import DeviceStateError, Flag, NoClockError, Program

from .device import DeviceContract

PERIOD = 127
LEVELS = Program.gating(np.arange(PERIOD) % 16 < 3, 10_000).levels
TICKS = 16 * PERIOD


def read_ticks(detector, ticks):
    blocks, deadline = [], time.monotonic() + 60
    while sum(map(len, blocks)) < ticks:
        assert time.monotonic() < deadline, "the ticks did not come"
        blocks.append(detector.read(0.05))
    return blocks[0].join(blocks).cut(0, ticks)


class DetectorContract(DeviceContract):
    @pytest.fixture
    def device(self, rig):
        return rig.detector

    @pytest.fixture
    def detector(self, rig):
        with rig.detector as detector:
            yield detector

    @pytest.fixture
    def block(self, rig, detector):
        rig.play(LEVELS)
        detector.start()
        return read_ticks(detector, TICKS)

    def test_can_keep_in_step_with_a_gate(self, detector):
        assert detector.spec.tick_us > 0
        assert detector.spec.records_marker or detector.spec.makes_clock

    def test_marks_the_first_tick_of_each_period_and_no_other(self, detector, block):
        expected = range(0, TICKS, PERIOD) if detector.spec.records_marker else []
        assert block.markers.dtype == np.bool_
        assert np.flatnonzero(block.markers).tolist() == list(expected)
        assert block.flags == Flag.NONE

    def test_a_new_stream_holds_nothing_of_the_last(self, rig, detector, block):
        detector.stop()
        rig.play(np.roll(LEVELS, 5))
        detector.start()
        markers = np.flatnonzero(read_ticks(detector, 2 * PERIOD).markers).tolist()
        assert markers == ([5, 5 + PERIOD] if detector.spec.records_marker else [])

    def test_refuses_calls_out_of_order_and_runs_on(self, rig, detector):
        with pytest.raises(DeviceStateError):
            detector.read(0)
        rig.play(LEVELS)
        detector.start()
        with pytest.raises(DeviceStateError):
            detector.start()
        assert len(read_ticks(detector, PERIOD)) == PERIOD
        detector.stop()
        with pytest.raises(DeviceStateError):
            detector.read(0)

    def test_a_read_without_ticks_returns_empty_or_says_so(self, rig, detector):
        rig.silence()
        detector.start()
        try:
            assert len(detector.read(0.02)) == 0
        except NoClockError:
            assert detector.spec.makes_clock
