"""Averaged Faraday-plate spectra as home-built instruments give them."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from acqd.analysis.peaks import find_peaks
from acqd.header import Axes
from tests.analysis.spectra import gaussian

AXES = Axes(scans=4000, scan_us=12.5, unit="volts")
MS = np.arange(4000) * 0.0125
IONS = {14.2: 1.0, 16.1: 0.25, 18.9: 0.8}
"""Heights by drift time in ms."""

REAL = {
    "HorizontalNeedle-DTBP.csv": [14.18, 18.91, 16.14],
    "HorizontalNeedleDMMP.csv": [14.58, 17.85, 16.54],
    "OrthoNeedle2GridDMMP2.csv": [17.82, 21.71, 14.50, 19.71, 18.65],
    "OrthoNeedleDTBP.csv": [15.64, 18.84],
}
"""The minima of at least 15 % prominence after smoothing, found with SciPy."""


def ions():
    return sum(gaussian(4000, 80 * ms, 32, height) for ms, height in IONS.items())


def trailing(trace, ms):
    return lfilter([0.0125 / ms], [1, 0.0125 / ms - 1], trace)


def transient():
    edges = gaussian(4000, 7, 8, 50) - gaussian(4000, 23, 8, 60)
    return edges - 4 * trailing(edges, 0.5) * (MS > 0.35)


FLAWS = {
    "none": lambda rng: 0 * MS,
    "tails": lambda rng: 2 * trailing(ions(), 4),
    "ripple": lambda rng: 0.02 * np.sin(MS * 7 + 6 * rng.random()),
    "fading ripple": lambda rng: 0.03 * np.sin(MS * 7 + 6 * rng.random()) * np.exp(-MS / 15),
    "mains hum": lambda rng: 1.5 * np.sin(MS * np.pi / 10 + 6 * rng.random()),
    "slow recovery": lambda rng: rng.choice([-3, 3]) * np.exp(-MS / 6),
    "ramp": lambda rng: MS / 10,
    "wander": lambda rng: 0.3 * np.sin(MS / 3 + 6 * rng.random()) + 0.4 * np.sin(MS / 7 + 1),
    "ringing": lambda rng: 30 * np.sin(MS * 25) * np.exp(-MS / 0.4),
}


def spectrum(flaws, seed, with_ions=True):
    rng = np.random.default_rng(seed)
    noise = lfilter([0.006], [1, -0.7], rng.normal(size=4000))
    return with_ions * ions() + transient() + noise + sum(FLAWS[flaw](rng) for flaw in flaws) + 0.7


@pytest.mark.parametrize(("seed", "sign"), [(0, 1), (1, -1), (2, -1)])
@pytest.mark.parametrize(
    "flaws", [*([flaw] for flaw in FLAWS), ["tails", "ripple", "wander"]], ids="+".join
)
def test_the_ions_are_found_and_nothing_else(flaws, seed, sign):
    found = find_peaks(sign * spectrum(flaws, seed), AXES)
    assert [peak.drift_ms for peak in found] == pytest.approx(list(IONS), abs=0.06)
    assert any("point down" in note for note in found.notes) == (sign < 0)
    assert any("gate transient" in note for note in found.notes)


@pytest.mark.parametrize("flaw", sorted(FLAWS.keys() - {"tails"}))
def test_a_blank_has_no_peaks(flaw):
    assert find_peaks(spectrum([flaw], 0, with_ions=False), AXES) == []


@pytest.mark.parametrize(("row", "pickup"), [(120, 0), (120, 0.1), (240, 1)])
def test_an_early_ion_is_not_taken_for_the_transient(row, pickup):
    trace = gaussian(4000, row, 8) + np.random.default_rng(0).normal(0, 0.01, 4000)
    (peak,) = find_peaks(trace + pickup * transient(), AXES)
    assert peak.scan == pytest.approx(row, abs=0.5)


def test_direction_and_range_can_be_given():
    trace = spectrum([], 0) - gaussian(4000, 2400, 32, 0.5)
    (dip,) = find_peaks(trace, AXES, direction="down", drift_range_ms=(25, 40))
    assert dip.drift_ms == pytest.approx(30, abs=0.02)
    (weak,) = find_peaks(trace, AXES, drift_range_ms=(15, 17), threshold=0.9)
    assert weak.drift_ms == pytest.approx(16.1, abs=0.02)


@pytest.mark.parametrize("name", REAL)
def test_real_spectra_need_no_option(real_data, acqd, name):
    done = acqd("peaks", real_data / "faraday" / name, "--json")
    found = np.array([peak["drift_ms"] for peak in json.loads(done.stdout)])
    assert max(abs(found - ms).min() for ms in REAL[name]) < 0.04
    assert 13 < found.min() < found.max() < 24
    assert "point down" in done.stderr
    assert "gate transient" in done.stderr


def test_each_repeat_of_a_real_spectrum_agrees_with_the_average(real_data, acqd):
    name = "HorizontalNeedleDMMP.csv"
    for column in range(2, 7):
        done = acqd("peaks", real_data / "faraday" / name, "--json", "--column", column)
        found = np.array([peak["drift_ms"] for peak in json.loads(done.stdout)])
        assert max(abs(found - ms).min() for ms in REAL[name]) < 0.1
        assert 13 < found.min() < found.max() < 31
