"""Finds the peaks of a baseline-corrected trace. `profile` then measures them.

The trace is smoothed at several scales, from fine to coarse. A maximum is a peak if it stands
clear of the baseline's noise at that scale, and of the valley that parts it from a taller one. The
noise is measured, not assumed white, so ripple counts as noise. A shoulder is a peak if the trace
bends upward between it and its neighbours, which a single peak never does, however skewed or flat.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from acqd.analysis.baseline import Trace, robust_sigma
from acqd.analysis.mobility import FWHM_PER_SIGMA

_SCALES = (0.06, 0.2, 0.5, 1.0, 3.0, 9.0)
"""Smoothing widths, in units of the dominant peak's."""
_DETECTION_SIGMAS = 5.0
_BEND_SIGMAS = 4.0
_LEAST_BEND = 0.02
"""A shoulder needs this fraction of its neighbour's curvature. Single peaks wiggle less."""
_FEWEST_IONS = 10.0
_MOST_PEAKS = 500


class Apex(NamedTuple):
    """A first estimate of a peak, in rows."""

    row: int
    sigma: float
    height: float


def gaussian_kernel(sigma: float) -> Trace:
    reach = math.ceil(4 * sigma)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(kernel / kernel.sum())


def smoothed(trace: Trace, kernel: Trace) -> Trace:
    """The convolution, with the trace reflected at its ends."""
    if len(kernel) < 100:
        return ndimage.convolve1d(trace, kernel, mode="reflect")
    return np.asarray(
        signal.fftconvolve(np.pad(trace, len(kernel) // 2, "symmetric"), kernel, "valid")
    )


def find_apexes(
    trace: Trace,
    sigma: float,
    ion_intensity: float,
    *,
    background: float = 0.0,
    least_height: float = 0.0,
    scales: Iterable[float] = _SCALES,
) -> list[Apex]:
    """In order of row. `sigma` is the dominant peak's width.

    A value's shot noise has a variance of `ion_intensity` times the value and `background`.
    """
    apexes: list[Apex] = []
    levels: list[_Level] = []
    for smoothing in sorted({max(scale * sigma, 0.3) for scale in scales}):
        if levels and smoothing > len(trace) / 16:
            break
        white_noise = levels[0].white_noise if levels else 0.0
        levels.append(_Level(trace, smoothing, ion_intensity, background, white_noise))
        apexes += levels[-1].tops(apexes, least_height, sigma)
    for level in levels:
        if level.smoothing <= max(sigma, 0.3):
            apexes += level.shoulders(apexes, least_height, sigma)
    apexes = sorted(sorted(apexes, key=lambda apex: -apex.height)[:_MOST_PEAKS])
    # Where two peaks overlap, only their tips show, and those look too narrow.
    gaps = np.diff([-math.inf, *(apex.row for apex in apexes), math.inf])
    gaps = np.minimum(gaps[:-1], gaps[1:])
    least = np.where(gaps < 4 * sigma, np.minimum(gaps / 3, sigma / 2), 0.0).tolist()
    return [a._replace(sigma=max(a.sigma, low)) for a, low in zip(apexes, least, strict=True)]


def _dips(values: Trace) -> tuple[NDArray[np.intp], Trace]:
    """Where each stretch below the baseline starts, and its depth."""
    starts = np.flatnonzero(np.diff(values < 0, prepend=False) & (values < 0))
    return starts, -np.minimum.reduceat(values, starts)


def _ghost_height(depths: Trace, lone_dips: int) -> float:
    """Ripple and a linear decoder's ghosts go down as far as they go up, so the dips bound them.

    A few lone dips say nothing of the kind: interference makes those.
    """
    if len(depths) <= lone_dips:
        return 0.0
    deepest = np.sort(depths)[::-1]
    return float(min(1.6 * deepest[0], 3 * deepest[lone_dips]))


class _Level:
    """The trace smoothed at one scale, with its noise."""

    def __init__(
        self,
        trace: Trace,
        smoothing: float,
        ion_intensity: float,
        background: float,
        white_noise: float,
    ) -> None:
        self.smoothing, self._ion_intensity = smoothing, ion_intensity
        self._kernel = gaussian_kernel(smoothing)
        self._values = smoothed(trace, self._kernel)
        gain = float(np.linalg.norm(self._kernel))
        # Peaks point up, so whatever dips below the baseline is noise.
        self._floor = max(
            robust_sigma(self._values[self._values <= 0]),
            gain * white_noise,
            gain * math.sqrt(ion_intensity * background),
            1e-9 * self._values.max(),
        )
        self.white_noise = self._floor / gain
        self._dip_rows, self._depths = _dips(self._values)
        self._least_height = max(_DETECTION_SIGMAS * self._floor, _ghost_height(self._depths, 3))
        self._shot_variance = ion_intensity * np.maximum(self._values, 0.0)
        self._noise = np.sqrt(self._floor**2 + self._shot_variance * gain**2)

    def tops(self, known: list[Apex], least_height: float, sigma: float) -> list[Apex]:
        """The clear maxima that have no known peak under them."""
        # Equal maxima would each count as the highest, so a faint slope breaks ties.
        values = self._values * np.linspace(1, 1 + 1e-9, len(self._values))
        least = max(self._least_height, least_height)
        rows, found = signal.find_peaks(values, height=least, prominence=least / 2, width=0)
        # Noise hides the width of a weak peak at a fine scale, so that is left to a coarser one.
        least_sigmas = 3 if self.smoothing >= sigma / 2 else 8
        apexes = []
        for i, row in enumerate(rows.tolist()):
            left, right = found["left_ips"][i], found["right_ips"][i]
            valley = max(found["left_bases"][i], found["right_bases"][i], key=values.__getitem__)
            # The farther off the valley, the more chances noise had to make it.
            chances = 1 + min(abs(valley - row), 4 * (right - left)) / (4 * self.smoothing + 1)
            needed = (2.7 + 0.8 * math.sqrt(math.log(chances))) * math.hypot(
                self._noise[row], self._noise[valley]
            )
            # The shorter side, since the other may run on into a tail or a neighbour.
            side = min(row - left, right - row)
            width = min(right - left, 2.5 * side) / FWHM_PER_SIGMA
            area = values[row] * max(width, 0.4) * math.sqrt(math.tau)
            if (
                found["prominences"][i] >= min(needed, 0.9 * values[row])
                and area >= _FEWEST_IONS * self._ion_intensity
                and values[row] >= least_sigmas * self._noise[row]
                and values[row] >= self._ripple_near(row, max(width, sigma))
                and not any(left - 1 < apex.row < right + 1 for apex in known)
            ):
                own = math.sqrt(max(width**2 - self.smoothing**2, width**2 / 4, 0.25))
                apexes.append(Apex(row, max(own, min(sigma, width) / 2), float(values[row])))
        return apexes

    def _ripple_near(self, row: int, sigma: float) -> float:
        """Ripple may be far stronger in one part of the trace, as it is soon after the gate."""
        return _ghost_height(self._depths[np.abs(self._dip_rows - row) < 20 * sigma], 1)

    def shoulders(self, known: list[Apex], least_height: float, sigma: float) -> list[Apex]:
        """Shoulders: significant downward curvature, with upward curvature towards each peak."""
        if not known:
            return []
        second_difference = [-1.0, 2.0, -1.0]
        bend = ndimage.convolve1d(self._values, second_difference)
        gain = float(np.linalg.norm(np.convolve(self._kernel, second_difference)))
        quiet = np.abs(self._values) <= 3 * self._floor
        noise = _BEND_SIGMAS * np.sqrt(
            robust_sigma(bend[quiet]) ** 2 + self._shot_variance * gain**2
        )
        rows, _ = signal.find_peaks(bend, height=noise)
        rows = rows[self._values[rows] >= max(self._least_height, least_height)]
        upward = np.cumsum(bend < -noise)
        taken, apexes = [apex.row for apex in known], []
        for row in rows[np.argsort(-bend[rows])][:_MOST_PEAKS].tolist():
            nearest = min(taken, key=lambda other: abs(other - row))
            parted = all(upward[row] != upward[other] for other in taken)
            if parted and bend[row] >= _LEAST_BEND * bend[nearest]:
                taken.append(row)
                width = min(sigma, abs(nearest - row) / 2)
                apexes.append(Apex(row, max(width, 0.5), float(self._values[row]) / 2))
        return apexes
