from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from acqd.hal import TdcBlock, TdcSettings
from acqd_drivers.scans import ScanCutter

from .timetagger.fake import POWERED_FOR_PS

PERIOD_PS = 10_000_000


def times(values_ps):
    return POWERED_FOR_PS + np.array(sorted(values_ps), np.int64)


def cut_in_pieces(cutter, streams, cuts_ps):
    pieces = [np.split(stream, np.searchsorted(stream, cuts_ps)) for stream in streams]
    return TdcBlock.join([cutter.cut(*piece) for piece in zip(*pieces, strict=True)])


@given(
    gaps_ps=st.lists(st.integers(PERIOD_PS - 5000, 3 * PERIOD_PS), min_size=2, max_size=8),
    seed=st.integers(0, 1000),
    bin_ns=st.sampled_from(["1.6", "0.1", "0.0125", "2500"]),
    cuts=st.integers(0, 40),
)
def test_agrees_with_a_plain_loop_wherever_the_reads_fall(gaps_ps, seed, bin_ns, cuts):
    rng, settings = np.random.default_rng(seed), TdcSettings(period_us=10, bin_ns=float(bin_ns))
    pulses, end_ps = times(np.cumsum(gaps_ps)), sum(gaps_ps)
    # Some ions fall right on a pulse, on the edge of a bin, or on the end of the last bin.
    on_edges = np.cumsum(gaps_ps)[:-1, None] + [0, 1599, 1600, PERIOD_PS - 1, PERIOD_PS]
    ions = times([*rng.integers(end_ps, size=200), *on_edges[on_edges < end_ps]])
    is_marked = rng.random(len(pulses)) < 0.5
    markers = (pulses + rng.integers(-50_000, 3_000_000, len(pulses)))[is_marked]

    cutter = ScanCutter(settings)
    block = cut_in_pieces(cutter, (pulses, ions, markers), times(rng.integers(end_ps, size=cuts)))

    bin_ps, expected = Fraction(bin_ns) * 1000, []
    for start, stop in zip(pulses[:-1].tolist(), pulses[1:].tolist(), strict=True):
        bins = [(ion - start) // bin_ps for ion in ions.tolist() if start <= ion < stop]
        expected.append([each for each in bins if each < settings.bins])
    assert [scan.tolist() for scan in np.split(block.bins, block.offsets[1:-1])] == expected
    assert block.markers.tolist() == is_marked[:-1].tolist()
    assert block.times_ns.tolist() == (pulses[:-1] // 1000).tolist()
    assert cutter.ions_outside == len(ions) - sum(map(len, expected))


def test_ions_are_counted_and_let_go_once_the_pulses_have_stopped():
    cutter, nothing = ScanCutter(TdcSettings(period_us=10, bin_ns=1)), times([])
    cutter.cut(times([0]), times([5000]), nothing)
    cutter.cut(nothing, times(2 * PERIOD_PS + np.arange(1000)), nothing)
    assert cutter.ions_outside == 1000
    assert cutter.cut(times([9 * PERIOD_PS]), nothing, nothing).bins.tolist() == [5]
