"""What no simulated fault can bring about."""

import numpy as np
import pytest

from acqd.acquisition.checks.findings import Observation, judge_clock, judge_marker, judge_signal
from acqd.hal import DetectorSpec, Flag, Program

ADC = DetectorSpec("adc", tick_us=100, makes_clock=True)
PROBE = Program.gating(np.zeros(100, bool), 10e3)


@pytest.mark.parametrize(
    ("real_hz", "verdict"), [(10e3, "ok"), (5e3, "problem"), (20e3, "problem")]
)
def test_the_sample_rate_is_timed_through_late_reads(real_hz, verdict):
    ticks = np.arange(1, 51) * 200
    delays_s = np.random.default_rng(0).exponential(0.02, len(ticks))
    times_s = np.maximum.accumulate(ticks / real_hz + delays_s)
    finding = judge_clock(Observation(10_000, progress=list(zip(times_s, ticks, strict=True))), ADC)
    assert finding.verdict == verdict
    assert float(finding.detail.split()[3]) == pytest.approx(real_hz / 1e3, rel=0.05)


@pytest.mark.parametrize(
    ("marker_ticks", "verdict", "detail"),
    [
        (range(0, 1000, 100), "ok", "every 100 ticks"),
        (range(1, 1000, 100), "warning", "at sample 1, not 0"),
        (range(0, 400, 100), "problem", "4 times, then no more"),
        (range(0, 1000, 200), "problem", "after 200 ticks"),
        ([0], "problem", "does not come back"),
    ],
)
def test_a_marker_that_is_late_sparse_or_stops(marker_ticks, verdict, detail):
    finding = judge_marker(Observation(1000, marker_ticks=list(marker_ticks)), ADC, PROBE)
    assert finding.verdict == verdict
    assert detail in finding.detail


def test_a_detector_that_loses_count_is_a_problem():
    observed = Observation(10, Flag.LOST_SYNC, volts=[np.zeros(10)])
    assert judge_signal(observed, ADC).verdict == "problem"
