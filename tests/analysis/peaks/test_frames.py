import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from acqd.analysis import mobility
from acqd.analysis.listing import peak_table
from acqd.analysis.peaks import find_peaks
from acqd.errors import InputError
from acqd.frame import Ambiguity
from acqd.header import Axes
from tests.analysis.spectra import FINE_TOF, MIXTURE, TOF, TUBE, assert_lists, counted, ion_frame


@pytest.mark.parametrize("seed", range(3))
def test_each_ion_is_listed_once_with_its_charge(seed):
    assert_lists(find_peaks(ion_frame(MIXTURE, seed), TOF), MIXTURE)


@pytest.mark.parametrize(
    "ions",
    [
        [(558.310, 3, 380, 9000), (558.310, 3, 388, 20_000)],
        [(500.250, 1, 600, 9000), (500.250, 2, 400, 9000)],
        [(500.250, 2, 400, 20_000), (500.752, 2, 430, 5000)],
        [(500.250, 1, 400, 20_000), (500.600, 1, 400, 5000)],
    ],
    ids=["conformers", "monomer and dimer", "shared lines", "interleaved lines"],
)
def test_neighbours_are_told_apart(ions):
    found = sorted(find_peaks(ion_frame(ions), TOF), key=lambda p: (round(p.mz, 1), p.charge))
    assert_lists(found, ions)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("charge", [9, 12, 13, 20])
def test_a_high_charge_is_not_taken_for_its_neighbour(charge, seed):
    frame = ion_frame([(8560 / charge + 1, charge, 300, 20_000)], seed, 0, 25_000, FINE_TOF)
    assert [peak.charge for peak in find_peaks(frame, FINE_TOF)] == [charge]


@pytest.mark.parametrize("seed", range(5))
def test_a_faint_ion_has_its_own_charge_or_none(seed):
    ions = [(mz, charge, scan, 100) for mz, charge, scan, _ in MIXTURE]
    for peak, (_, charge, scan, _) in zip(
        find_peaks(ion_frame(ions, seed), TOF), ions, strict=True
    ):
        assert peak.charge in (charge, None)
        assert peak.scan == pytest.approx(scan, abs=1.5)


def test_a_ghost_no_taller_than_a_dip_is_left_out_and_a_conformer_is_not():
    def at(scan):
        return ion_frame([(530.788, 2, scan, 50_000)], dark_counts=0)

    frame = at(400) + 0.2 * at(500) + 0.1 * (at(300) - at(430))
    assert [round(peak.scan) for peak in find_peaks(frame, TOF)] == [400, 500]


def test_dark_counts_and_empty_frames_have_no_peaks():
    assert find_peaks(ion_frame([], dark_counts=500_000), TOF) == []
    assert find_peaks(csr_array((1270, 62_500)), TOF) == []


def test_unresolved_isotopes_take_their_charge_from_a_given_mass():
    frame = ion_frame([(779.16, 11, 500, 30_000)], mass_resolution=2000)
    (peak,) = find_peaks(frame, TOF, TUBE)
    assert (peak.charge, peak.ccs) == (None, None)
    (peak,) = find_peaks(frame, TOF, TUBE, mass_da=8565)
    assert peak.charge == 11
    assert peak.ccs > 0


def test_the_mason_schamp_equation_agrees_with_its_form_in_laboratory_units():
    # Ω [Å²] = 18509.86 z / (K0 √(μ T)), with K0 in cm²/Vs and μ in Da.
    (peak,) = find_peaks(ion_frame([(530.788, 2, 400, 50_000)]), TOF, TUBE)
    k0 = 210**2 / (4200 * 0.040) * (4 / 760) * (273.15 / 300)
    reduced_da = 1 / (1 / 1061.576 + 1 / 28.0134)
    assert peak.k0 == pytest.approx(k0, rel=2e-4)
    assert peak.ccs == pytest.approx(18509.86 * 2 / (k0 * (reduced_da * 300) ** 0.5), rel=2e-4)


def test_diffusion_limits_resolving_power_to_121_at_4200_volts():
    assert 50 / mobility.peak_width_ms(50, 0, 1, TUBE) == pytest.approx(121, abs=0.5)


