"""The peaks of a one-dimensional drift spectrum, counted or analogue."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from acqd.analysis.baseline import Trace, adaptive_baseline, counted_background, robust_sigma
from acqd.analysis.peaks import conditioning
from acqd.analysis.peaks.detection import Apex, find_apexes, gaussian_kernel, smoothed
from acqd.analysis.peaks.peak import signal_to_noise
from acqd.analysis.peaks.profile import Noise, ProfilePeak, fit_profile
from acqd.header import Axes

Direction: TypeAlias = Literal["up", "down"]

_FEWEST_ROWS = 8
_ROUGHNESS_ORDER = 8
"""An eighth difference passes white noise, and next to nothing of a well-sampled peak."""
_COLOUR_ROWS = 8
"""Noise is coloured if a sum of so many rows has twice the variance that white noise gives."""
_WANDER_WIDTHS = 6.0
_WANDER_RESOLVING_POWER = 5.0
"""A hump that is both this blunt and `_WANDER_WIDTHS` times the dominant peak's width is no ion."""
_MINOR_SHARE = 0.15
_SPIKE_FACTOR = 3.0
"""A minor peak that is this many times as sharp as any major one is interference."""


@dataclass(frozen=True)
class TraceSearch:
    """What a search found, and what it chose on the way."""

    peaks: list[ProfilePeak] = field(default_factory=list)
    noise: Noise = field(default_factory=lambda: Noise(np.zeros(1), 0.0))
    direction: Direction = "up"
    transient_rows: int = 0
    """The rows at the start that were skipped as pickup from the gate."""
    is_counted: bool = False

    def snr(self, peak: ProfilePeak) -> float:
        """For ions, area over its standard deviation. For a voltage, height over the noise."""
        if self.is_counted:
            return signal_to_noise(peak.area, peak.area_sd)
        noise = math.sqrt(self.noise.sigma**2 + self.noise.ion_intensity * peak.height)
        return signal_to_noise(peak.height, noise)


def search_trace(
    measured: Trace,
    axes: Axes,
    *,
    rows: range | None = None,
    direction: Direction | None = None,
    ion_intensity: float | None = None,
    clipped: NDArray[np.bool_] | None = None,
) -> TraceSearch:
    """Search `rows`, or else everything after the gate transient."""
    if len(measured) < _FEWEST_ROWS or not np.ptp(measured):
        return TraceSearch(direction=direction or "up")
    counted = direction != "down" and _is_counted(measured, axes)
    gate_row = axes.drift_zero_us / axes.scan_us if axes.scan_us else 0.0
    transient_rows = 0 if counted else conditioning.transient_end(measured, gate_row)
    # The baseline and noise are measured outside `rows` too, where there may be more quiet rows.
    first = transient_rows if rows is None else min(transient_rows, rows.start)
    values = measured[first:]
    if len(values) < _FEWEST_ROWS or not np.ptp(values):
        return TraceSearch(direction=direction or "up", transient_rows=first)
    cut = _quietest_row(values) if not first and conditioning.is_cyclic(values) else 0
    values = np.roll(values, -cut)
    direction = direction or ("down" if not counted and conditioning.points_down(values) else "up")
    if direction == "down":
        values = -values
    if clipped is not None:
        clipped = np.roll(clipped[first:], -cut)
    peaks, noise = _search(values, counted, ion_intensity, clipped)
    peaks = [peak.shifted(cut, len(values)).shifted(first, len(measured)) for peak in peaks]
    if rows is not None:
        peaks = [peak for peak in peaks if rows.start - 0.5 <= peak.centre < rows.stop - 0.5]
    if not counted and peaks:
        peaks = _without_wander_and_spikes(peaks, gate_row)
    return TraceSearch(peaks, noise, direction, first if rows is None else 0, counted)


