import numpy as np
import pytest
from scipy.sparse import csr_array, vstack

from acqd.analysis.listing import list_peaks
from acqd.analysis.overtone import find_overtone_peaks, fit_conversion_rates
from acqd.errors import InputError
from acqd.frame import Result
from tests.overtone_scans import FUNDAMENTAL_HZ, STABLE, around, scan


@pytest.fixture(scope="module")
def stable():
    return scan([STABLE], around([1, 3, 5, 7, 9, 13, 17], step_hz=30))


def rows(recording, low_hz, high_hz=np.inf, every=1):
    intensities, header = recording
    frequency_hz = np.array(header.axes.frequency_hz)
    kept = np.flatnonzero((frequency_hz > low_hz) & (frequency_hz < high_hz))[::every]
    return intensities[kept], with_axes(header, frequency_hz=tuple(frequency_hz[kept]))


def with_axes(header, **changes):
    return header.model_copy(update={"axes": header.axes.model_copy(update=changes)})


def overtones(intensities, header):
    return [peak.overtone for peak in find_overtone_peaks(intensities, header, rates=False)]


def test_main_and_side_peaks_give_one_cross_section(stable):
    intensities, header = stable
    peaks = find_overtone_peaks(intensities, header.model_copy(update={"devices": {}}))
    assert [peak.overtone for peak in peaks] == [1, 3, 5, 7, 9, 13, 17]
    for peak in peaks:
        assert (peak.charge, peak.conversion_rate_per_s) == (9, None)
        assert peak.mz == pytest.approx(952.076, abs=0.12)
        assert peak.ccs == pytest.approx(1508, rel=0.005)
        assert peak.k0 == pytest.approx(
            header.devices["detector"].known_ions[0].k0_cm2_per_vs, 5e-3
        )
    assert sum(peak.area for peak in peaks) == pytest.approx(
        intensities.sum() - 500 * intensities.shape[0], rel=0.03
    )


def test_an_ion_that_saturates_the_detector_is_marked(stable):
    intensities, header = stable
    apex = int(intensities.sum(axis=0).argmax())

    def marks(*saturated_bins, **options):
        result = Result(intensities, "none", saturated_bins=saturated_bins)
        return {peak.saturated for peak in list_peaks(result, header, rates=False, **options)}

    assert marks() == marks((0, 10)) == {False}
    assert marks((apex, apex)) == marks(clipped=intensities >= intensities.max()) == {True}


def test_overtones_are_numbered_without_the_fundamental(stable):
    assert overtones(*rows(stable, 12_000)) == [9, 13, 17]


def test_a_lone_peak_is_numbered_only_if_it_is_as_broad_as_a_fundamental(stable):
    assert overtones(*rows(stable, 0, 2000)) == [1]
    [peak] = find_overtone_peaks(*rows(stable, 23_000))
    assert (peak.overtone, peak.ccs, peak.k0) == (None, None, None)
    assert peak.frequency_hz == pytest.approx(17 * FUNDAMENTAL_HZ, abs=15)


def test_steps_too_coarse_give_no_resolving_power(stable):
    peaks = find_overtone_peaks(*rows(stable, 12_000, every=7), rates=False)
    assert peaks
    assert {peak.resolving_power for peak in peaks} == {None}


def test_rows_at_one_frequency_count_once(stable):
    intensities, header = stable
    twice = with_axes(header, frequency_hz=header.axes.frequency_hz * 2)
    repeated = find_overtone_peaks(csr_array(vstack([intensities] * 2)), twice, rates=False)
    once = find_overtone_peaks(*stable, rates=False)
    assert [p.height for p in repeated] == pytest.approx([p.height for p in once], rel=0.01)


def test_what_is_not_known_is_left_out(stable):
    intensities, header = stable
    peaks = find_overtone_peaks(intensities, header.model_copy(update={"drift_tube": None}))
    assert [(peak.overtone, peak.ccs) for peak in peaks[:3]] == [(1, None), (3, None), (5, None)]


