import numpy as np
import pytest

from acqd.errors import InputError
from acqd.hal import Flag
from acqd_sim.mixture import DigestSettings

from .rig import CLEAN_TOF, ION, ions_per_scan, moments, opening, record, tdc, truth


def mixture(**settings):
    return tdc(**{"species": [], "tof": CLEAN_TOF} | settings)


def mz_of(block):
    return 500 * ((block.bins + 0.5) * 1.6e-3 / 50) ** 2


def test_a_spread_of_shapes_broadens_a_peak_in_place():
    detector = mixture(species=[ION | {"ccs_spread": 0.08}])
    centre, sigma = moments(ions_per_scan(record(detector, opening([0], 1270))))
    assert centre == pytest.approx(0.5 + 10 * truth(detector)[0].drift_ms, abs=1)
    assert sigma == pytest.approx(0.08 * centre, rel=0.03)


def test_a_peptide_of_a_digest_arrives_as_the_same_named_species_does():
    digest = {"peptides": 1, "ions_per_s": 5e7}
    (peptide,) = DigestSettings(**digest).species()
    drawn, named = (
        record(detector, opening([0, 10], 1270))
        for detector in (mixture(digest=digest), mixture(species=[peptide.model_dump()]))
    )
    assert len(drawn.bins) == pytest.approx(5e7 * 2.9e-3, rel=0.01)
    a, b = ions_per_scan(drawn), ions_per_scan(named)
    assert np.all(np.abs(a - b) <= 4.5 * np.sqrt(a + b))
    a, b = (np.bincount(block.bins, minlength=62_500) for block in (drawn, named))
    assert np.all(np.abs(a - b) <= 4.5 * np.sqrt(a + b))


def test_a_digest_has_log_normal_abundances_and_a_trend_line_for_each_charge():
    ions = truth(mixture(digest={"peptides": 2000}))
    mz, charge, drift_ms, current = (
        np.array([getattr(ion, key) for ion in ions])
        for key in ("mz", "charge", "drift_ms", "ions_per_s")
    )
    assert current.sum() == pytest.approx(2e6)
    assert np.log10(current).std() == pytest.approx(0.7, rel=0.05)
    at_mz_700 = []
    for z in (1, 2, 3, 4):
        x, y = np.log(mz[charge == z] / 700), np.log(drift_ms[charge == z])
        line = np.polynomial.Polynomial.fit(x, y, 1)
        assert np.std(y - line(x)) == pytest.approx(0.04, rel=0.2)
        at_mz_700.append(line(0))
    assert at_mz_700[0] > at_mz_700[1] + 0.2 > at_mz_700[3] + 0.2


def test_the_sample_does_not_change_with_the_seed_of_the_noise():
    first = truth(mixture(digest={"peptides": 5}))
    assert truth(mixture(digest={"peptides": 5}, seed=1)) == first
    assert truth(mixture(digest={"peptides": 5, "seed": 1})) != first


def test_chemical_noise_is_two_broad_bands_with_a_peak_at_every_nominal_mass():
    noise = {"ions_per_s": 1e8, "lowest_mz": 600, "highest_mz": 610}
    block = record(mixture(chemical_noise=noise), opening([0], 1270))
    assert len(block.bins) == pytest.approx(2e5, rel=0.01)
    profile = ions_per_scan(block)
    for band in (profile * (np.arange(1270) < 500), profile * (np.arange(1270) >= 500)):
        centre, sigma = moments(band)
        assert band.sum() == pytest.approx(1e5, rel=0.02)
        assert sigma == pytest.approx(0.04 * centre, rel=0.06)
    nucleons = mz_of(block.cut(500, 1270)) / 1.0005
    assert np.mean(np.abs(nucleons - np.rint(nucleons)) < 0.25) > 0.98


def test_a_flood_overflows_instead_of_filling_memory():
    detector = mixture(chemical_noise={"ions_per_s": 1e9}, source_scale=1000)
    assert record(detector, opening([0], 250)).flags == Flag.OVERFLOW


def test_a_range_beyond_the_tof_period_is_refused():
    with pytest.raises(InputError, match=r"digest\.highest_mz flies for"):
        mixture(digest={"peptides": 1, "highest_mz": 3000})
