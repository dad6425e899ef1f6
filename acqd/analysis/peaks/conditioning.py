"""Measures a trace before the peak search: gate transient, peak direction and peak width."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage, optimize, signal

from acqd.analysis.baseline import Trace, robust_sigma
from acqd.analysis.peaks.detection import gaussian_kernel, smoothed

_TRANSIENT_SHARE = 0.05
"""A gate transient starts within this share of the trace, counted from the gate's opening."""
_LEAST_ION_RESOLVING_POWER = 4.0
_CLEAR_SIGMAS = 6.0
_NARROWEST_SIGMA = 0.5


def transient_end(trace: Trace, gate_row: float) -> int:
    """The first row after the pickup from the switching gate, or 0 if there is none.

    Pickup comes too soon for its width to be an ion. The gate's closing makes the opposite swing.
    """
    deviation = trace - np.median(trace)
    size = np.abs(deviation)
    zone = int(gate_row + _TRANSIENT_SHARE * len(trace))
    if zone < 2 or gate_row >= len(trace):
        return 0
    # The baseline may wander, so the noise is measured about a running median.
    local = trace - ndimage.median_filter(trace, max(len(trace) // 20, 3))
    noise = max(robust_sigma(local), 1e-4 * size.max())
    tops, found = signal.find_peaks(np.pad(size, 1), prominence=_CLEAR_SIGMAS * noise, width=0)
    swings: list[tuple[int, float]] = []
    for top, fwhm in zip((tops - 1).tolist(), found["widths"].tolist(), strict=True):
        if top > zone:
            break
        too_soon = top - gate_row < _LEAST_ION_RESOLVING_POWER * fwhm + 2
        # A baseline that merely starts away from its median is no spike.
        is_spike = size[top] > 2 * np.median(size[top : top + 2 * zone])
        closes = swings and -3 < deviation[top] / deviation[swings[0][0]] < -1 / 3
        if is_spike and (too_soon or (closes and fwhm < 2 * swings[0][1] + 1)):
            swings.append((top, fwhm))
    if not swings or (len(swings) == 1 and _wraps(deviation, swings[0][0])):
        return 0
    window = math.ceil(4 * min(fwhm for _, fwhm in swings)) + 2
    return _settled(trace, swings[-1][0], min(max(window, len(trace) // 100), zone))


def _wraps(deviation: Trace, top: int) -> bool:
    """Whether this is a peak that began at the end of the period before."""
    return bool(deviation[-1] / deviation[top] > 0.25 and is_cyclic(deviation))


def _settled(trace: Trace, top: int, window: int) -> int:
    """The row at which the ringing and decay after `top` have died away, or an ion begins."""
    step = window // 16 + 1
    ahead = np.lib.stride_tricks.sliding_window_view(trace, window)
    swing = np.ptp(ahead[::step], axis=1)
    usual, swing = np.median(swing), swing[top // step :]
    over = (swing <= 1.3 * usual) | (swing > 1.5 * np.minimum.accumulate(swing) + usual)
    length = int(swing[: over.argmax() + 1].argmin()) * step
    # What still decays after that is slow enough for the baseline to follow.
    return top + 1 + min(length, int(2 * _TRANSIENT_SHARE * len(trace)))


def is_cyclic(trace: Trace) -> bool:
    """Whether the last row leads into the first, as it does in one period of many."""
    steps = np.abs(np.diff(trace))
    nearby = max(steps[:3].max(), steps[-3:].max())
    return bool(abs(trace[0] - trace[-1]) <= 2 * nearby + 4 * robust_sigma(steps))


def points_down(trace: Trace) -> bool:
    """Whether the peaks are dips. Ripple and wander bend both ways alike; peaks do not."""
    evidence = 0.0
    for sigma, bend in _bends(trace):
        clear = bend[np.abs(bend) > 4]
        evidence += float(np.sum(clear**3)) if sigma > 1 or len(trace) < 500 else 0.0
    if evidence:
        return evidence < 0
    low, middle, high = np.quantile(trace, [0.01, 0.5, 0.99])
    return bool(middle - low > 2 * (high - middle))


def peak_sigma(trace: Trace) -> float:
    """The width in rows of the peak that stands out most, whatever the baseline does."""
    scale, bend = max(_bends(trace), key=lambda pair: pair[1].max(), default=(1.0, trace * 0))
    top = int(bend.argmax())
    if bend[top] < _CLEAR_SIGMAS and (broad := _lone_peak_sigma(trace)):
        return broad
    # The curvature of a smoothed Gaussian changes sign one sigma from its middle.
    reach = sum(int((side <= 0).argmax()) - 0.5 for side in (bend[top:], bend[top::-1])) / 2
    return math.sqrt(max(reach**2 - scale**2, scale**2 / 9, _NARROWEST_SIGMA**2))


def _lone_peak_sigma(trace: Trace) -> float | None:
    """The width of a Gaussian on a constant, if that is all that the trace holds.

    A hump too broad to stand out by its curvature is otherwise taken for wander.
    """
    rows, values = np.linspace(0, 1, len(trace)), (trace - trace.min()) / np.ptp(trace)

    def misses(parameters: Trace) -> Trace:
        level, height, centre, sigma = parameters
        return np.asarray(level + height * np.exp(-0.5 * ((rows - centre) / sigma) ** 2) - values)

    top = rows[ndimage.uniform_filter1d(values, len(trace) // 10 + 1).argmax()]
    fit = optimize.least_squares(
        misses, [0.1, 0.5, top, 0.1], bounds=([-1, 0, 0, 0.02], [1, 2, 1, 1]), max_nfev=30
    )
    _, height, centre, sigma = fit.x.tolist()
    noise = robust_sigma(values - smoothed(values, gaussian_kernel(len(trace) / 50)))
    is_whole = 2 * sigma < centre < 1 - 2 * sigma and height > noise
    return sigma * len(trace) if is_whole and fit.fun.std() < 1.2 * noise + 0.02 * height else None


def correlation_sigma(values: Trace) -> float:
    """The sigma of the peaks in `values`, from how fast their autocorrelation falls.

    That is exp(−lag² / 4σ²) for a Gaussian. Noise adds only to lag 0, which is left out.
    """
    ceiling = np.sort(values)[int(0.7 * len(values))]
    values = values - max(np.minimum(values, ceiling).mean(), 0.0)
    size = fft.next_fast_len(2 * len(values), real=True)
    correlation = fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[: len(values)]
    if len(values) < 3 or correlation[1] <= 0:
        return _NARROWEST_SIGMA
    falls = np.maximum(correlation[1:] / correlation[1], 1e-9)
    # A neighbour, such as the next isotope, makes the correlation rise again.
    lowest = np.minimum.accumulate(falls)
    ends = (falls < 0.5) | ((lowest < 0.7) & (falls > 1.3 * lowest))
    lag = int(falls[: ends.argmax() + 1].argmin()) + 1 if ends.any() else len(falls)
    variance = (lag**2 - 1) / (-4 * math.log(min(falls[lag - 1], 0.9)))
    return max(math.sqrt(variance), _NARROWEST_SIGMA)


def _bends(trace: Trace) -> Iterator[tuple[float, Trace]]:
    """The downward curvature at each scale, in units of its typical size at that scale."""
    sigma, white_noise = 1.0, 0.0
    while sigma <= len(trace) / 12:
        kernel = np.convolve(gaussian_kernel(sigma), [-1.0, 2.0, -1.0])
        kernel /= np.linalg.norm(kernel)
        bend = smoothed(trace, kernel)
        typical = robust_sigma(bend)
        white_noise = white_noise or typical
        # A slope or a decay at either end would look like the flank of a peak.
        for side in (bend, bend[::-1]):
            edge = round(2 * sigma)
            side[: edge + int((side[edge:] * side[edge] <= 0).argmax())] = 0.0
        yield sigma, bend / max(typical, white_noise, 1e-4 * math.sqrt(sigma) * np.ptp(trace))
        sigma *= 2
