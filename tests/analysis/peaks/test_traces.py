import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acqd.analysis.peaks import find_peaks
from acqd.errors import InputError
from acqd.header import Axes
from tests.analysis.spectra import gaussian

VOLTS = Axes(scans=1020, scan_us=25, unit="volts", drift_zero_us=75)
COUNTS = Axes(scans=1020)
SEEDS = range(10)


def noise(seed, sigma=1.0):
    return np.random.default_rng(seed).normal(0, sigma, 1020)


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_peak_is_measured_above_a_sloping_baseline(polarity):
    trace = gaussian(1020, 263.4, 10, 200) + np.linspace(30, 60, 1020) + noise(0)
    (peak,) = find_peaks(polarity * trace, VOLTS)
    assert peak.drift_ms == pytest.approx(6.51, abs=0.002)
    assert peak.fwhm_ms == pytest.approx(0.25, rel=0.01)
    assert peak.resolving_power == pytest.approx(26.04, rel=0.01)
    assert peak.area == pytest.approx(200 * 10 * 1.0645, rel=0.01)
    assert peak.snr == pytest.approx(200, rel=0.05)


def test_snr_in_a_window_is_height_over_its_standard_deviation():
    trace = gaussian(1020, 263, 10, 500) + noise(1) * np.where(np.arange(1020) > 790, 1.5, 1)
    (peak,) = find_peaks(trace, VOLTS, noise_window_ms=(20, 25))
    assert peak.snr == pytest.approx(500 / trace[803:1004].std(), rel=0.01)
    with pytest.raises(InputError, match="fewer than two scans"):
        find_peaks(trace, VOLTS, noise_window_ms=(30, 40))


def test_an_empty_baseline_leaves_shot_noise_as_the_noise():
    counts = np.random.default_rng(0).poisson(gaussian(1020, 300, 8, 900))
    (peak,) = find_peaks(counts, COUNTS)
    assert peak.snr == pytest.approx(counts.sum() ** 0.5, rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_noise_alone_has_no_peaks(seed):
    rng = np.random.default_rng(seed)
    assert find_peaks(noise(seed), VOLTS) == []
    assert find_peaks(np.convolve(noise(seed), np.ones(5), "same"), VOLTS) == []
    for mean in (0.02, 0.5, 3, 200):
        assert find_peaks(rng.poisson(mean, 1020), COUNTS) == []


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("fwhm", "height"), [(2, 60), (8, 15), (60, 5), (60, 2000)])
def test_a_noisy_peak_is_listed_once(seed, fwhm, height):
    shape = gaussian(1020, 400.3, fwhm, height)
    counts = np.random.default_rng(seed).poisson(shape)
    for trace, axes in ((shape + noise(seed), VOLTS), (counts, COUNTS), (80 * counts, COUNTS)):
        # An analogue detector gives a lone ion 80 counts, which is 1 % of the weakest peak here.
        (peak,) = find_peaks(trace, axes, threshold=0.02)
        assert peak.scan == pytest.approx(400.3, abs=0.2 * fwhm)


@pytest.mark.parametrize(
    "shape",
    [
        np.convolve(gaussian(1020, 400, 5), np.ones(30), "same"),
        np.convolve(gaussian(1020, 400, 8), np.exp(-np.arange(99) / 12))[:1020],
        np.minimum(gaussian(1020, 400, 20), 0.4),
    ],
    ids=["wide gate", "tailing", "clipped"],
)
def test_a_peak_that_is_not_gaussian_keeps_its_area(shape):
    trace = 1000 * shape / shape.max()
    (peak,) = find_peaks(trace + noise(3), VOLTS)
    assert peak.area == pytest.approx(trace.sum(), rel=0.03)


def test_a_shoulder_is_a_second_peak():
    trace = gaussian(1020, 400, 10, 1000) + gaussian(1020, 412, 10, 300)
    assert np.count_nonzero(np.diff(np.sign(np.diff(trace[380:440])))) == 1
    main, shoulder = find_peaks(trace + noise(4), VOLTS)
    assert (main.scan, shoulder.scan) == pytest.approx((400, 412), abs=0.1)
    assert shoulder.area / main.area == pytest.approx(0.3, rel=0.02)


def test_a_weak_peak_is_listed_down_to_the_threshold():
    trace = gaussian(1020, 200, 10, 10_000) + gaussian(1020, 700, 10, 20) + noise(5)
    assert len(find_peaks(trace, VOLTS)) == 1
    assert [round(peak.scan) for peak in find_peaks(trace, VOLTS, threshold=0.001)] == [200, 700]


def test_lumps_on_an_emptied_baseline_are_not_peaks_and_a_weak_ion_is():
    lumps = sum(gaussian(1020, row, 6, 100) for row in range(400, 1000, 100))
    trace = np.rint(gaussian(1020, 200, 10, 10_000) + gaussian(1020, 300, 10, 600) + lumps)
    trace[::7] += 80
    assert [round(peak.scan) for peak in find_peaks(trace, COUNTS)] == [200, 300]


def test_a_peak_across_the_end_of_the_period_is_one_peak():
    (peak,) = find_peaks(np.roll(gaussian(1020, 500, 10, 100), 518) + noise(6), VOLTS)
    assert peak.scan == pytest.approx(1018, abs=0.1)