def test_an_empty_baseline_leaves_shot_noise_as_the_noise():
    (peak,) = find_peaks(ion_frame([(432.9, 3, 330, 50_000)], dark_counts=0), TOF)
    assert peak.snr == pytest.approx(50_000**0.5, rel=0.02)


def test_values_that_are_not_finite_are_refused():
    with pytest.raises(InputError, match="not finite"):
        find_peaks(np.array([1, np.nan]), TOF)


@pytest.mark.parametrize("pulse", [1, 40])
def test_the_errors_cover_the_truth_as_often_as_they_claim(pulse):
    rng = np.random.default_rng(pulse)
    mzs, charges = np.arange(400, 1150, 3.7), rng.integers(1, 5, 203)
    scans, means = rng.uniform(300, 700, 203), 200 * 20 ** rng.random(203)
    ion = np.repeat(np.arange(203), rng.poisson(means))
    heavy = rng.poisson((mzs * charges / 1800)[ion]) * 1.003 / charges[ion]
    pulses = None if pulse == 1 else rng.exponential(pulse, len(ion))
    arrived = (mzs[ion] + heavy) * rng.normal(1, 0.425 / 8000, len(ion))
    found = find_peaks(counted(rng.normal(scans[ion], 2), arrived, pulses=pulses), TOF)
    assert len(found) <= 206
    found = [min(found, key=lambda peak: abs(peak.mz - mz)) for mz in mzs]
    assert all(peak.charge in (z, None) for peak, z in zip(found, charges, strict=True))
    assert sum(peak.charge is None for peak in found) <= 6
    for name, error, truth in [
        ("area", "area_sd", means * pulse),
        ("drift_ms", "drift_sd_ms", scans / 10),
        ("mz", "mz_sd", mzs),
    ]:
        measured, sds = np.array([(getattr(p, name), getattr(p, error)) for p in found]).T
        assert 0.58 < np.mean(abs(measured - truth) < sds) < 0.78, name
        assert np.mean(abs(measured - truth) < 2 * sds) > 0.9, name


@pytest.mark.parametrize(
    ("chlorines", "bromines"), [(1, 0), (2, 0), (4, 0), (0, 1), (0, 3), (1, 1)]
)
def test_a_halogen_pattern_is_one_ion(chlorines, bromines):
    rng = np.random.default_rng(0)
    heavy = rng.binomial(chlorines, 0.2424, 30_000) + rng.binomial(bromines, 0.4931, 30_000)
    mzs = 380.9 + 1.997 * heavy + 1.00335 * rng.binomial(15, 0.0107, 30_000)
    frame = counted(rng.normal(300, 2, 30_000), mzs * rng.normal(1, 0.425 / 8000, 30_000))
    assert_lists(find_peaks(frame, TOF), [(380.9, 1, 300, 30_000)])


def test_a_deamidated_form_has_its_own_row():
    ions = [(600.0, 2, 400, 20_000), (600.492, 2, 409, 20_000)]
    assert_lists(find_peaks(ion_frame(ions), TOF), ions)


