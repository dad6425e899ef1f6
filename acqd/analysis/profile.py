"""Peaks in one dimension: a drift profile, or intensity against drive frequency."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal

from acqd.analysis.baseline import robust_sigma
from acqd.analysis.physics import FWHM_PER_SIGMA

Trace: TypeAlias = NDArray[np.float64]

DETECTION_SIGMAS = 5.0
_SPLIT_SIGMAS = 3.5
_EXTENT_SIGMAS = 4.0
_NARROWEST_SIGMA = 1 / math.sqrt(12)  # That of a peak that fills one row evenly.
_MOST_FITTED_TOGETHER = 8
_MOST_PEAKS = 500
_FEWEST_COUNTS = 10.0


@dataclass(frozen=True)
class ProfilePeak:
    """Positions and widths are in rows."""

    centre: float
    sigma: float
    height: float
    area: float

    @property
    def fwhm(self) -> float:
        return FWHM_PER_SIGMA * self.sigma

    def rows(self, sigmas: float, length: int) -> NDArray[np.int64]:
        """The rows within `sigmas` of the centre, wrapping round a period of `length`."""
        reach = max(sigmas * self.sigma, 0.5)
        first, last = math.ceil(self.centre - reach), math.floor(self.centre + reach)
        return np.arange(first, min(last + 1, first + length)) % length


def fit_profile(
    trace: Trace, *, counted: bool, threshold: float = 0.01, cyclic: bool = False
) -> list[ProfilePeak]:
    """The peaks of a trace whose baseline is at zero, in order of position.

    A peak must stand clear of the noise and reach `threshold` times the tallest. `counted` adds
    shot noise to what is measured. In a `cyclic` trace a peak may straddle the two ends.
    """
    rolled, start, guesses = _locate(trace, counted, threshold, cyclic)
    peaks = [peak for group in _overlapping(guesses) for peak in _fit_group(rolled, group, guesses)]
    return _unrolled([peak for peak in peaks if peak.area > 0], start, len(trace))


def locate_peaks(trace: Trace, *, counted: bool, cyclic: bool) -> list[ProfilePeak]:
    """As `fit_profile`, but quick and rough: nothing is fitted."""
    _, start, guesses = _locate(trace, counted, 0.01, cyclic)
    return _unrolled(guesses, start, len(trace))


def _locate(
    trace: Trace, counted: bool, threshold: float, cyclic: bool
) -> tuple[Trace, int, list[ProfilePeak]]:
    """The trace, rolled to start where it is quiet; that start; and guesses in its rows."""
    if len(trace) < 4 or trace.max() <= 0:
        return trace, 0, []
    sigma, start = dominant_sigma(trace), 0
    if cyclic:
        start = int(
            ndimage.uniform_filter1d(np.abs(trace), round(16 * sigma), mode="wrap").argmin()
        )
    rolled = np.roll(trace, -start)
    return rolled, start, _Smoothed(rolled, sigma, counted).guesses(threshold)


def _unrolled(peaks: list[ProfilePeak], start: int, rows: int) -> list[ProfilePeak]:
    moved = [replace(peak, centre=(peak.centre + start + 0.5) % rows - 0.5) for peak in peaks]
    return sorted(moved, key=lambda peak: peak.centre)


def baseline_noise(trace: Trace, peaks: list[ProfilePeak]) -> float:
    """The standard deviation of the trace away from its peaks."""
    quiet = np.ones(len(trace), np.bool_)
    for peak in peaks:
        quiet[peak.rows(6.0, len(trace))] = False
    return float(trace[quiet].std()) if quiet.any() else 0.0


def without_residue(trace: Trace, peaks: list[ProfilePeak]) -> list[ProfilePeak]:
    """A decoder that empties the baseline leaves rare lumps, with no dips to measure them by."""
    if not peaks or robust_sigma(trace) > 1e-6 * trace.max():
        return peaks
    largest, noise = max(peak.area for peak in peaks), baseline_noise(trace, peaks)
    return [peak for peak in peaks if peak.area >= 0.05 * largest or peak.height >= 25 * noise]


def signal_to_noise(height: float, noise: float) -> float | None:
    """None where the baseline is flat, to within the rounding of a decoder."""
    return height / noise if noise > 1e-9 * height else None


def dominant_sigma(trace: Trace) -> float:
    """The width of the strongest peak, from the Gaussian that matches it best."""
    sigma, best_sigma, best = 0.5, 0.5, 0.0
    while sigma < min(len(trace) / 8, 2000):
        kernel = _gaussian_kernel(sigma)
        response = float(signal.convolve(trace, kernel / np.linalg.norm(kernel), "same").max())
        # A still wider one may match better again, by spanning several peaks.
        if response < 0.9 * best:
            break
        if response > best:
            best_sigma, best = sigma, response
        sigma *= math.sqrt(2)
    return best_sigma


def _gaussian_kernel(sigma: float) -> Trace:
    kernel = signal.windows.gaussian(2 * math.ceil(4 * sigma) + 1, sigma)
    return np.asarray(kernel / kernel.sum())


class _Smoothed:
    """A lightly smoothed trace and its curvature, each with its noise."""

    def __init__(self, trace: Trace, sigma: float, counted: bool) -> None:
        self.sigma, self.counted = sigma, counted
        kernel = _gaussian_kernel(max(0.4 * sigma, 0.3))
        bend_kernel = np.convolve(kernel, [-1.0, 2.0, -1.0])
        self.level = np.asarray(signal.convolve(trace, kernel, "same"))
        self.bend = np.asarray(signal.convolve(trace, bend_kernel, "same"))
        """Positive at a top, negative in a valley."""
        signal_level = np.maximum(self.level, 0.0)
        self.floor = robust_sigma(self.level)
        matched = _gaussian_kernel(sigma)
        self.counts = signal.convolve(trace, matched / (matched @ matched), "same")
        """The area of a peak of the usual width, if one were centred here."""
        variance = max(self._variance_per_unit(trace), float(counted)) * signal_level
        self.level_noise = np.sqrt(self.floor**2 + variance * (kernel @ kernel))
        self.bend_noise = np.sqrt(
            robust_sigma(self.bend) ** 2 + variance * (bend_kernel @ bend_kernel)
        )

    def _variance_per_unit(self, trace: Trace) -> float:
        """How rough the tall peaks are. Decoders and analogue detectors add to shot noise."""
        tall = self.level >= 0.1 * self.level.max()
        # An eighth difference passes white noise, and next to nothing of a well-sampled peak.
        roughness = np.diff(np.pad(trace, 4), 8)[tall] ** 2 / math.comb(16, 8)
        return float(roughness.sum() / self.level[tall].sum()) if self.level.max() > 0 else 0.0

    def guesses(self, threshold: float) -> list[ProfilePeak]:
        least = max(
            DETECTION_SIGMAS * self.floor,
            self._ghost_height(),
            max(threshold, 1e-9) * self.level.max(),
        )
        tall = (self.level >= least) & (self.counts >= _FEWEST_COUNTS if self.counted else True)
        apexes = self._tops(tall, least)
        for shoulder in self._shoulders(tall):
            if len(apexes) < _MOST_PEAKS and self._stands_apart(shoulder, apexes):
                apexes.append(shoulder)
        return [self._guess(apex) for apex in sorted(apexes)]

    def _ghost_height(self) -> float:
        """A linear decoder's ghosts go down as far and as often as up, so the dips bound them.

        In volts, a few lone dips say nothing of the kind: a switching gate makes those.
        """
        depth = np.maximum(-self.level, 0.0)
        lobes, count = ndimage.label(depth > 0)
        deepest = np.sort(ndimage.maximum(depth, lobes, np.arange(1, count + 1)))[::-1]
        if self.counted and len(deepest):
            return float(np.clip(self.level.max(), deepest[0], 1.5 * deepest[0]))
        return float(min(1.5 * deepest[0], 3 * deepest[3])) if len(deepest) > 3 else 0.0

    def _tops(self, tall: NDArray[np.bool_], least: float) -> list[int]:
        # Equal maxima would each count as the highest, so a faint slope breaks ties.
        tilted = np.pad(self.level * np.linspace(1, 1 + 1e-9, len(self.level)), 1)
        tops, found = signal.find_peaks(tilted, height=least, prominence=least / 2)
        tops, prominences = tops - 1, found["prominences"]
        clear = prominences >= _SPLIT_SIGMAS * math.sqrt(2) * self.level_noise[tops]
        # A peak one or two rows wide looks like roughness, but a deep valley is never in doubt.
        clear |= prominences >= 0.75 * self.level[tops]
        return self._tallest(tops[clear & tall[tops]])

    def _shoulders(self, tall: NDArray[np.bool_]) -> list[int]:
        bends, _ = signal.find_peaks(self.bend, height=2 * self.bend_noise)
        return self._tallest(bends[tall[bends]])

    def _tallest(self, rows: NDArray[np.intp]) -> list[int]:
        return [int(row) for row in rows[np.argsort(-self.level[rows])][:_MOST_PEAKS]]

    def _stands_apart(self, row: int, apexes: list[int]) -> bool:
        """One peak, however skewed or flat, never bends upward between two downward bends."""
        below = max((apex for apex in apexes if apex <= row), default=None)
        above = min((apex for apex in apexes if apex > row), default=None)
        between = [
            slice(min(row, apex), max(row, apex) + 1) for apex in (below, above) if apex is not None
        ]
        return bool(between) and all(
            (self.bend[rows] < -_SPLIT_SIGMAS * self.bend_noise[rows]).any() for rows in between
        )

    def _guess(self, apex: int) -> ProfilePeak:
        low = self.level < self.level[apex] / 2
        sides = [int(side.argmax()) for side in (low[apex:], low[apex::-1]) if side.any()]
        sigma = (2 * min(sides) - 1) / FWHM_PER_SIGMA if sides else self.sigma
        sigma, height = max(sigma, 0.5), float(self.level[apex])
        return ProfilePeak(apex, sigma, height, height * sigma * math.sqrt(math.tau))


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