def _without_wander_and_spikes(peaks: list[ProfilePeak], gate_row: float) -> list[ProfilePeak]:
    """Drop humps and spikes: their resolving power is far from that of the main peaks."""
    tallest = max(peak.height for peak in peaks)
    narrowest = min(peak.sigma for peak in peaks if peak.height >= _MINOR_SHARE * tallest)
    powers = [(peak.centre - gate_row) / peak.fwhm for peak in peaks]
    best = max(r for r, p in zip(powers, peaks, strict=True) if p.height >= _MINOR_SHARE * tallest)
    return [
        peak
        for peak, power in zip(peaks, powers, strict=True)
        if not (peak.sigma > _WANDER_WIDTHS * narrowest and power < _WANDER_RESOLVING_POWER)
        and not (_SPIKE_FACTOR * peak.sigma < narrowest and power > _SPIKE_FACTOR * best)
    ]


def _is_counted(trace: Trace, axes: Axes) -> bool:
    """Whether the values are ions. A text file names no unit, so they must also look like it."""
    if axes.unit == "volts" or trace.min() < 0:
        return False
    plausible = trace.max() > 10 or np.array_equal(trace, np.rint(trace))
    # A background of ions has shot noise. An amplifier's offset has far less.
    low = float(np.quantile(trace, 0.1))
    noise = robust_sigma(np.diff(trace)) / math.sqrt(2)
    is_offset = low > 5 and (noise**2 < 0.3 * low or np.median(trace) > trace.mean() + noise / 4)
    return bool(plausible and not (is_offset and low > 0.02 * trace.max()))


