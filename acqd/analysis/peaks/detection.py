"""Where a trace has peaks, and roughly how large they are. `profile` then fits them."""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from acqd.analysis.baseline import robust_sigma
from acqd.analysis.mobility import FWHM_PER_SIGMA

Trace: TypeAlias = NDArray[np.float64]

_DETECTION_SIGMAS = 5.0
_SPLIT_SIGMAS = 3.5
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

    def shifted(self, rows: int, length: int) -> Self:
        return replace(self, centre=(self.centre + rows + 0.5) % length - 0.5)


def detect_peaks(
    trace: Trace, *, counted: bool, threshold: float = 0.01
) -> tuple[list[ProfilePeak], int]:
    """The peaks of one period whose baseline is at zero, and the quiet row at which it was cut.

    They are in order from that row. A peak must stand clear of the noise and reach `threshold`
    times the tallest. `counted` adds shot noise to what is measured.
    """
    if len(trace) < 4 or trace.max() <= 0:
        return [], 0
    sigma = dominant_sigma(trace)
    cut = int(ndimage.uniform_filter1d(np.abs(trace), round(16 * sigma), mode="wrap").argmin())
    guesses = _Smoothed(np.roll(trace, -cut), sigma, counted).guesses(threshold)
    return [guess.shifted(cut, len(trace)) for guess in guesses], cut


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
            _DETECTION_SIGMAS * self.floor,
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
        bends, _ = signal.find_peaks(self.bend, height=_SPLIT_SIGMAS * self.bend_noise)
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
