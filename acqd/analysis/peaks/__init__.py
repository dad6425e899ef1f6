"""The peak list of a decoded drift spectrum: a trace, or a sparse frame of scans × TOF bins."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from acqd.analysis import mobility
from acqd.analysis.baseline import polynomial_baseline
from acqd.analysis.peaks.detection import ProfilePeak, Trace
from acqd.analysis.peaks.ions import find_ions
from acqd.analysis.peaks.peak import DEFAULT_THRESHOLD, Peak, check_threshold, signal_to_noise
from acqd.analysis.peaks.profile import fit_profile
from acqd.errors import InputError
from acqd.frame import Intensities
from acqd.header import Axes, DriftTube

__all__ = ["DEFAULT_THRESHOLD", "Peak", "find_peaks"]

_BASELINE_ORDER = 3


def find_peaks(
    intensities: Intensities,
    axes: Axes,
    tube: DriftTube | None = None,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    noise_window_ms: tuple[float, float] | None = None,
    mass_da: float | None = None,
    charge: int | None = None,
    clipped: "Intensities | None" = None,
) -> list[Peak]:
    """One `Peak` for each ion and conformer, in order of m/z and then of drift time.

    Peaks below `threshold` times the largest area are left out. Noise is measured in
    `noise_window_ms`, or else wherever there is no peak. `mass_da` and `charge` stand in where the
    data do not give them. `clipped` is non-zero where the detector saturated; if it has a single
    row, that row stands for every drift time.
    """
    check_threshold(threshold)
    if not np.isfinite(intensities.sum()):
        raise InputError("the spectrum holds values that are not finite")
    window = _noise_rows(noise_window_ms, axes, intensities.shape[0])
    search = _trace_peaks if intensities.ndim == 1 else _frame_peaks
    peaks = [
        _with_drift(peak, axes, tube).with_mass(tube, mass_da, charge)
        for peak in search(intensities, axes, threshold, window, clipped)
    ]
    return sorted(peaks, key=lambda peak: (peak.bin or 0.0, peak.scan))


def _trace_peaks(
    intensities: Intensities,
    axes: Axes,
    threshold: float,
    window: NDArray[np.intp] | None,
    clipped: "Intensities | None",
) -> Iterator[Peak]:
    measured = np.asarray(intensities, dtype=np.float64)
    trace = measured - polynomial_baseline(measured, _BASELINE_ORDER)
    if axes.unit == "volts" and -trace.min() > 2 * trace.max():
        trace = -trace  # Negative ions, or an inverting amplifier.
    counted = _is_counted(measured, axes)
    found, noise = fit_profile(trace, counted=counted, threshold=min(threshold, 0.5))
    noise = noise if window is None else float(measured[window].std())
    largest = max((peak.area for peak in found), default=0.0)
    for peak in found:
        if peak.area >= threshold * largest:
            yield _measure(peak, noise, clipped)


def _is_counted(trace: Trace, axes: Axes) -> bool:
    """A text file names no unit, so a trace of small fractions is taken not to be counts."""
    plausible = trace.max() > 10 or np.array_equal(trace, np.rint(trace))
    return bool(axes.unit == "counts" and trace.min() >= 0 and plausible)


def _frame_peaks(
    frame: Intensities,
    axes: Axes,
    threshold: float,
    window: NDArray[np.intp] | None,
    clipped: "Intensities | None",
) -> Iterator[Peak]:
    calibrated = axes.bin_ns is not None and axes.mz_slope_per_us is not None
    for ion in find_ions(frame, axes, threshold):
        noise = ion.noise if window is None else float(ion.profile[window].std())
        if noise**2 * len(ion.profile if window is None else window) < 1:
            noise = 0.0  # less than a single count makes: only a decoder's fractions are left
        clipped_rows: Trace | None = None
        if clipped is not None:
            clipped_rows = np.asarray(clipped[:, ion.envelope.bins].sum(axis=1))
        lightest = ion.envelope.lines[0].centre
        for peak in ion.peaks:
            yield replace(
                _measure(peak, noise, clipped_rows),
                bin=lightest,
                mz=float(axes.mz(lightest)) if calibrated else None,
                charge=ion.envelope.charge,
            )


def _measure(peak: ProfilePeak, noise: float, clipped_rows: "Intensities | None") -> Peak:
    saturated = False
    if clipped_rows is not None:
        saturated = bool(np.asarray(clipped_rows)[peak.rows(2.0, clipped_rows.shape[0])].any())
    return Peak(
        area=peak.area,
        height=peak.height,
        snr=signal_to_noise(peak.height, noise),
        resolving_power=max(peak.centre, 0.0) / peak.fwhm,
        saturated=saturated,
        scan=peak.centre,
        fwhm_scans=peak.fwhm,
    )


def _with_drift(peak: Peak, axes: Axes, tube: DriftTube | None) -> Peak:
    assert peak.scan is not None
    assert peak.fwhm_scans is not None
    if axes.scan_us is None:
        return peak
    drift_ms, fwhm_ms = float(axes.drift_ms(peak.scan)), peak.fwhm_scans * axes.scan_us / 1e3
    k0 = None
    if tube is not None and drift_ms > 0:
        k0 = mobility.reduced_mobility(mobility.mobility_from_drift(drift_ms, tube), tube)
    resolving_power = max(drift_ms, 0.0) / fwhm_ms
    return replace(peak, drift_ms=drift_ms, fwhm_ms=fwhm_ms, resolving_power=resolving_power, k0=k0)


def _noise_rows(
    window_ms: tuple[float, float] | None, axes: Axes, rows: int
) -> NDArray[np.intp] | None:
    if window_ms is None:
        return None
    drift_ms = axes.drift_ms(np.arange(rows))
    window = np.flatnonzero((drift_ms >= window_ms[0]) & (drift_ms <= window_ms[1]))
    if len(window) < 2:
        raise InputError(
            f"the noise window, {window_ms[0]:g} to {window_ms[1]:g} ms, holds fewer than two "
            f"scans of this spectrum, which runs from 0 to {drift_ms[-1]:.4g} ms"
        )
    return window