def _quietest_row(trace: Trace) -> int:
    """Where to cut one period so that no peak is parted: at its start, unless a peak lies there."""
    level = ndimage.uniform_filter1d(trace, max(len(trace) // 100, 1), mode="wrap")
    residual = np.abs(level - np.median(level))
    if residual[0] <= max(5 * robust_sigma(residual), 1e-4 * residual.max()):
        return 0
    return int(ndimage.uniform_filter1d(residual, len(trace) // 8, mode="wrap").argmin())


def _search(
    values: Trace, counted: bool, ion_intensity: float | None, clipped: NDArray[np.bool_] | None
) -> tuple[list[ProfilePeak], Noise]:
    # Shot noise is tallest on the peaks, where it would pass for the sharpest of them.
    sigma = conditioning.correlation_sigma(values) if counted else conditioning.peak_sigma(values)
    if counted and ion_intensity is None:
        ion_intensity = _counted_ion_intensity(values, sigma)
    if counted and ion_intensity and np.quantile(values, 0.25) <= 3 * ion_intensity:
        baseline = np.full(len(values), counted_background(values, ion_intensity))
    else:
        baseline = adaptive_baseline(values, sigma)
    trace = values - baseline
    if not counted or ion_intensity is None:
        ion_intensity = _excess_roughness(trace, sigma)
    background = max(float(np.median(baseline)), 0.0) if counted else 0.0
    apexes = find_apexes(trace, sigma, ion_intensity, background=background)
    quiet = _quiet_rows(trace, apexes)
    noise = replace(_baseline_noise(trace, quiet, sigma), ion_intensity=ion_intensity)
    if quiet.sum() >= len(trace) / 4 and abs(offset := trace[quiet].mean()) < noise.sigma:
        trace = trace - offset  # the baseline's fit leaves out high noise with the peaks
    peaks = fit_profile(trace, apexes, noise, clipped)
    if (
        noise.variance(np.ones(_COLOUR_ROWS), np.zeros(_COLOUR_ROWS))
        > 2 * _COLOUR_ROWS * noise.sigma**2
    ):
        # Ripple comes and goes, so smoothing cannot be trusted to bring out what is lower than it.
        peaks = [peak for peak in peaks if peak.height >= 3.5 * noise.sigma]
    if peaks and np.median(values) <= 1e-4 * values.max() and np.mean(values < 0) < 0.2:
        peaks = _without_lumps(peaks, trace, sigma)
    return peaks, noise


def _without_lumps(peaks: list[ProfilePeak], trace: Trace, sigma: float) -> list[ProfilePeak]:
    """Drop the residue of a decoder that empties the baseline, where noise cannot be measured."""
    tallest, largest = max(peak.height for peak in peaks), max(peak.area for peak in peaks)
    notable = [
        Apex(round(peak.centre), peak.sigma, peak.height)
        for peak in peaks
        if peak.height > 0.01 * tallest and peak.sigma > sigma / 2
    ]
    rest = trace[_away_from(notable, len(trace))]
    least_height = 25 * float(rest.std()) if len(rest) else 0.0
    return [peak for peak in peaks if peak.area >= 0.05 * largest or peak.height >= least_height]


def _roughness(trace: Trace) -> Trace:
    """An estimate of each row's variance."""
    padded = np.pad(trace, _ROUGHNESS_ORDER // 2, "reflect")
    gain = math.comb(2 * _ROUGHNESS_ORDER, _ROUGHNESS_ORDER)
    return np.asarray(np.diff(padded, _ROUGHNESS_ORDER) ** 2 / gain)


def _counted_ion_intensity(counts: Trace, sigma: float) -> float:
    """Variance over mean: 1 for counted ions, and more for the pulses of a digitizer."""
    level = smoothed(counts, gaussian_kernel(max(sigma / 2, 1.0)))
    rows = level > 1e-3 * level.max()
    if sigma < 1.8:  # the peaks themselves are rough at this width, so ask the background
        rows = (level > 0) & ~ndimage.binary_dilation(level > 0.02 * level.max(), iterations=5)
    step = float(counts[counts > 0].min())
    if rows.sum() < _FEWEST_ROWS:
        return max(step, 1.0) if np.allclose(counts / step, np.rint(counts / step)) else 1.0
    weights = 1 / (level[rows] + 0.05 * level[rows].max())
    measured = float(weights @ _roughness(counts)[rows] / (weights @ level[rows]))
    # Neighbouring differences overlap, so only about a quarter of them are independent.
    return measured if measured > 1 + 2 * math.sqrt(8 / rows.sum()) else 1.0


def _excess_roughness(trace: Trace, sigma: float) -> float:
    """The variance that the tall peaks add for each unit of their height."""
    level = smoothed(trace, gaussian_kernel(max(sigma / 2, 0.3)))
    tall = level > 0.1 * level.max()
    if sigma < 1.8 or level.max() <= 0 or tall.all():
        return 0.0
    roughness = _roughness(trace)
    # Medians, because a clipped or square peak has a few sharp corners.
    on_peaks, elsewhere = (robust_sigma(np.sqrt(roughness[rows])) ** 2 for rows in (tall, ~tall))
    excess = on_peaks - elsewhere * (1 + 4 * math.sqrt(16 / tall.sum()))
    return (on_peaks - elsewhere) / float(np.median(level[tall])) if excess > 0 else 0.0


def _away_from(apexes: list[Apex], length: int) -> NDArray[np.bool_]:
    away = np.ones(length, np.bool_)
    for row, sigma, _ in apexes:
        away[max(round(row - 5 * sigma), 0) : round(row + 6 * sigma) + 1] = False
    return away


def _quiet_rows(trace: Trace, apexes: list[Apex]) -> NDArray[np.bool_]:
    """The rows away from every peak, and from the tail or hump that it stands on."""
    raised, _ = ndimage.label(trace > robust_sigma(trace[trace <= 0]))
    rows = [0, -1, *(apex.row for apex in apexes)]  # a peak may lie just beyond either end
    under = [raised[row] for row in rows if raised[row]]
    return _away_from(apexes, len(trace)) & ~np.isin(raised, under)


def _baseline_noise(trace: Trace, quiet: NDArray[np.bool_], sigma: float) -> Noise:
    count = int(quiet.sum())
    if count < 2 * _FEWEST_ROWS:
        return Noise(np.array([robust_sigma(np.sqrt(_roughness(trace))) ** 2]), 0.0)
    residuals = np.where(quiet, trace - trace[quiet].mean(), 0.0)
    lags = min(math.ceil(24 * sigma), count // 8)
    covariance = signal.correlate(residuals, residuals)[len(trace) - 1 :][:lags] / count
    # Only as far as it differs from zero: beyond that, the estimate adds nothing but scatter.
    clear = np.flatnonzero(np.abs(covariance) >= 3.5 * covariance[0] / math.sqrt(count))
    covariance = covariance[: 2 * clear[-1] + 1]
    covariance *= signal.windows.tukey(2 * len(covariance) + 1)[len(covariance) : -1]
    long_run = max(2 * covariance.sum() - covariance[0], covariance[0])
    return Noise(covariance, 0.0, math.sqrt(2 * long_run / count))
