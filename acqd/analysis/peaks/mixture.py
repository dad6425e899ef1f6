"""Measures all of a frame's ions together, as a mixture of Gaussian lines on a background.

Each round shares every point among the lines that cover it, in proportion to what each expects
there, and then refits each line to its share. A centre or width is a Gaussian-weighted moment,
which equals a least-squares fit and is little moved by a tail. An area is a plain sum.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from acqd.analysis.baseline import Trace
from acqd.analysis.peaks.points import Indexes, Points, span, sums

REACH_SCANS, _REACH_BINS = 4.0, 3.5
"""The half-size of the box around a line, in sigmas."""
_NARROWEST_SIGMA = 0.3
_NARROWEST_WINDOW = 1.0
"""A narrower weighting would pull a centre towards the middle of a cell."""
_PRIOR_IONS = 8.0
"""The weight of a line's first estimate, as a number of ions."""
_OVERLAP_PENALTY = 4.0
"""Scales the extra variance of points that lines share. Set by simulation."""
_DECODING_PENALTY = 1.2
"""The factor by which decoding raises an area's variance. Set by simulation."""


@dataclass
class Lines:
    """One entry for each isotope line. The lines of an ion are together, lightest first."""

    ion: Indexes
    scan: Trace
    sigma_scans: Trace
    """Both are the same for all lines of an ion."""
    bin: Trace
    sigma_bins: Trace
    area: Trace
    background: Trace
    """The intensity in one cell."""

    def take(self, chosen: Indexes) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[chosen] for f in fields(self)})


