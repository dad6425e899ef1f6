import numpy as np
import pytest

from acqd.hal import Flag
from acqd_sim.digitizer import SimDigitizer

from .rig import make, opening, record


def dark_pulses(**settings):
    """About 10,000 pulses that are almost all alone."""
    defaults = {"paced": False, "species": [], "tof": {"dark_counts_per_s": 1e5}}
    return record(make(SimDigitizer, **defaults | settings), opening([], 1000))


def test_pulse_areas_have_the_set_mean_and_spread():
    block = dark_pulses(pulse_area=1000, pulse_spread=0.3, full_scale=10_000)
    starts = np.flatnonzero(np.diff(block.bins, prepend=-9) != 1)
    areas = np.add.reduceat(block.heights, starts)
    assert len(areas) == pytest.approx(10_000, rel=0.04)
    assert (areas.mean(), areas.std()) == pytest.approx((1000, 300), rel=0.03)


def test_the_threshold_drops_low_samples_and_leaves_the_others():
    every, tall = dark_pulses(threshold=1), dark_pulses(threshold=10)
    assert np.array_equal(tall.heights, every.heights[every.heights >= 10])
    assert 0 < len(tall.heights) < len(every.heights) / 2


@pytest.mark.parametrize("fault", ["overflow", "doubled-pulse"])
def test_a_fault_keeps_heights_with_their_bins(fault):
    sound, faulty = dark_pulses(), dark_pulses(faults=[{"name": fault, "at_s": 0.02}])
    assert (Flag.OVERFLOW in faulty.flags) == (fault == "overflow")
    late = 1 if fault == "doubled-pulse" else 0
    assert np.array_equal(faulty.cut(400 + late, 900 + late).heights, sound.cut(400, 900).heights)
