"""What every ADC must do. Subclass `AdcContract`, with the `rig` that `detector.py` describes.

The rig also has `overdrive()`, called before `start`: the input then goes beyond the ADC's range.
"""

import numpy as np
import pytest

from acqd.hal import Flag

from .detector import LEVELS, TICKS, DetectorContract, read_ticks


class AdcContract(DetectorContract):
    def test_spec_follows_the_settings(self, detector):
        spec = detector.spec
        assert (spec.kind, spec.bins, spec.makes_clock) == ("adc", None, True)
        assert spec.tick_us == pytest.approx(1e6 / detector.settings.sample_rate_hz, rel=1e-3)

    def test_gives_one_voltage_a_tick(self, block):
        assert (block.volts.dtype, block.volts.shape) == (np.float64, (TICKS,))
        assert np.all(np.isfinite(block.volts))
        assert np.ptp(block.volts) > 0

    def test_a_block_is_not_overwritten_by_later_reads(self, detector, block):
        while not len(first := detector.read(0.05)):
            pass
        before = first.volts.copy()
        read_ticks(detector, TICKS)
        np.testing.assert_array_equal(first.volts, before)

    def test_flags_clipping(self, rig, detector):
        rig.overdrive()
        rig.play(LEVELS)
        detector.start()
        assert read_ticks(detector, TICKS).flags == Flag.SATURATED
