"""The counts of one m/z against drive frequency, and the peaks in them.

A scan may have uneven steps and holes, and is often more peak than baseline.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal

from acqd.analysis.baseline import Trace
from acqd.analysis.mobility import FWHM_PER_SIGMA

_HOLE_STEPS = 3.0
_DETECTION_SIGMAS = 4.5
_SMOOTHING = np.array([0.25, 0.5, 0.25])
_LEAST_DIP = 0.1
"""The least valley between two peaks, as a fraction of the height. Less may be source noise."""


@dataclass(frozen=True)
class Resonance:
    frequency_hz: float
    fwhm_hz: float
    height: float
    area: float
    points: int
    """The frequencies that `area` sums. Neither it nor `height` has the baseline taken off."""
    is_resolved: bool
    """False if the steps are too coarse to measure it. `fwhm_hz` is then an upper limit."""

    @property
    def resolving_power(self) -> float:
        return self.frequency_hz / self.fwhm_hz


@dataclass(frozen=True, eq=False)
class Scan:
    frequency_hz: Trace
    """Rising, with no repeats."""
    counts: Trace

    @classmethod
    def of_rows(cls, frequency_hz: Trace, counts: Trace) -> Self:
        """Rows for which the gate made the same frequency are averaged."""
        distinct_hz, row = np.unique(frequency_hz, return_inverse=True)
        return cls(distinct_hz, np.bincount(row, counts) / np.bincount(row))

    @cached_property
    def _stretches(self) -> list[NDArray[np.intp]]:
        """The indexes of each unbroken run of frequencies."""
        steps = np.diff(self.frequency_hz)
        beside = np.maximum(np.append(steps, 0)[1:], np.append(0, steps)[:-1])
        holes = np.flatnonzero(steps > _HOLE_STEPS * beside)
        return np.split(np.arange(len(self.counts)), holes + 1)

    def counts_at(self, frequency_hz: Trace) -> Trace:
        """NaN where the scan did not go."""
        counts = np.full(len(frequency_hz), np.nan)
        for rows in self._stretches:
            known_hz, known = self.frequency_hz[rows], self.counts[rows]
            counts = np.fmax(counts, np.interp(frequency_hz, known_hz, known, np.nan, np.nan))
        return counts

    def resonances(self) -> list[Resonance]:
        """In order of frequency. A peak whose top is at the end of a stretch is left out."""
        return [
            peak
            for rows in self._stretches
            for peak in _find(self.frequency_hz[rows], self.counts[rows])
        ]

    def thinned(self) -> Self:
        """With only a few of the frequencies at which no ions got through, for a quicker fit."""
        kept = ndimage.binary_dilation(self.counts > _highest_background(self.counts), iterations=2)
        kept[::5] = True
        return type(self)(self.frequency_hz[kept], self.counts[kept])

    def baseline(self, resonances: list[Resonance]) -> float:
        """The mean of the counts where no ions get through."""
        quiet = np.ones(len(self.counts), np.bool_)
        for peak in resonances:
            quiet &= np.abs(self.frequency_hz - peak.frequency_hz) > 1.5 * peak.fwhm_hz
        if not quiet.any():
            return 0.0
        counts = self.counts[quiet & (self.counts <= _highest_background(self.counts[quiet]))]
        return float(counts.mean())


def _highest_background(counts: Trace) -> float:
    # Ions that change shape on the way fill the space between two peaks, so no median will do.
    low = float(np.quantile(counts, 0.25))
    return low + 5 * math.sqrt(low + 1)


def _tops(counts: Trace, variance_per_count: float) -> dict[int, range]:
    """The maxima that stand clear of shot noise, each with the points above its half height."""
    # Equal maxima would each count as the highest, so a faint slope breaks ties.
    tilted = counts * np.linspace(1, 1 + 1e-9, len(counts))
    tops, found = signal.find_peaks(tilted, prominence=0, width=0)
    rise = found["prominences"]
    shot_noise = np.sqrt(variance_per_count * (2 * counts[tops] - rise + 2))
    clear = rise >= np.maximum(_DETECTION_SIGMAS * shot_noise, _LEAST_DIP * counts[tops])
    return {
        int(tops[i]): range(int(found["left_ips"][i]), int(found["right_ips"][i]) + 2)
        for i in np.flatnonzero(clear)
    }


def _find(frequency_hz: Trace, counts: Trace) -> list[Resonance]:
    # Smoothing brings out weak peaks, but would merge close ones, so it only adds to the list.
    sharp = _tops(counts, 1.0)
    smooth = _tops(ndimage.convolve1d(counts, _SMOOTHING), _SMOOTHING @ _SMOOTHING)
    weak = [top for top, crown in smooth.items() if sharp.keys().isdisjoint(crown)]
    apexes = sorted([*sharp, *weak])
    valleys = [left + int(counts[left:right].argmin()) for left, right in pairwise(apexes)]
    limits = pairwise([0, *valleys, len(counts) - 1])
    return [
        _measure(frequency_hz[first : last + 1], counts[first : last + 1], top - first)
        for top, (first, last) in zip(apexes, limits, strict=False)
    ]


def _measure(frequency_hz: Trace, counts: Trace, top: int) -> Resonance:
    """Fit a Gaussian to the upper part of a peak. Its foot is a triangle's, or a neighbour's."""
    height = float(counts[max(top - 1, 0) : top + 2].max())
    low = np.flatnonzero(counts < height / 2)
    first, last = max(low[low < top], default=0), min(low[low > top], default=len(counts) - 1)
    span_hz = float(frequency_hz[last] - frequency_hz[first])
    offsets = (frequency_hz[first : last + 1] - frequency_hz[top]) / span_hz
    crown = counts[first : last + 1] / height

    def residuals(parameters: Trace) -> Trace:
        scale, centre, sigma = parameters
        return np.asarray(scale * np.exp(-0.5 * ((offsets - centre) / sigma) ** 2) - crown)

    if is_resolved := bool(np.count_nonzero(crown >= 0.1) >= 3):
        bounds = ([0.5, offsets[0], 0.02], [1.5, offsets[-1], 1.0])
        fit = optimize.least_squares(residuals, [1, 0, 0.3], bounds=bounds)
        scale, centre, sigma = fit.x.tolist()
        fwhm_hz = FWHM_PER_SIGMA * sigma * span_hz
    else:
        scale, centre, fwhm_hz = 1.0, offsets @ crown / crown.sum(), 0.75 * span_hz
    centre_hz = frequency_hz[top] + centre * span_hz
    own = counts[np.abs(frequency_hz - centre_hz) <= 1.5 * fwhm_hz]
    return Resonance(
        float(centre_hz),
        float(fwhm_hz),
        float(scale * height),
        float(own.sum()),
        len(own),
        is_resolved,
    )
