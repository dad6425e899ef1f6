"""Belov et al., Anal. Chem. 2007: trap multiplexing against averaging, at equal time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acqd.analysis.peaks import Peak, find_peaks
from acqd.frame import Intensities
from acqd.header import Header, KnownIon
from acqd_sim.papers.measurement import Measurement

WINDOW_MS = 0.8
EMPTY_MZ = (700, 1900)
DECODINGS = {
    "`inverse`, packets taken as equal": {"decoder": "inverse", "weights": "equal"},
    "`inverse`, trap weights": {"decoder": "inverse"},
    "`poisson`, trap weights": {},
}


@dataclass(frozen=True)
class Summary:
    """Arrays have one value for each ion, in order of m/z."""

    ion_use: float
    area_scatter: NDArray[np.float64]
    peaks: list[Peak]


def known_ions(header: Header) -> list[KnownIon]:
    return sorted(header.devices["detector"].known_ions, key=lambda ion: ion.mz)


def mz_bins(header: Header, low: float, high: float) -> slice:
    mz = header.axes.mz(np.arange(header.axes.bins))
    return slice(*np.searchsorted(mz, (low, high)))


def envelope_bins(header: Header, ion: KnownIon) -> slice:
    return mz_bins(header, ion.mz - 0.2, ion.mz + 7 / ion.charge)


def peak_rows(header: Header, ion: KnownIon) -> NDArray[np.bool_]:
    return np.abs(header.axes.drift_ms(np.arange(header.axes.scans)) - ion.drift_ms) <= WINDOW_MS


def summarise(run: Measurement) -> Summary:
    header, ions = run.header, known_ions(run.header)
    windows = [(peak_rows(header, ion), envelope_bins(header, ion)) for ion in ions]
    areas = np.array(
        [[frame[:, bins].sum(axis=1) @ rows for rows, bins in windows] for frame in run.decoded]
    )
    delivered = sum(ion.ions_per_s for ion in ions) * header.axes.scans * header.axes.scan_us / 1e6
    counted = np.mean([sum(frame[:, bins].sum() for _, bins in windows) for frame in run.raw])
    return Summary(
        counted / delivered,
        areas.std(axis=0, ddof=1) / areas.mean(axis=0),
        find_peaks(run.total(), header.axes, header.drift_tube),
    )


def precision_gain(multiplexed: Summary, averaged: Summary) -> float:
    return float(np.sqrt(np.mean(averaged.area_scatter**2) / np.mean(multiplexed.area_scatter**2)))


def mass_spectrum_snr(header: Header, frame: Intensities) -> NDArray[np.float64]:
    """The paper's SNR: each ion's tallest value, over the noise where no ion has its m/z."""
    empty = frame[:, mz_bins(header, *EMPTY_MZ)].astype(float)
    noise = np.sqrt(empty.power(2).mean() - empty.mean() ** 2)
    return np.array([frame[:, envelope_bins(header, i)].max() / noise for i in known_ions(header)])


def snr_gain(multiplexed: Measurement, averaged: Measurement) -> float:
    gains = mass_spectrum_snr(multiplexed.header, multiplexed.total(decoder="inverse"))
    return float(np.mean(gains / mass_spectrum_snr(averaged.header, averaged.total())))


def first_ion_profile(run: Measurement, **method_keys: object) -> NDArray[np.float64]:
    bins = envelope_bins(run.header, known_ions(run.header)[0])
    return run.total(**method_keys)[:, bins].sum(axis=1)


def ghost(header: Header, profile: NDArray[np.float64]) -> float:
    """The largest excursion outside the first ion's peak, over that peak's height."""
    return float(np.abs(profile[~peak_rows(header, known_ions(header)[0])]).max() / profile.max())
