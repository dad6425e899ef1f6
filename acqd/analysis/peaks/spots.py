"""The spots of a sparse frame: each is one isotope line at one drift time.

The frame is smoothed to a little under the width of its lines. Every cell then belongs to the
maximum that it climbs to, and two maxima become one spot unless the valley between them is deeper
than shot noise allows. So a broad, noisy feature is one spot. All of it works on the non-zero
cells alone, in a time proportional to their number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from acqd.analysis.baseline import Trace
from acqd.analysis.peaks.points import Indexes, Points, Scales, sums

UNRESOLVED_SIGMA_BINS = 5.0
"""A spot this wide is seldom one line: it is an unresolved envelope, or a patch of a band."""
_SMOOTHING = 0.65
"""The smoothing width, as a fraction of a line's sigma."""
_LOWEST_CELL_IONS = 0.8
_VALLEY_SIGMAS = 3.5
_DEEP_VALLEY_SIGMAS = 1.8
"""The significance needed by a valley that falls below `_DEEP_VALLEY` of the lower maximum."""
_DEEP_VALLEY = 0.35
_LONG_SIGMAS = 3.0
"""A spot longer than this multiple of a typical line must be bounded by deep valleys."""
_USUAL_CELLS = 100
_LEAST_DIP = 0.08
_CROWN = 0.3
"""Only what rises above this share of a spot's height places it, since detectors add a tail."""
_CROWN_VARIANCE = 0.358
"""That part of a two-dimensional Gaussian has this share of its variance."""
_FEWEST_BLOCKS = 1000
_GHOST_PER_DIP = 1.5
_BACKGROUND_OFFSETS = np.r_[-48:0:4, 4:49:4]
"""Where the background is sampled, in sigmas from a spot."""


@dataclass(frozen=True)
class Spots:
    """The arrays have an entry for each spot, in order of bin."""

    level: Callable[[float, Trace], Trace]
    """The smoothed frame at one scan and several bins, in the unit of `ions`."""
    blur: tuple[float, float]
    """The sigmas of a typical line in the smoothed frame, in scans and bins."""
    scan: Trace
    bin: Trace
    sigma_scans: Trace
    sigma_bins: Trace
    ions: Trace
    """The height above the background, as the ions in a line of the typical width."""
    floor: Trace
    """The height of the background, in the same unit."""
    significance: Trace
    """The height above the background, in standard deviations."""