def test_a_given_charge_stands_in_for_unresolved_isotopes():
    recording = scan([STABLE], around([1, 5]), {"detector.tof.resolving_power": 2000})
    assert [peak.ccs for peak in find_overtone_peaks(*recording)] == [None, None]
    found = [peak.ccs for peak in find_overtone_peaks(*recording, charge=9)]
    assert found == pytest.approx([1508] * 2, rel=0.005)


def test_another_tube_has_other_overtones():
    geometry = {"phases": 3, "segments": 12, "transmission_cm": 4.0, "elimination_cm": 0.2}
    overrides = {f"{t}.{k}": v for t in ("method", "detector.tube") for k, v in geometry.items()}
    fundamental_hz = FUNDAMENTAL_HZ * 5.84 / 4.2
    ranges = around([1, 4, 7], 0.98 * fundamental_hz, 1.02 * fundamental_hz, step_hz=100)
    peaks = find_overtone_peaks(*scan([STABLE], ranges, overrides))
    assert [peak.overtone for peak in peaks] == [1, 4, 7]
    assert [peak.ccs for peak in peaks] == pytest.approx([1508] * 3, rel=0.01)


def test_peaks_of_a_few_dozen_ions_are_found():
    recording = scan([STABLE | {"ions_per_s": 1200}], around([1, 5, 9], step_hz=40))
    peaks = find_overtone_peaks(*recording, charge=9)
    assert [peak.overtone for peak in peaks] == [1, 5, 9]
    assert max(peak.height for peak in peaks) < 30


def test_dark_counts_alone_give_no_peaks():
    intensities, header = scan([], around([1, 5]), {"detector.tof.dark_counts_per_s": 1e6})
    assert find_overtone_peaks(intensities, header) == []
    assert find_overtone_peaks(csr_array(intensities.shape), header) == []


def test_a_flat_baseline_leaves_shot_noise_as_the_noise():
    recording = scan([STABLE], around([1]), {"detector.tof.dark_counts_per_s": 0})
    (peak,) = find_overtone_peaks(*recording)
    assert peak.snr == pytest.approx(peak.area**0.5)


@pytest.mark.parametrize(
    ("rate", "reverse", "change"), [(60, 0, -0.03), (200, 150, 0.04)], ids=["compacts", "returns"]
)
def test_rates_and_the_change_of_shape_are_recovered(rate, reverse, change):
    ion = STABLE | {"conversion_per_s": rate, "reverse_per_s": reverse, "shape_change": change}
    ends_hz = sorted([FUNDAMENTAL_HZ, FUNDAMENTAL_HZ / (1 + change)])
    ranges = around([1, 5, 9, 13, 17, 21], *ends_hz)
    recording = scan([ion | {"ions_per_s": 300e3}], ranges, {"detector.paths_per_s": 300e3})
    [found] = fit_conversion_rates(*recording, 952.1, reversible=bool(reverse)).conformers
    assert found.rate_per_s == pytest.approx(rate, rel=0.15)
    assert (found.reverse_per_s or 0) == pytest.approx(reverse, rel=0.2)
    assert found.shape_change == pytest.approx(change, rel=0.1)


def test_a_rate_that_cannot_be_had_is_refused(stable):
    with pytest.raises(InputError, match="no ion with peaks within 1 of m/z 500"):
        fit_conversion_rates(*stable, 500)
    with pytest.raises(InputError, match="3 or more"):
        fit_conversion_rates(*rows(stable, 0, 8000), 952.1)


def test_what_is_not_an_overtone_scan_is_refused(stable):
    intensities, header = stable
    with pytest.raises(InputError, match="does not describe an overtone drift tube"):
        find_overtone_peaks(intensities, header.model_copy(update={"method": None}))
    with pytest.raises(InputError, match="for every row"):
        find_overtone_peaks(intensities[:5], header)
    with pytest.raises(InputError, match="holds counts"):
        find_overtone_peaks(-intensities, header)