def test_lines_without_isotopes_get_no_charge_however_crowded():
    rng = np.random.default_rng(0)
    mzs = np.repeat(rng.uniform(600, 900, 300), rng.integers(40, 400, 300))
    frame = counted(rng.normal(400, 2.5, len(mzs)), mzs * rng.normal(1, 0.425 / 8000, len(mzs)))
    found = find_peaks(frame, TOF)
    assert len(found) > 200
    assert sum(peak.charge is not None for peak in found) <= 0.03 * len(found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("others", [[], MIXTURE])
def test_a_broad_unresolved_protein_is_one_row(seed, others):
    rng = np.random.default_rng(seed)
    protein = counted(rng.normal(800, 12, 5000), rng.normal(1000, 0.4, 5000))
    found = find_peaks(protein + ion_frame(others, seed), TOF)
    assert len(found) == len(others) + 1
    assert (found[-1].charge, found[-1].area) == (None, pytest.approx(5000, rel=0.05))


def test_a_band_of_chemical_noise_is_no_ion_and_adds_nothing_to_one():
    rng = np.random.default_rng(0)
    band = counted(rng.normal(400, 20, 300_000), rng.uniform(520, 560, 300_000))
    ions = [(530.788, 2, 400, 5000)]
    assert find_peaks(band, TOF) == []
    assert_lists(find_peaks(band + ion_frame(ions), TOF), ions)


def test_a_long_tail_in_drift_time_is_no_conformer():
    rng = np.random.default_rng(0)
    mzs = (530.788 + rng.poisson(0.6, 60_000) * 0.5015) * rng.normal(1, 0.425 / 8000, 60_000)
    tail = counted(400 + rng.exponential(150, 60_000), mzs)
    (peak,) = find_peaks(tail + ion_frame([(530.788, 2, 400, 50_000)]), TOF)
    assert peak.scan == pytest.approx(400, abs=0.5)


def test_an_ion_across_the_end_of_the_period_is_one_row():
    ions = [(530.788, 2, 1268, 5000)]
    assert_lists(find_peaks(ion_frame(ions), TOF), ions)


@pytest.mark.parametrize("share", [0.5, 0.2, 0.05])
@pytest.mark.parametrize("ion", [(432.9, 3, 330, 2_000_000), (118.086, 1, 330, 2_000_000)])
def test_a_clipped_ion_is_measured_from_what_did_not_clip(ion, share):
    frame = ion_frame([ion], dark_counts=0, mass_resolution=3000 if ion[1] == 1 else 8000)
    limit = round(share * frame.max())
    (peak,) = find_peaks(frame.minimum(limit), TOF, clipped=frame >= limit)
    assert peak.saturated
    assert peak.area == pytest.approx(ion[3], rel=0.03)
    assert peak.mz == pytest.approx(ion[0], rel=3e-6)
    assert peak.fwhm_scans == pytest.approx(2.5 * 2.355, rel=0.04)


def test_marks_go_to_the_ions_that_they_touch():
    frame = ion_frame(MIXTURE)
    first, second = (round(peak.bin) for peak in find_peaks(frame, TOF)[:2])
    mirror = Ambiguity(245, 255, first - 3, first + 3, 900)
    elsewhere = Ambiguity(600, 610, second - 3, second + 3, 100)
    found = find_peaks(
        frame, TOF, ambiguities=[mirror, elsewhere], saturated_bins=[(second, second)]
    )
    assert [peak.mirror_ms for peak in found] == [90, None, None, None, None]
    assert [peak.saturated for peak in found] == [False, True, False, False, False]
    assert [row[-1] for row in peak_table(found)[1][:3]] == [
        "may be a mirror of 90.00 ms",
        "saturated",
        "",
    ]


@pytest.mark.parametrize(("polarity", "protons"), [("positive", 2), ("negative", -2)])
def test_polarity_decides_the_neutral_mass(polarity, protons):
    (peak,) = find_peaks(ion_frame([(530.788, 2, 400, 50_000)]), TOF, polarity=polarity)
    assert peak.neutral_mass_da == pytest.approx(1061.576 - protons * 1.00728, abs=0.003)
    assert peak.charge_label == ("2+" if protons > 0 else "2-")


def test_a_drift_range_and_a_noise_window_apply_to_a_frame():
    frame = ion_frame(MIXTURE[1:], dark_counts=400_000)
    (peak,) = find_peaks(frame, TOF, drift_range_ms=(39, 41), noise_window_ms=(60, 120))
    assert peak.mz == pytest.approx(530.788, abs=0.01)
    # Poisson noise of 0.005 counts a cell, in five to seven lines of about eight bins.
    assert peak.snr == pytest.approx(peak.height / (0.005 * 48) ** 0.5, rel=0.25)


@settings(max_examples=40)
@given(st.integers(1, 40), st.integers(1, 60), st.integers(0, 99), st.sampled_from([1e-9, 1, 1e9]))
def test_any_small_frame_gives_finite_figures(scans, bins, seed, scale):
    rng = np.random.default_rng(seed)
    values = rng.pareto(0.7, (scans, bins)) * (rng.random((scans, bins)) < rng.random())
    frame = csr_array(scale * np.rint(values - seed % 2))
    axes = Axes(scans=scans, bins=bins, scan_us=100, bin_ns=1, mz_slope_per_us=10 ** (seed % 4))
    for peak in find_peaks(frame, axes, clipped=frame > 50 * scale):
        json.dumps(peak.as_dict(), allow_nan=False)