def find_spots(points: Points, scales: Scales) -> Spots:
    across, along = (
        _Smoothing(points.scans, scales.sigma_scans),
        _Smoothing(points.bins, scales.sigma_bins),
    )
    share = across.share * along.share
    crowded, strays = _crowded(points, scales)
    smooth = Points(csc_array(across.matrix.T @ (crowded @ along.matrix) / scales.ion_intensity))

    by_scan = smooth.frame.tocsr()

    def level(scan: float, bins: Trace) -> Trace:
        row = min(round(scan / across.step), smooth.scans - 1)
        start, stop = by_scan.indptr[row : row + 2]
        if start == stop:
            return np.zeros(len(bins))
        cells = np.rint(bins / along.step).astype(by_scan.indices.dtype)
        found = start + np.minimum(
            np.searchsorted(by_scan.indices[start:stop], cells), stop - start - 1
        )
        return np.asarray(
            np.maximum(by_scan.data[found], 0.0) * (by_scan.indices[found] == cells) / share
        )

    blur = (
        math.hypot(1, _SMOOTHING) * scales.sigma_scans,
        math.hypot(1, _SMOOTHING) * scales.sigma_bins,
    )
    kept = np.flatnonzero(smooth.value >= _LOWEST_CELL_IONS)
    if not len(kept):
        return Spots(level, blur, *np.empty((7, 0)))
    scan, bin_, value = smooth.scan[kept], smooth.bin[kept], smooth.value[kept]
    summit, valley = _watershed(scan, bin_, value, smooth.scans)
    tops, spot = np.unique(summit, return_inverse=True)
    height = value[tops]

    crown = np.maximum(value - _CROWN * height[spot], 0.0)
    (scans, sigma_scans), (bins, sigma_bins) = (
        axis.moments(spot, cells, crown, height / share)
        for axis, cells in ((across, scan), (along, bin_))
    )
    steps = [
        np.rint(np.outer(sigma / axis.step, _BACKGROUND_OFFSETS)).astype(np.intp)
        for axis, sigma in ((across, sigma_scans), (along, sigma_bins))
    ]
    rows, columns = scan[tops, None], bin_[tops, None]
    along_drift = row_quantile(smooth.at(rows + steps[0], columns))
    # A large ion's own isotopes fill the near samples, but not the far ones.
    near, far = (row_quantile(smooth.at(rows, columns + times * steps[1])) for times in (1, 5))
    background = np.maximum(along_drift, np.minimum(near, 1.5 * far + 0.5))
    background = np.maximum(background, strays * across.weight * along.weight)
    # The variance of a smoothed value is half its mean, so its root has a variance of an eighth.
    significance = math.sqrt(8) * (np.sqrt(height) - np.sqrt(background))
    # A stretch of a long tail or a band has no top of its own, only noise.
    is_long = (
        np.maximum(sigma_scans / scales.sigma_scans, sigma_bins / scales.sigma_bins) > _LONG_SIGMAS
    )
    is_tail = is_long & (valley[tops] > _DEEP_VALLEY * height)
    before, top, after = (
        np.nansum(
            smooth.at(
                rows,
                np.rint((bins[:, None] + np.outer(sigma_bins, at)) / along.step).astype(np.intp),
            ),
            axis=1,
        )
        for at in np.add.outer([-1.8, 0.0, 1.8], [-0.5, -0.25, 0.25, 0.5])
    )
    is_tail |= (sigma_bins > UNRESOLVED_SIGMA_BINS) & (np.maximum(before, after) > 0.7 * top)
    significance[is_tail] = np.minimum(significance[is_tail], 2.0)
    # A linear decoder's ghosts and noise go down as far as they go up.
    dips = np.zeros(smooth.bins)
    negative = smooth.value < 0
    np.maximum.at(dips, smooth.bin[negative], -smooth.value[negative])
    real = np.flatnonzero((significance > 1) & (height > _GHOST_PER_DIP * dips[bin_[tops]]))
    fields = (
        scans,
        bins,
        sigma_scans,
        sigma_bins,
        (height - background) / share,
        background / share,
        significance,
    )
    return Spots(level, blur, *np.array(fields)[:, real[np.argsort(bins[real])]])


class _Smoothing:
    """Gaussian smoothing of one axis, sampled only as finely as it needs."""

    def __init__(self, length: int, sigma: float) -> None:
        self._line_sigma, self._sigma = sigma, _SMOOTHING * sigma
        self.step = max(int(self._sigma), 1)
        reach = round(2.5 * self._sigma) if length > 1 else 0
        offsets = np.arange(-reach, reach + 1)
        kernel = np.exp(-0.5 * (offsets / self._sigma) ** 2)
        self.weight = float(kernel.sum())
        line = np.exp(-0.5 * (offsets / sigma) ** 2)
        self.share = float(kernel @ line) / (math.sqrt(math.tau) * sigma) if length > 1 else 1.0
        """The smoothed height of a typical line of unit area."""
        sources = np.arange(0, length, self.step)[:, None] + offsets
        weights = kernel * ((sources >= 0) & (sources < length))
        starts = np.arange(len(sources) + 1) * len(offsets)
        self.matrix: csc_array[Any] = csc_array(
            (weights.ravel(), np.clip(sources, 0, length - 1).ravel(), starts),
            (length, len(sources)),
        )

    def moments(
        self, spot: Indexes, cells: Indexes, crown: Trace, ions: Trace
    ) -> tuple[Trace, Trace]:
        """Each spot's centre and sigma. Too few ions give no width, so it leans to the typical."""
        total = np.bincount(spot, crown)
        centre = np.bincount(spot, crown * cells) / total
        spread = np.bincount(spot, crown * (cells - centre[spot]) ** 2) / total
        variance = spread * self.step**2 / _CROWN_VARIANCE - self._sigma**2
        own = ions / (ions + 15)
        variance = (
            own * np.maximum(variance, self._line_sigma**2 / 4) + (1 - own) * self._line_sigma**2
        )
        return centre * self.step, np.sqrt(variance)


