"""What every digitizer must do. Subclass `DigitizerContract`, with the `rig` of `detector.py`.

The rig also has `overdrive()`, called before `start`: pulses then go beyond the full scale.
"""

import numpy as np

from acqd.hal import Flag

from .detector import LEVELS, PERIOD, TICKS, read_ticks
from .tdc import TofContract


class DigitizerContract(TofContract):
    kind = "digitizer"

    def test_each_sample_comes_once_with_its_height(self, detector, block):
        spec, scans = detector.spec, np.repeat(np.arange(TICKS), np.diff(block.offsets))
        assert np.all(np.diff(scans * spec.bins + block.bins) > 0)
        assert (block.heights.dtype, block.heights.shape) == (np.int32, block.bins.shape)
        assert 1 <= block.heights.min() < block.heights.max() < spec.full_scale

    def test_folding_adds_the_heights(self, detector, block):
        expected = np.zeros((PERIOD, detector.spec.bins), np.int64)
        scans = np.repeat(np.arange(TICKS), np.diff(block.offsets))
        np.add.at(expected, (scans % PERIOD, block.bins), block.heights)
        np.testing.assert_array_equal(block.fold(PERIOD, detector.spec.bins).toarray(), expected)

    def test_a_block_is_not_overwritten_by_later_reads(self, detector, block):
        while not len((first := detector.read(0.05)).heights):
            pass
        before = first.heights.copy()
        read_ticks(detector, TICKS)
        np.testing.assert_array_equal(first.heights, before)

    def test_clipping_stops_at_the_full_scale_and_is_flagged(self, rig, detector):
        rig.overdrive()
        rig.play(LEVELS)
        detector.start()
        block = read_ticks(detector, 5 * PERIOD)
        assert block.heights.max() == detector.spec.full_scale
        assert Flag.SATURATED in block.flags