class Mixture:
    """Refines `lines` in place. The `point_` arrays have an entry for each point of each box."""

    def __init__(self, points: Points, lines: Lines, ion_intensity: float, rounds: int) -> None:
        self.lines, self._ion_intensity, self._has_drift = lines, ion_intensity, points.scans > 1
        self.scans = span(lines.scan, REACH_SCANS * lines.sigma_scans, points.scans)
        self.bins = span(lines.bin, _REACH_BINS * lines.sigma_bins, points.bins)
        self.point_line, point = points.within(self.scans, self.bins)
        self.point_scan, self.point_bin = points.scan[point], points.bin[point]
        self._whole, self._point = points.value[point], point
        self._first_sigmas = lines.sigma_scans, lines.sigma_bins
        for _ in range(rounds):
            self._share()
            self._refit()

        # A linear decoder spreads noise evenly over a bin's scans, half of it below zero.
        dips = np.bincount(points.bin, np.minimum(points.value, 0.0) ** 2, points.bins)
        dips = np.append(0.0, np.cumsum(2 * dips / points.scans))
        rows, columns = np.diff(self.scans, axis=0)[0], np.diff(self.bins, axis=0)[0]
        self.row_variance = (
            np.diff(dips[self.bins], axis=0)[0] + ion_intensity * lines.background * columns
        )
        """The variance of each line's baseline, in one scan."""
        doubtful = np.abs(self.point_value) * (1 - self._shares)
        self.area_variance = self.row_variance * rows + ion_intensity * (
            np.maximum(lines.area, ion_intensity) + _OVERLAP_PENALTY * self._by_line(doubtful)
        )
        if not np.array_equal(self._whole, np.rint(self._whole)):
            self.area_variance *= _DECODING_PENALTY
        self._overlap = 1 + _OVERLAP_PENALTY * self._by_line(doubtful) / np.maximum(
            lines.area, ion_intensity
        )

    def _by_line(self, values: Trace) -> Trace:
        return sums(self.point_line, values, len(self.lines.ion))

    def by_ion(self, values: Trace) -> Trace:
        """For each line, the sum over all lines of its ion."""
        return sums(self.lines.ion, values)[self.lines.ion]

    def _share(self) -> None:
        lines, line = self.lines, self.point_line
        self._from_scan = self.point_scan - lines.scan[line]
        self._from_bin = self.point_bin - lines.bin[line]
        distance = (self._from_scan / lines.sigma_scans[line]) ** 2 + (
            self._from_bin / lines.sigma_bins[line]
        ) ** 2
        height = np.maximum(lines.area, 0.1 * self._ion_intensity) / (
            lines.sigma_scans * lines.sigma_bins
        )
        # Real lines have skirts, which a weak neighbour should not take for its own.
        expected = height[line] * (np.exp(-distance / 2) + 0.01 / (1 + distance))
        self._shares = expected / np.bincount(self._point, expected)[self._point]
        self.point_value = self._whole * self._shares
        """The line's share of the point."""

    def _refit(self) -> None:
        lines, line = self.lines, self.point_line
        cells = np.diff(self.scans, axis=0)[0] * np.diff(self.bins, axis=0)[0]
        own_share = self._by_line(self._shares) / np.maximum(self._by_line(np.ones(len(line))), 1)
        lines.area = self._by_line(self.point_value) - lines.background * cells * own_share

        scan_window, bin_window = (
            np.maximum(sigma, _NARROWEST_WINDOW) for sigma in (lines.sigma_scans, lines.sigma_bins)
        )
        self._weights = np.exp(
            -((self._from_scan / scan_window[line]) ** 2 + (self._from_bin / bin_window[line]) ** 2)
            / 2
        )
        weighted = self.point_value * self._weights
        flat = lines.background * own_share * math.sqrt(math.tau) * bin_window
        flat *= math.sqrt(math.tau) * scan_window if self._has_drift else 1.0
        total = np.maximum(self._by_line(weighted) - flat, 0.0)

        def refit(
            offsets: Trace, sigma: Trace, window: Trace, pooled: bool
        ) -> tuple[Trace, Trace, Trace]:
            """The centre's shift, the new sigma, and how fast a shift lowers the first moment."""
            pool = self.by_ion if pooled else np.asarray
            first = pool(self._by_line(weighted * offsets))
            second = pool(self._by_line(weighted * offsets**2) - flat * window**2)
            prior = _PRIOR_IONS * self._ion_intensity / 2
            usual = 1 / (1 / sigma**2 + 1 / window**2)
            variance = (second + prior * usual) / (pool(total) + prior)
            variance = np.clip(variance, 0.01 * window**2, 0.65 * window**2)
            slope = (pool(total) + prior / 4) * (1 - variance / window**2)
            sigma = np.maximum((1 / variance - 1 / window**2) ** -0.5, _NARROWEST_SIGMA)
            return np.clip(first / slope, -window / 2, window / 2), sigma, slope

        shift, lines.sigma_scans, self._scan_slope = refit(
            self._from_scan, self._first_sigmas[0], scan_window, True
        )
        lines.scan = lines.scan + shift
        shift, lines.sigma_bins, self._bin_slope = refit(
            self._from_bin, self._first_sigmas[1], bin_window, False
        )
        lines.bin = lines.bin + shift

    def _moment_variance(self, offsets: Trace, sigma: Trace) -> Trace:
        """The variance of each line's weighted first moment, from shot and baseline noise."""
        ions = self._by_line(np.maximum(self.point_value, 0.0) * (self._weights * offsets) ** 2)
        baseline = self.row_variance * self.lines.sigma_scans * sigma**2 / 5
        least = self._ion_intensity**2 * sigma**2 / 10
        return np.asarray(self._ion_intensity * ions * self._overlap + baseline + least)

    def flank_ratio(self) -> Trace:
        """For each line, the higher of its ion's flanks in drift time over its top, unshared.

        It is 0.25 for a Gaussian, and near 1 for a stretch of a tail.
        """
        offsets = self._from_scan / self.lines.sigma_scans[self.point_line]
        before, top, after = (
            self.by_ion(self._by_line(self._whole * (np.abs(offsets - middle) < 0.6)))
            for middle in (-1.8, 0.0, 1.8)
        )
        return np.asarray(np.maximum(before, after) / np.maximum(top, self._ion_intensity))

    def scan_variance(self) -> Trace:
        """For each line, the variance of its ion's drift position."""
        moments = self.by_ion(self._moment_variance(self._from_scan, self.lines.sigma_scans))
        return np.asarray(moments / self._scan_slope**2)

    def bin_variance(self) -> Trace:
        lines = self.lines
        measured = self._moment_variance(self._from_bin, lines.sigma_bins) / self._bin_slope**2
        # A few ions can fall close together by chance.
        ions = np.maximum(lines.area / self._ion_intensity, 0.1)
        sigma = np.maximum(lines.sigma_bins, self._first_sigmas[1] * (ions < 30))
        return np.asarray(np.maximum(measured, sigma**2 / ions))

    def patch(self, first: int, stop: int) -> tuple[Trace, int, Indexes]:
        """One ion's share as a dense table, its first scan, and each line's first column.

        Its lines are `first` to `stop`, and their bins stand side by side.
        """
        own = slice(*np.searchsorted(self.point_line, [first, stop]))
        line = self.point_line[own]
        starts = np.append(0, np.cumsum(np.diff(self.bins[:, first:stop], axis=0)))
        low, high = self.scans[:, first].tolist()
        table = np.zeros((high - low, starts[-1]))
        columns = starts[line - first] + self.point_bin[own] - self.bins[0, line]
        table[self.point_scan[own] - low, columns] = self.point_value[own]
        return table, low, starts
