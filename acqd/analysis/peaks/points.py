"""The non-zero values of a sparse frame, and the scales that are measured from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import csc_array

from acqd.analysis.baseline import Trace, robust_sigma
from acqd.analysis.peaks.conditioning import correlation_sigma

Indexes: TypeAlias = NDArray[np.intp]

_SAMPLED_LINES = 200
_LEAST_SAMPLED_SHARE = 0.002
_WIDEST_LINE_BINS = 256
_FEWEST_TELLING_IONS = 150.0
"""Weaker lines give poor estimates of width and noise, and are used only if there are no others."""


class Points:
    """In order of bin, and then of scan."""

    def __init__(self, frame: "csc_array[Any]") -> None:
        frame.sum_duplicates()
        self.frame = frame
        self.scans, self.bins = frame.shape
        self.value: Trace = frame.data
        self.scan: Indexes = frame.indices.astype(np.intp)
        self.bin: Indexes = np.repeat(np.arange(self.bins), np.diff(frame.indptr))

    @cached_property
    def _keys(self) -> Indexes:
        return self.bin * self.scans + self.scan

    def at(self, scans: Indexes, bins: Indexes) -> Trace:
        """The values at these places, or NaN outside the frame."""
        keys = bins * self.scans + scans
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        inside = (scans >= 0) & (scans < self.scans) & (bins >= 0) & (bins < self.bins)
        return np.where(inside, self.value[found] * (self._keys[found] == keys), np.nan)

    def within(self, scans: Indexes, bins: Indexes) -> tuple[Indexes, Indexes]:
        """Each pair of a box and a point in it. Both arguments are rows of starts and stops."""
        box, column = ranges(*bins)
        starts, stops = (np.searchsorted(self._keys, column * self.scans + s[box]) for s in scans)
        part, point = ranges(starts, stops)
        return box[part], point


def ranges(starts: Indexes, stops: Indexes) -> tuple[Indexes, Indexes]:
    """Every integer of each range, after the number of the range that it belongs to."""
    lengths = stops - starts
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(lengths) + lengths)[owner]


def sums(groups: Indexes, values: Trace, count: int = 0) -> Trace:
    """The sum of the values in each group, for at least `count` groups."""
    return np.asarray(np.bincount(groups, values, count), np.float64)


def span(centre: Trace, reach: Trace, length: int) -> Indexes:
    """The starts and stops of the indexes within `reach` of `centre`."""
    limits = [np.ceil(centre - reach - 0.5), np.floor(centre + reach + 0.5) + 1]
    return np.asarray(np.clip(limits, 0, length), np.intp)


@dataclass(frozen=True)
class Scales:
    """A frame's typical line widths, and the intensity of one ion."""

    sigma_scans: float
    sigma_bins: float
    ion_intensity: float
    """Variance over mean: 1 for counted ions, and about one ion's pulse for a digitizer."""


def measure_scales(points: Points, ion_intensity: float | None = None) -> Scales:
    """Measure the strongest lines. Overlap and saturation widen lines, so use a low quantile."""
    spectrum = sums(points.bin, points.value, points.bins)
    remaining = ndimage.uniform_filter1d(spectrum, 3, mode="constant")
    usual, high = np.quantile(remaining, [0.5, 0.9])
    least = _LEAST_SAMPLED_SHARE * remaining.max() + usual + 5 * (high - usual)
    widths: list[tuple[float, float, float]] = []
    dispersions = []
    for _ in range(_SAMPLED_LINES):
        top = int(remaining.argmax())
        if widths and remaining[top] <= least:
            break
        start = max(top - _WIDEST_LINE_BINS, 0)
        # Beside a taller line, the correlation is that line's. Its width is as good a sample.
        sigma_bins = correlation_sigma(spectrum[start : top + _WIDEST_LINE_BINS])
        reach = math.ceil(2 * sigma_bins)
        remaining[max(top - 3 * reach, 0) : top + 3 * reach + 1] = -np.inf
        start, stop = max(top - reach, 0), min(top + reach + 1, points.bins)
        own = slice(points.frame.indptr[start], points.frame.indptr[stop])
        profile = sums(points.scan[own], points.value[own], points.scans)
        sigma_scans = correlation_sigma(profile)
        widths.append((sigma_scans, sigma_bins, profile.sum()))
        if ion_intensity is None:
            apex = ndimage.uniform_filter1d(profile, math.ceil(2 * sigma_scans)).argmax()
            dispersions.append(_dispersion(points, own, (apex, top), (sigma_scans, sigma_bins)))
    if not ion_intensity:
        ion_intensity = _ion_intensity(points, np.array(dispersions))
        # A decoder smooths a faint band along drift time, but leaves each bin's total as it was.
        if (of_totals := _plateau_dispersion(spectrum)) > 1.4 * ion_intensity:
            ion_intensity = of_totals
    sigmas, areas = np.array(widths)[:, :2], np.array(widths)[:, 2]
    telling = areas >= min(
        _FEWEST_TELLING_IONS * ion_intensity, areas.max() - abs(areas.max()) / 1.5
    )
    sigma_scans, sigma_bins = np.quantile(sigmas[telling], 0.3, axis=0).tolist()
    return Scales(sigma_scans, sigma_bins, ion_intensity * _pulse_bins(points, spectrum))


