import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd.analysis import mobility
from acqd.analysis.calibration import KnownCrossSection, calibrate_cross_sections, calibrate_mz
from acqd.analysis.peaks import find_peaks
from acqd.errors import InputError
from acqd.header import DriftTube

from .spectra import FINE_TOF, TOF, TUBE, ion_frame

MIXTURE = [
    (195.088, 1, 250, 4000),
    (432.900, 3, 330, 50_000),
    (530.788, 2, 400, 600),
    (569.959, 5, 360, 20_000),
    (712.197, 4, 450, 9000),
]


def assert_lists(found, ions):
    assert [peak.charge for peak in found] == [charge for _, charge, _, _ in ions]
    for peak, (mz, _, scan, count) in zip(found, ions, strict=True):
        assert peak.mz == pytest.approx(mz, abs=0.015)
        assert peak.scan == pytest.approx(scan, abs=0.7)
        assert peak.area == pytest.approx(count, rel=0.08)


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


@pytest.mark.parametrize("wrong", [{"mz_intercept_us": 0.02}, {"mz_slope_per_us": None}])
def test_two_known_ions_calibrate_the_mz_of_the_rest(wrong):
    frame, axes = ion_frame(MIXTURE), TOF.model_copy(update=wrong)
    before = find_peaks(frame, axes)
    first, last = before[0], next(peak for peak in before if round(peak.scan) == 450)
    references = [(first.mz or first.bin, 195.088), (last.mz or last.bin, 712.197)]
    assert_lists(find_peaks(frame, calibrate_mz(axes, references)), MIXTURE)


@pytest.mark.parametrize("tube_known", [True, False])
def test_two_known_ions_remove_a_wrong_pressure_and_time_outside_the_tube(tube_known):
    frame = ion_frame(MIXTURE)
    true = find_peaks(frame, TOF, TUBE)
    tube = DriftTube(**TUBE.model_dump() | {"pressure_torr": 3.7}) if tube_known else None
    measured = find_peaks(frame, TOF.model_copy(update={"drift_zero_us": -3000}), tube)
    known = [KnownCrossSection(true[0].ccs, 195.09), KnownCrossSection(true[4].ccs, position=48)]
    calibrated = calibrate_cross_sections(measured, known, tube)
    assert [peak.ccs for peak in calibrated] == pytest.approx([peak.ccs for peak in true])
    if tube_known:
        assert [peak.k0 for peak in calibrated] == pytest.approx([peak.k0 for peak in true])


def test_a_calibration_that_cannot_be_right_is_refused():
    found = find_peaks(ion_frame(MIXTURE[:2]), TOF, TUBE)
    with pytest.raises(InputError, match="no peak at m/z 900"):
        calibrate_cross_sections(found, [KnownCrossSection(200, 900)], TUBE)
    with pytest.raises(InputError, match="same ion twice"):
        calibrate_mz(TOF, [(500, 500.1), (500, 500.1)])
    with pytest.raises(InputError, match="arriving sooner"):
        calibrate_mz(TOF, [(500, 700), (700, 500)])
    with pytest.raises(InputError, match="not finite"):
        find_peaks(np.array([1, np.nan]), TOF)


def test_an_empty_baseline_leaves_shot_noise_as_the_noise():
    (peak,) = find_peaks(ion_frame([(432.9, 3, 330, 50_000)], dark_counts=0), TOF)
    assert peak.snr == pytest.approx((50_000 / (2.5 * 2.507)) ** 0.5, rel=0.02)
