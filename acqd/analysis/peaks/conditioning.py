"""What must be known of a trace before it is searched: gate transient, direction, peak width."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage, signal

from acqd.analysis.baseline import Trace, robust_sigma
from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.analysis.peaks.detection import gaussian_kernel, smoothed

_TRANSIENT_SHARE = 0.05
"""A gate transient starts within this share of the trace, counted from the gate's opening."""
_LEAST_ION_RESOLVING_POWER = 4.0
_CLEAR_SIGMAS = 6.0
_NARROWEST_SIGMA = 0.5


def transient_end(trace: Trace, gate_row: float) -> int:
    """The first row after the pickup from the switching gate, or 0 if there is none.

    Pickup is told from an ion by coming too soon for its width, and by swinging both ways.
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
        too_soon = top <= zone and top - gate_row < _LEAST_ION_RESOLVING_POWER * fwhm + 2
        if too_soon and size[top] < 2 * np.median(size[top : top + 2 * zone]):
            continue  # no spike, only a baseline that starts away from its median
        if too_soon or (swings and _answers(deviation, swings, top, fwhm, zone)):
            swings.append((top, fwhm))
        elif top > zone:
            break
    if not swings or (len(swings) == 1 and _wraps(deviation, swings[0][0])):
        return 0
    return _settled(deviation, swings[-1][0], noise)


def _answers(
    deviation: Trace, swings: list[tuple[int, float]], top: int, fwhm: float, zone: int
) -> bool:
    """Whether a swing is ringing from the last one, or the gate's closing edge."""
    (first, first_fwhm), (last, last_fwhm) = swings[0], swings[-1]
    rings = -1.5 < deviation[top] / deviation[last] < 0 and top - last < 3 * min(fwhm, last_fwhm)
    closes = top <= zone and -3 < deviation[top] / deviation[first] < -1 / 3
    return bool(rings or (closes and fwhm < 2 * first_fwhm + 1))


def _wraps(deviation: Trace, top: int) -> bool:
    """Whether this is a peak that began at the end of the period before."""
    return bool(deviation[-1] / deviation[top] > 0.25 and is_cyclic(deviation))


def _settled(deviation: Trace, top: int, noise: float) -> int:
    """The row at which the decay from `top` meets the baseline, or something else begins."""
    decay = np.sign(deviation[top]) * deviation[top:]
    lowest = np.minimum.accumulate(decay)
    over = (decay <= noise) | (decay - lowest > _CLEAR_SIGMAS * noise)
    length = int(decay[: over.argmax() + 1].argmin()) if over.any() else len(decay)
    # What still decays after that is slow enough for the baseline to follow.
    return top + min(length, int(2 * _TRANSIENT_SHARE * len(deviation)))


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
    candidates = [(bend.max(), sigma, int(bend.argmax())) for sigma, bend in _bends(trace)]
    if not candidates:
        return 1.0
    _, scale, row = max(candidates)
    smoothing = scale / 4
    while True:
        level = smoothed(trace, gaussian_kernel(smoothing))
        tops, found = signal.find_peaks(np.pad(level, 1, "minimum"), prominence=0, width=0)
        near = np.abs(tops - 1 - row) <= 2 * scale + 4 * smoothing
        if not near.any():
            return scale
        best = np.flatnonzero(near)[found["prominences"][near].argmax()]
        # The shorter side, since the other may run on into a tail or a neighbour.
        half = min(tops[best] - found["left_ips"][best], found["right_ips"][best] - tops[best])
        sigma = float(2 * half / FWHM_PER_SIGMA)
        if sigma < 12 * smoothing or smoothing > len(trace) / 50:
            return max(min(sigma, 12 * smoothing), _NARROWEST_SIGMA)
        smoothing *= 2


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
        yield sigma, bend / max(typical, white_noise, 1e-4 * math.sqrt(sigma) * np.ptp(trace))
        sigma *= 2
