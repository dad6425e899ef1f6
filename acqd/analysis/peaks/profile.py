"""The peaks of a drift profile: their positions, widths and areas, and the noise between them."""

import math

import numpy as np
from scipy import ndimage, optimize

from acqd.analysis.baseline import robust_sigma
from acqd.analysis.peaks.detection import ProfilePeak, Trace, detect_peaks

_EXTENT_SIGMAS = 4.0
_NARROWEST_SIGMA = 1 / math.sqrt(12)  # That of a peak that fills one row evenly.
_MOST_FITTED_TOGETHER = 8


def fit_profile(
    trace: Trace, *, counted: bool, threshold: float = 0.01
) -> tuple[list[ProfilePeak], float]:
    """What `detect_peaks` finds, fitted, and the standard deviation of the rest of the trace."""
    found, cut = detect_peaks(trace, counted=counted, threshold=threshold)
    rolled, guesses = np.roll(trace, -cut), [peak.shifted(-cut, len(trace)) for peak in found]
    peaks = [
        peak.shifted(cut, len(trace))
        for group in _overlapping(guesses)
        for peak in _fit_group(rolled, group, guesses)
        if peak.area > 0
    ]
    noise = _baseline_noise(trace, peaks)
    if peaks and robust_sigma(trace) <= 1e-6 * trace.max():
        # A decoder that empties the baseline leaves rare lumps, with no dips to measure them by.
        largest = max(peak.area for peak in peaks)
        peaks = [peak for peak in peaks if peak.area >= 0.05 * largest or peak.height >= 25 * noise]
    return peaks, _baseline_noise(trace, peaks)


def _baseline_noise(trace: Trace, peaks: list[ProfilePeak]) -> float:
    quiet = np.ones(len(trace), np.bool_)
    for peak in peaks:
        quiet[peak.rows(6.0, len(trace))] = False
    return float(trace[quiet].std()) if quiet.any() else 0.0


def _overlapping(guesses: list[ProfilePeak]) -> list[list[ProfilePeak]]:
    groups: list[list[ProfilePeak]] = []
    for guess in guesses:
        last = groups[-1] if groups else []
        if 0 < len(last) < _MOST_FITTED_TOGETHER and (
            guess.centre - last[-1].centre < _EXTENT_SIGMAS * (guess.sigma + last[-1].sigma)
        ):
            last.append(guess)
        else:
            groups.append([guess])
    return groups


def _fit_group(
    trace: Trace, group: list[ProfilePeak], everyone: list[ProfilePeak]
) -> list[ProfilePeak]:
    """Fit Gaussians together, then share the measured intensity between them."""
    first, last = group[0].centre, group[-1].centre
    low = max(((first + p.centre) / 2 for p in everyone if p.centre < first), default=-1)
    high = min(((last + p.centre) / 2 for p in everyone if p.centre > last), default=len(trace) - 1)
    reach = 2 * _EXTENT_SIGMAS * max(peak.sigma for peak in group)
    rows = np.arange(
        math.floor(max(low, first - reach)) + 1, math.floor(min(high, last + reach)) + 1
    )
    values, scale = trace[rows], max(peak.height for peak in group)

    def shapes(parameters: Trace) -> Trace:
        heights, centres, sigmas = parameters.reshape(3, -1, 1)
        return np.asarray(heights * np.exp(-0.5 * ((rows - centres) / sigmas) ** 2))

    def residuals(parameters: Trace) -> Trace:
        return np.asarray(shapes(parameters).sum(axis=0) - values / scale)

    def jacobian(parameters: Trace) -> Trace:
        heights, centres, sigmas = parameters.reshape(3, -1, 1)
        offsets = (rows - centres) / sigmas
        by_height = np.exp(-0.5 * offsets**2)
        by_centre = heights * by_height * offsets / sigmas
        return np.concatenate([by_height, by_centre, by_centre * offsets]).T

    heights, centres, sigmas = np.array([(p.height / scale, p.centre, p.sigma) for p in group]).T
    slack = np.minimum(sigmas, np.diff(centres).min(initial=np.inf) / 2) + 0.25
    fit = optimize.least_squares(
        residuals,
        np.concatenate([heights, centres, sigmas]),
        jacobian,
        bounds=(
            np.concatenate([0 * heights, centres - slack, 0 * sigmas + _NARROWEST_SIGMA]),
            np.concatenate([10 * heights, centres + slack, 3 * sigmas]),
        ),
        ftol=1e-5,
        max_nfev=50,
    )
    fitted = shapes(fit.x)
    _, centres, sigmas = fit.x.reshape(3, -1)
    distances = np.abs(rows - centres[:, None])
    inside = np.min(distances - _EXTENT_SIGMAS * sigmas[:, None], axis=0) <= 0.5
    # A tail counts until it meets the baseline.
    inside = ndimage.binary_propagation(inside, mask=inside | (values > 0))
    claims = fitted + 1e-12 / (1 + distances) ** 4
    shares = inside * claims / claims.sum(axis=0)
    return [
        ProfilePeak(float(centre), float(sigma), float(scale * shape.max()), float(share @ values))
        for centre, sigma, shape, share in zip(centres, sigmas, fitted, shares, strict=True)
    ]
