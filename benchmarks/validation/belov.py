"""Belov et al., Anal. Chem. 2007: trap multiplexing against averaging, at equal time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acqd.analysis.peaks import Peak, find_peaks
from acqd.frame import Intensities
from acqd.header import Header, KnownIon

from .pipeline import Measure, Measurement, save, table, through_the_daemon

FRAMES = 200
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


def run(out_dir: Path, measure: Measure = through_the_daemon) -> str:
    multiplexed, averaged = measure("sim-tof", FRAMES), measure("sim-tof-averaging", FRAMES)
    fixed_fill = measure("sim-tof-fixed-fill", FRAMES // 5)
    many, one = summarise(multiplexed), summarise(averaged)
    profiles = {name: first_ion_profile(multiplexed, **keys) for name, keys in DECODINGS.items()}
    profiles["`inverse`, fixed fill"] = first_ion_profile(fixed_fill, decoder="inverse")
    plot(multiplexed.header, profiles, first_ion_profile(averaged), out_dir / "belov.png")
    overall = [
        ("Ion use, multiplexed", f"{100 * many.ion_use:.1f} %", "above 50 %"),
        ("Ion use, fixed fill", f"{100 * summarise(fixed_fill).ion_use:.1f} %", ""),
        ("Ion use, averaging", f"{100 * one.ion_use:.2f} %", ""),
        ("Peak-area precision over averaging", f"{precision_gain(many, one):.2f} ×", ""),
        ("SNR over averaging, `inverse`", f"{snr_gain(multiplexed, averaged):.2f} ×", "8 to 10 ×"),
    ]
    by_ion = [
        (
            ion.name,
            f"{ion.drift_ms:.3f}",
            f"{peak.drift_ms:.3f} / {single.drift_ms:.3f}",
            f"{peak.fwhm_ms:.3f} / {single.fwhm_ms:.3f}",
            f"{peak.resolving_power:.0f}",
            f"{100 * scatter:.2f} / {100 * single_scatter:.2f}",
        )
        for ion, peak, single, scatter, single_scatter in zip(
            known_ions(multiplexed.header),
            *(many.peaks, one.peaks, many.area_scatter, one.area_scatter),
            strict=True,
        )
    ]
    ghosts = [(name, f"{100 * ghost(multiplexed.header, p):.3f} %") for name, p in profiles.items()]
    columns = (
        "Ion",
        "True drift, ms",
        "Drift, ms",
        "FWHM, ms",
        "Resolving power",
        "Area scatter, %",
    )
    return "\n\n".join(
        [
            table(("", "acqd", "Paper"), overall),
            table(columns, by_ion),
            table(("Decoding", "Largest ghost"), ghosts),
        ]
    )


def plot(
    header: Header,
    profiles: dict[str, NDArray[np.float64]],
    averaged: NDArray[np.float64],
    path: Path,
) -> None:
    drift_ms, ion = header.axes.drift_ms(np.arange(header.axes.scans)), known_ions(header)[0]
    equal, weighted, poisson, _ = profiles.values()
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    shape, ghosts = figure.subplots(1, 2, width_ratios=(1, 2))
    near = peak_rows(header, ion)
    shape.plot(drift_ms[near], poisson[near] / poisson.max(), label="multiplexed")
    shape.plot(drift_ms[near], averaged[near] / averaged.max(), "k.", label="averaging")
    shape.set(title="The same peak shape", xlabel="Drift time, ms", ylabel="Relative intensity")
    ghosts.plot(drift_ms, equal / equal.max(), "C1", lw=0.8, label="packets taken as equal")
    ghosts.plot(drift_ms, weighted / weighted.max(), "C0", lw=0.8, label="trap weights")
    ghosts.set(title=f"{ion.name}, decoded with inverse", xlabel="Drift time, ms", xlim=(25, 65))
    shape.legend(frameon=False, loc="upper left", fontsize="small", handlelength=1)
    ghosts.legend(frameon=False)
    save(figure, path)
