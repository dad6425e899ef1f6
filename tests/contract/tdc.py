"""What every TDC must do. Subclass `TdcContract`, with the `rig` that `detector.py` describes."""

import numpy as np

from .detector import PERIOD, TICKS, DetectorContract


class TofContract(DetectorContract):
    """What a TDC and a digitizer have in common."""

    kind = "tdc"

    def test_spec_follows_the_settings(self, detector):
        spec, settings = detector.spec, detector.settings
        assert (spec.kind, spec.tick_us) == (self.kind, settings.period_us)
        assert (spec.bins, spec.bin_ns) == (settings.bins, settings.bin_ns)

    def test_scans_come_one_period_apart(self, detector, block):
        assert (block.times_ns.dtype, len(block.times_ns)) == (np.int64, TICKS)
        np.testing.assert_allclose(np.diff(block.times_ns), detector.spec.tick_us * 1e3, rtol=0.01)

    def test_ions_are_in_range_and_in_order(self, detector, block):
        assert (block.offsets.dtype, block.bins.dtype) == (np.int64, np.int32)
        assert (block.offsets[0], block.offsets[-1]) == (0, len(block.bins))
        assert 0 <= block.bins.min() <= block.bins.max() < detector.spec.bins
        scans = np.repeat(np.arange(TICKS), np.diff(block.offsets))
        assert np.all(np.diff(scans * detector.spec.bins + block.bins) >= 0)


class TdcContract(TofContract):
    def test_a_dead_time_that_it_reports_is_one_that_it_has(self, detector, block):
        spec = detector.spec
        scans = np.repeat(np.arange(TICKS), np.diff(block.offsets))
        times_ns = (2 * scans * spec.bins + block.bins) * spec.bin_ns
        # Of any run of one ion more than there are anodes, two fell on the same anode.
        spans_ns = times_ns[spec.anodes :] - times_ns[: -spec.anodes]
        assert np.all(spans_ns > (spec.dead_time_ns or 0) - 1.001 * spec.bin_ns)

    def test_folding_keeps_every_ion(self, detector, block):
        assert block.fold(PERIOD, detector.spec.bins).sum() == len(block.bins) > 0