def _plateau_dispersion(spectrum: Trace) -> float:
    """Variance over mean where the mass spectrum is level, or 0 if too little of it is."""
    level = ndimage.uniform_filter1d(spectrum, 15)
    is_level = (level > 0) & (ndimage.maximum_filter1d(spectrum, 15) < 1.8 * level)
    is_level &= ndimage.minimum_filter1d(spectrum, 15) > 0.4 * level
    if is_level.sum() < max(100, np.count_nonzero(spectrum) / 4):
        return 0.0
    bends = ndimage.convolve1d(spectrum, [-1.0, 2.0, -1.0])[is_level]
    return robust_sigma(bends / np.sqrt(6 * level[is_level])) ** 2


def _pulse_bins(points: Points, spectrum: Trace) -> float:
    """The width of one ion's pulse in bins. It multiplies the variance of a sum over bins.

    Where ions are sparse, a value has more neighbours in its own scan than in the next.
    """
    sparse = np.flatnonzero(spectrum[points.bin] <= np.quantile(spectrum[spectrum > 0], 0.7))
    sparse = sparse[:: len(sparse) // 20_000 + 1]
    scan, bin_, value = points.scan[sparse], points.bin[sparse], points.value[sparse]
    if len(sparse) < 200 or points.scans < 2:
        return 1.0
    beside, diagonal = (
        sum(float(np.nansum(value * points.at(scan + down, bin_ + lag))) for lag in (-2, -1, 1, 2))
        for down in (0, 1)
    )
    ratio = (beside - diagonal) / float(value @ value)
    return 1 + min(ratio, 3.0) if ratio > 0.1 and beside > 1.3 * diagonal else 1.0


def _dispersion(
    points: Points, own: slice, apex: tuple[Any, Any], sigmas: tuple[float, float]
) -> tuple[float, int, float]:
    """One line's reduced chi-square, its degrees of freedom, and the intensity that it rests on.

    The model is a drift profile times a line shape. Ions arrive independently, so the reduced
    chi-square is the intensity of one ion.
    """
    cells, near = [], np.ones(own.stop - own.start, np.bool_)
    for index, centre, sigma in zip((points.scan, points.bin), apex, sigmas, strict=True):
        offset = index[own] - centre + round(1.6 * sigma)
        near &= (offset >= 0) & (offset <= 2 * round(1.6 * sigma))
        cells.append(offset // math.ceil(sigma / 3))
    table = np.zeros((12, 12))
    np.add.at(table, (cells[0][near], cells[1][near]), points.value[own][near])
    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / (table.sum() or 1.0)
    if min(table.shape) < 2 or expected.min() <= 0:
        return 0.0, 0, 0.0
    dof = (table.shape[0] - 1) * (table.shape[1] - 1)
    return float(((table - expected) ** 2 / expected).sum()) / dof, dof, float(table.sum())


def _ion_intensity(points: Points, dispersions: Trace) -> float:
    """Estimate one ion's intensity from the lines' dispersions, given strongest first."""
    dispersions = dispersions[(dispersions[:, 1] > 0) & (dispersions[:, 2] > 0)]
    positive = points.value[points.value > 0]
    whole = bool(np.array_equal(points.value, np.rint(points.value)))
    if not len(dispersions):
        # Lines one bin wide have no shape to compare. A lone value is then taken to be one ion.
        gaps = np.diff(points.bin * (points.scans + 2) + points.scan, prepend=-9, append=-9) != 1
        lone = np.abs(points.value[gaps[1:] & gaps[:-1]])
        if whole and len(lone) >= 50 and np.median(lone) > 1:
            return float(lone @ lone / lone.sum())
        return 1.0 if whole else min(1.0, 1e-3 * float(positive.max()))
    ratios, _, areas = dispersions.T
    telling = dispersions[
        areas >= min(_FEWEST_TELLING_IONS * np.quantile(ratios, 0.25), areas.max() / 3)
    ]
    # The strongest lines read high, because they clip or show any flaw in the model.
    ratios, dofs, _ = telling[-max(len(telling) // 2, 12) :].T
    usual = ratios <= 2 * np.median(ratios)
    measured = float(np.average(ratios[usual], weights=dofs[usual]))
    if measured < 1.1 + 2 * math.sqrt(2 / dofs[usual].sum()) and (whole or measured > 0.3):
        return 1.0
    return max(measured, 1e-6 * float(positive.max()))