def test_a_spike_from_the_gate_hides_no_peak():
    trace = gaussian(1020, 200, 10, 900) + gaussian(1020, 700, 10, 50) - gaussian(1020, 8, 3, 1200)
    assert [round(peak.scan) for peak in find_peaks(trace + noise(8), VOLTS)] == [200, 700]


def test_only_the_clipped_peak_is_flagged():
    trace = np.minimum(gaussian(1020, 200, 10, 900) + gaussian(1020, 700, 10, 200), 500)
    found = find_peaks(trace + noise(7), VOLTS, clipped=trace >= 500)
    assert [peak.saturated for peak in found] == [True, False]


@pytest.mark.parametrize("trace", [[0.0], [1.0, 2.0], [0.0] * 50, [7.0] * 50])
def test_a_trace_with_nothing_in_it_has_no_peaks(trace):
    assert find_peaks(np.array(trace), Axes(scans=len(trace))) == []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fwhm", [100, 250, 350])
def test_a_broad_peak_is_one_peak(seed, fwhm):
    shape = gaussian(1020, 470, fwhm, 4000)
    counts = np.random.default_rng(seed).poisson(shape)
    for trace, axes in ((counts, COUNTS), (shape + noise(seed, 20), VOLTS)):
        (peak,) = find_peaks(trace, axes)
        # The widest never comes down to the baseline, which is then set too high.
        assert peak.area == pytest.approx(shape.sum(), rel=0.03 if fwhm < 300 else 0.1)


@pytest.mark.parametrize("second", [1.0, 0.6, 0.4])
def test_two_peaks_one_width_apart_are_two(second):
    shape = gaussian(1020, 400, 12, 50_000) + gaussian(1020, 412, 12, 50_000 * second)
    found = find_peaks(np.random.default_rng(0).poisson(shape), COUNTS)
    assert [peak.scan for peak in found] == pytest.approx([400, 412], abs=0.2)
    assert found[1].area / found[0].area == pytest.approx(second, rel=0.03)


@pytest.mark.parametrize("kind", ["white", "filtered", "ripple", "counts", "pulses"])
def test_the_errors_cover_the_truth_as_often_as_they_claim(kind):
    centres, heights = np.array([200.3, 520.0, 534.0]), np.array([60, 100, 70])
    shapes = [
        gaussian(1020, centre, 10, height) for centre, height in zip(centres, heights, strict=True)
    ]
    misses = []
    for seed in range(40):
        rng, clean = np.random.default_rng(seed), sum(shapes)
        trace = {
            "white": clean + noise(seed),
            "filtered": clean + np.convolve(noise(seed), np.ones(6) / 6**0.5, "same"),
            "ripple": clean + noise(seed) + 1.5 * np.sin(np.arange(1020) / 4 + seed),
            "counts": rng.poisson(20 * clean + 2) / 20,
            "pulses": rng.gamma(2 * rng.poisson(20 * clean + 2), 25) / 1000,
        }[kind]
        scale = {"counts": 20, "pulses": 1000}.get(kind)
        found = find_peaks(trace * scale, COUNTS) if scale else find_peaks(trace, VOLTS)
        for peak, centre, shape in zip(found, centres, shapes, strict=True):
            area = shape.sum() * (scale or 1)
            misses.append([(peak.scan - centre) / peak.scan_sd, (peak.area - area) / peak.area_sd])
    assert np.sqrt(np.mean(np.square(misses), axis=0)) == pytest.approx([1, 1], abs=0.3)


def test_a_clipped_peak_is_measured_from_its_flanks():
    shape = gaussian(1020, 400, 20, 1000)
    trace = np.minimum(shape + noise(0), 400)
    (peak,) = find_peaks(trace, VOLTS, clipped=trace >= 400)
    assert (peak.area, peak.fwhm_scans) == pytest.approx((shape.sum(), 20), rel=0.02)


def test_peaks_that_point_down_from_an_offset_are_found_in_whole_codes():
    codes = np.rint(2048 - gaussian(1020, 400, 10, 300) + noise(0, 3))
    found = find_peaks(codes, COUNTS)
    assert [round(peak.scan) for peak in found] == [400]
    assert found.notes == ["the peaks point down, so the trace was turned over"]


@settings(max_examples=25)
@given(st.integers(1, 200), st.integers(0, 99), st.sampled_from([1e-12, 1, 1e12]))
def test_any_short_trace_gives_finite_figures(rows, seed, scale):
    rng = np.random.default_rng(seed)
    trace = scale * np.rint(rng.pareto(0.7, rows) * (rng.random(rows) < rng.random()) - seed % 2)
    for peak in find_peaks(trace, Axes(scans=rows, scan_us=10), clipped=trace > 50 * scale):
        json.dumps(peak.as_dict(), allow_nan=False)


def test_a_peak_of_few_rows_keeps_its_width():
    trace = noise(0, 1e-4)
    trace[70:74] += [0.03, 0.71, 1.0, 0.15]
    (peak,) = find_peaks(trace, VOLTS)
    assert peak.fwhm_scans == pytest.approx(1.55, rel=0.06)  # from the second moment
