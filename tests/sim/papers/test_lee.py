"""Overtone mobility of ubiquitin on the simulated bench."""

import pytest

from acqd_sim.papers import lee
from acqd_sim.papers.measurement import in_process


@pytest.fixture(scope="module")
def bundled():
    return in_process("sim-overtone", 1)


@pytest.fixture(scope="module")
def found(bundled):
    return lee.peaks(bundled)


def test_a_scan_takes_less_than_thirty_seconds(bundled):
    method = bundled.header.method
    assert bundled.header.axes.scans * (method["settling_ms"] + method["dwell_ms"]) < 30e3


def test_peaks_fall_at_every_fourth_overtone_and_grow_sharper(found):
    series = [peak for peak in found if peak.charge == 12]
    ratios = [peak.frequency_hz / series[0].frequency_hz for peak in series]
    assert [peak.overtone for peak in series] == [1, 5, 9, 13, 17, 21, 33]
    assert ratios == pytest.approx([1, 5, 9, 13, 17, 21, 33], rel=0.005)
    powers = [peak.resolving_power for peak in series]
    assert powers == sorted(powers)


def test_cross_sections_are_the_simulated_ones_and_those_of_a_drift_tube(bundled, found):
    at_17 = [peak for peak in found if peak.overtone == 17]
    drifted = lee.drift_tube_peaks(in_process, bundled)
    assert len(drifted) == len(lee.known_ions(bundled))
    for ion in lee.known_ions(bundled):
        ccs = lee.nearest(at_17, ion).ccs
        assert ccs == pytest.approx(ion.ccs_a2, rel=0.01)
        assert ccs == pytest.approx(lee.nearest(drifted, ion).ccs, rel=0.01)


def test_a_rate_of_150_a_second_is_recovered():
    fit = lee.fitted_rates(lee.converting_scan(in_process, 150, 0), reversible=False)
    assert fit.rate_per_s == pytest.approx(150, rel=0.2)


def test_the_papers_pair_has_the_papers_ratio_and_needs_calibration(found):
    reference = next(peak for peak in found if peak.charge == 11 and peak.overtone == 17)
    pair, calibrated = lee.papers_pair(in_process, reference)
    assert [peak.frequency_hz for peak in pair] == pytest.approx([24_280, 23_470], abs=15)
    # What the Mason-Schamp equation gives for the conditions that the paper states.
    assert [peak.ccs for peak in pair] == pytest.approx([1794.4, 1856.3], rel=0.001)
    assert [peak.ccs for peak in calibrated] == pytest.approx([1879.8, 1944.7], rel=0.001)
