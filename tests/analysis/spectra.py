"""Spectra with known contents, built without acqd."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd.header import Axes, DriftTube

TOF = Axes(scans=1270, bins=62_500, scan_us=100, bin_ns=1.6, mz_slope_per_us=500**0.5 / 50)
FINE_TOF = TOF.model_copy(update={"bins": 250_000, "bin_ns": 0.4})
TUBE = DriftTube(length_m=2.1, field_v_per_m=2000, pressure_torr=4, temperature_k=300)


def gaussian(rows, centre, fwhm, height=1.0):
    return height * np.exp(-4 * np.log(2) * ((np.arange(rows) - centre) / fwhm) ** 2)


def ion_frame(ions, seed=0, dark_counts=20_000, mass_resolution=8000, axes=TOF):
    """Counts of each (monoisotopic m/z, charge, scan, number of ions), with peptide isotopes."""
    rng = np.random.default_rng(seed)
    scans, bins = [rng.uniform(0, 1269, dark_counts)], [rng.uniform(0, axes.bins - 1, dark_counts)]
    for mz, charge, scan, count in ions:
        heavy = rng.poisson(mz * charge / 1800, count)
        mzs = (mz + heavy * 1.00335 / charge) * rng.normal(1, 0.425 / mass_resolution, count)
        bins.append(np.sqrt(mzs) / axes.mz_slope_per_us / axes.bin_ns * 1e3)
        scans.append(rng.normal(scan, 2.5, count))
    scan, tof_bin = (np.rint(np.concatenate(axis)).astype(int) for axis in (scans, bins))
    return csr_array((np.ones(len(scan)), (scan % 1270, tof_bin)), shape=(1270, axes.bins))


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


def counted(scans, mzs, axes=TOF, pulses=None):
    """The frame of ions that arrive at these scans and m/z, each with a pulse of 1 or as given."""
    bins = np.sqrt(mzs) / axes.mz_slope_per_us / axes.bin_ns * 1e3
    cells = np.rint(scans).astype(int) % axes.scans, np.rint(bins).astype(int)
    values = np.ones(len(bins)) if pulses is None else pulses
    return csr_array((values, cells), shape=(axes.scans, axes.bins))