def _crowded(points: Points, scales: Scales) -> tuple["csc_array[Any]", float]:
    """The frame without its stray ions, and their number in one cell.

    They are most of the work, and can make no spot.
    """
    sizes = math.ceil(3 * scales.sigma_scans), math.ceil(3 * scales.sigma_bins)
    cells = min(2 * sizes[0], points.scans) * min(2 * sizes[1], points.bins)
    blocks = points.scans * points.bins / cells
    keep, strays = np.zeros(len(points.value), np.bool_), 0.0
    # Blocks on two staggered grids, so that a line is not missed for lying on a boundary.
    for shift in (0, 1):
        rows = (points.scan + shift * sizes[0]) // (2 * sizes[0])
        columns = (points.bin + shift * sizes[1]) // (2 * sizes[1])
        _, block = np.unique(columns * (points.scans + 1) + rows, return_inverse=True)
        ions = sums(block, np.abs(points.value)) / scales.ion_intensity
        # In few blocks, or with negative values, what fills them may be the signal itself.
        if blocks > _FEWEST_BLOCKS and points.value.min() >= 0:
            for _ in range(8):
                strays = float(np.minimum(ions, strays + 2 * math.sqrt(strays) + 1).sum() / blocks)
        keep |= ions[block] >= 2.5 + strays + 2.5 * math.sqrt(strays)
    kept = points.value[keep], (points.scan[keep], points.bin[keep])
    return csc_array(kept, points.frame.shape), strays / cells


def row_quantile(samples: Trace, share: float = 0.5) -> Trace:
    """Of each row's values that are not NaN, and at least 0."""
    count = np.count_nonzero(~np.isnan(samples), axis=1)
    middle = np.sort(samples, axis=1)[
        np.arange(len(samples)), (share * np.maximum(count - 1, 0)).astype(np.intp)
    ]
    return np.asarray(np.fmax(middle, 0.0))


def _watershed(scan: Indexes, bin_: Indexes, value: Trace, scans: int) -> tuple[Indexes, Trace]:
    """For each cell, the highest cell of its spot. For that one, the valley to a higher spot."""
    keys = bin_ * (scans + 1) + scan
    rank = np.empty(len(keys), np.intp)
    rank[np.argsort(value, kind="stable")] = np.arange(len(keys))
    uphill, edges = np.arange(len(keys)), []
    for offset in (1, scans, scans + 1, scans + 2):
        beyond = np.minimum(np.searchsorted(keys, keys + offset), len(keys) - 1)
        here = np.flatnonzero(keys[beyond] == keys + offset)
        edges.append(np.stack([here, beyond[here]]))
        for cell, other in (edges[-1], edges[-1][::-1]):
            higher = rank[other] > rank[uphill[cell]]
            uphill[cell[higher]] = other[higher]
    while not np.array_equal(uphill, jumped := uphill[uphill]):
        uphill = jumped

    pairs = np.concatenate(edges, axis=1)
    pairs = pairs[:, uphill[pairs[0]] != uphill[pairs[1]]]
    valleys = value[pairs].min(axis=0)
    order = np.argsort(-valleys)
    basins = np.sort(uphill[pairs[:, order]], axis=0)
    highest = np.sort(np.unique(basins[0] * len(keys) + basins[1], return_index=True)[1])
    roots, valley = _merged(basins[:, highest], valleys[order][highest], value, np.bincount(uphill))
    return roots[uphill], valley


def _merged(basins: Indexes, valleys: Trace, value: Trace, cells: Indexes) -> tuple[Indexes, Trace]:
    """Join maxima across the valleys that are too shallow. They come highest first."""
    parent: dict[int, int] = {}
    highest_valley = np.zeros(len(value))

    def root(top: int) -> int:
        while top in parent:
            parent[top] = parent.get(parent[top], parent[top])
            top = parent[top]
        return top

    for first, second, valley in zip(*basins.tolist(), valleys.tolist(), strict=True):
        low, high = sorted((root(first), root(second)), key=value.item)
        top = value.item(low)
        shallowness = min(max(valley / top / _DEEP_VALLEY - 1, 0.0), 1.0)
        sigmas = _DEEP_VALLEY_SIGMAS + shallowness * (_VALLEY_SIGMAS - _DEEP_VALLEY_SIGMAS)
        if low == high:
            continue
        # The larger a spot, the more chances noise had to give it a top.
        sigmas *= math.sqrt(1 + math.log(max(cells.item(low) / _USUAL_CELLS, 1.0)) / 2)
        if top - valley < max(sigmas * math.sqrt((top + valley) / 2), _LEAST_DIP * top):
            parent[low] = high
            cells[high] += cells[low]
        elif not highest_valley[low]:
            highest_valley[low] = valley
    roots = np.arange(len(value))
    for top in list(parent):
        roots[top] = root(top)
    return roots, highest_valley
