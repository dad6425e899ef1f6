"""The ions of a sparse frame: spots, gathered into isotope envelopes and then measured."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import csc_array

from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.analysis.peaks.detection import find_apexes
from acqd.analysis.peaks.isotopes import Envelope, gather_envelopes
from acqd.analysis.peaks.mixture import REACH_SCANS, Lines, Mixture
from acqd.analysis.peaks.points import Indexes, Points, Scales, measure_scales, ranges, span
from acqd.analysis.peaks.profile import Noise, fit_profile
from acqd.analysis.peaks.readout import Ion, Readout
from acqd.analysis.peaks.spots import UNRESOLVED_SIGMA_BINS, Spots, find_spots, row_quantile
from acqd.frame import Intensities
from acqd.header import Axes

_FEWEST_IONS = 15.0
_LEAST_AREA_SIGMAS = 3.5
_FEWEST_IONS_FOR_A_SHOULDER = 400.0
_BACKGROUND_WINDOWS = np.array([-33, -25, -17, -9, 9, 17, 25, 33])
"""The centres of the background windows, in line widths (sigma) beyond an envelope's ends."""
_RESIDUE_SHARES = (0.01, 0.04)
"""A peak on a stronger ion's lines is decoder residue below a fraction of it in this range."""
_WIDE = 3.0
"""A line counts as wide above this multiple of the typical width."""


def find_ions(
    frame: "Intensities | csc_array[Any]",
    axes: Axes,
    threshold: float,
    *,
    ion_intensity: float | None = None,
    clipped: "Intensities | None" = None,
) -> list[Ion]:
    """Strongest first, down to `threshold` times the largest recorded area."""
    points, cut = _cut_at_a_quiet_scan(csc_array(frame, dtype=np.float64, copy=True))
    if not (points.frame.sum(axis=0) > 0).any():
        return []
    scales = measure_scales(points, ion_intensity)
    spots = find_spots(points, scales)
    envelopes = gather_envelopes(spots, axes, threshold)
    if points.scans > 1:  # what fills half the period has no drift time: it is a noisy bin
        widest = points.scans / 2 / FWHM_PER_SIGMA
        envelopes = [e for e in envelopes if spots.sigma_scans[e.seed] < max(widest, 1.0)]
    if not envelopes:
        return []

    lines = _with_background(points, _first_lines(envelopes, spots, scales))
    mixture = Mixture(points, lines, scales.ion_intensity, rounds=2)
    lines, envelopes = _split_shoulders(mixture, envelopes, scales, threshold)
    lines, envelopes = _without_duplicates(lines, envelopes)
    mixture = Mixture(points, _with_background(points, lines), scales.ion_intensity, rounds=4)
    reader = Readout(points, mixture, axes, scales, clipped, cut)
    return [
        replace(ion, peak=ion.peak.shifted(cut, points.scans))
        for index, first, stop in _listed(points, mixture, scales, threshold)
        if (ion := reader.ion(first, stop, envelopes[index])).peak.area > 0
    ]


def _cut_at_a_quiet_scan(frame: "csc_array[Any]") -> tuple[Points, int]:
    """The frame, rotated so that no peak wraps round its ends, and the scan that is now first."""
    scans = frame.shape[0]
    profile = np.bincount(frame.indices, np.abs(frame.data), scans)
    level = ndimage.uniform_filter1d(profile, max(scans // 20, 1), mode="wrap")
    cut = int(level.argmin()) if min(profile[0], profile[-1]) > 1.5 * level.min() else 0
    if cut:
        frame = csc_array((frame.data, (frame.indices - cut) % scans, frame.indptr), frame.shape)
    return Points(frame), cut


def _first_lines(envelopes: list[Envelope], spots: Spots, scales: Scales) -> Lines:
    ion = np.repeat(np.arange(len(envelopes)), [len(envelope.bins) for envelope in envelopes])
    seed = np.array([envelope.seed for envelope in envelopes])[ion]
    return Lines(
        ion,
        spots.scan[seed],
        spots.sigma_scans[seed],
        np.concatenate([envelope.bins for envelope in envelopes]),
        spots.sigma_bins[seed],
        np.concatenate([envelope.ions for envelope in envelopes]) * scales.ion_intensity,
        np.zeros(len(ion)),
    )


def _with_background(points: Points, lines: Lines) -> Lines:
    """The lines with their background, measured beside each envelope at its drift time."""
    extents, count = _extents(lines), len(_BACKGROUND_WINDOWS)
    first, last = np.repeat(extents[:-1], count), np.repeat(extents[1:] - 1, count)
    offsets = np.tile(_BACKGROUND_WINDOWS, len(extents) - 1)
    sigma = np.maximum(lines.sigma_bins[first], 1.0)
    centres = lines.bin[np.where(offsets < 0, first, last)] + sigma * offsets
    bins = span(centres, 4 * sigma, points.bins)
    scans = span(lines.scan[first], REACH_SCANS * lines.sigma_scans[first], points.scans)
    window, point = points.within(scans, bins)
    cells = (np.diff(scans, axis=0) * np.diff(bins, axis=0))[0]
    density = np.bincount(window, points.value[point], len(cells)) / np.where(cells, cells, np.nan)
    # Below the median, since some windows hold other ions.
    return replace(lines, background=row_quantile(density.reshape(-1, count), 0.45)[lines.ion])


def _extents(lines: Lines) -> Indexes:
    """The first line of each ion, and then the number of lines."""
    return np.searchsorted(lines.ion, np.arange(lines.ion[-1] + 2))


def _split_shoulders(
    mixture: Mixture, envelopes: list[Envelope], scales: Scales, threshold: float
) -> tuple[Lines, list[Envelope]]:
    """Split spots that hold two unresolved conformers, using the sum of their isotopes."""
    lines, intensity = mixture.lines, scales.ion_intensity
    areas = np.bincount(lines.ion, lines.area)
    least = max(_FEWEST_IONS_FOR_A_SHOULDER * intensity, threshold * areas.max())
    parts: list[tuple[int, int, int, float, float, float]] = []
    for index, (first, stop) in enumerate(pairwise(_extents(lines).tolist())):
        scan, sigma = lines.scan[first], lines.sigma_scans[first]
        found = []
        if areas[index] >= least and sigma >= 1:
            table, low, _ = mixture.patch(first, stop)
            profile = table.sum(axis=1) - lines.background[first] * table.shape[1]
            variance = mixture.row_variance[first:stop].sum()
            apexes = find_apexes(
                profile,
                sigma,
                intensity,
                background=variance / intensity,
                least_height=0.05 * profile.max(),
                scales=(0.25,),
            )
            if len(apexes) > 1:
                found = fit_profile(profile, apexes, Noise(np.array([variance]), intensity))
        parts += [
            (index, first, stop, low + peak.centre, peak.sigma, peak.area / areas[index])
            for peak in found
        ] or [(index, first, stop, scan, sigma, 1.0)]
    indexes, firsts, stops, scans, sigmas, shares = map(np.array, zip(*parts, strict=True))
    ion, chosen = ranges(firsts, stops)
    split = replace(lines.take(chosen), ion=ion, scan=scans[ion], sigma_scans=sigmas[ion])
    split.area *= shares[ion]
    return split, [envelopes[index] for index in indexes]


def _without_duplicates(lines: Lines, envelopes: list[Envelope]) -> tuple[Lines, list[Envelope]]:
    """Drop ions found twice, as happens when only some isotope lines resolve two conformers."""
    order = np.argsort(lines.bin)
    limits = np.searchsorted(
        lines.bin[order], [lines.bin - lines.sigma_bins, lines.bin + lines.sigma_bins]
    )
    line, near = ranges(*limits)
    other, areas = order[near], np.bincount(lines.ion, lines.area)
    spacings = np.array([envelope.spacing for envelope in envelopes])[lines.ion]
    same = (
        (np.abs(lines.scan[line] - lines.scan[other]) < 0.8 * lines.sigma_scans[other])
        & (areas[lines.ion[line]] < areas[lines.ion[other]])
        & ((spacings[line] == spacings[other]) | (spacings[line] == 0))
    )
    twice = np.bincount(line[same], minlength=len(lines.ion)) > 0
    kept = np.bincount(lines.ion, lines.area * twice) <= 0.9 * np.abs(areas)
    rest = lines.take(np.flatnonzero(kept[lines.ion]))
    rest.ion = np.cumsum(kept)[rest.ion] - 1
    return rest, [envelopes[index] for index in np.flatnonzero(kept)]


def _listed(
    points: Points, mixture: Mixture, scales: Scales, threshold: float
) -> list[tuple[int, int, int]]:
    """The ions to report, each with its range of lines: significant, and not artefacts."""
    lines, extents = mixture.lines, _extents(mixture.lines)
    areas, variances = (np.bincount(lines.ion, v) for v in (lines.area, mixture.area_variance))
    listed = areas >= max(_FEWEST_IONS * scales.ion_intensity, threshold * areas.max())
    listed &= areas >= _LEAST_AREA_SIGMAS * np.sqrt(variances)

    # A decoder may misplace the thin tail of a peak, which is about as large as its shot noise.
    line, bins = ranges(*mixture.bins)
    own_area = np.maximum(areas[lines.ion], scales.ion_intensity)
    share = np.clip(2 * np.sqrt(scales.ion_intensity / own_area), *_RESIDUE_SHARES)
    residue = np.zeros(mixture.bins.max() + 1)
    np.maximum.at(residue, bins, np.minimum(share * own_area, 5 * lines.area)[line])
    is_residue = (
        own_area < residue[np.clip(np.rint(lines.bin).astype(np.intp), 0, len(residue) - 1)]
    )
    # A band of chemical noise is not listed, but leaves residue too.
    totals = np.diff(np.append(0.0, np.cumsum(points.frame.sum(axis=0)))[mixture.bins], axis=0)[0]
    is_residue |= (lines.sigma_bins > UNRESOLVED_SIGMA_BINS) & (
        lines.area < _RESIDUE_SHARES[1] * totals
    )
    listed &= np.bincount(lines.ion, lines.area * is_residue) < 0.5 * areas

    # A patch of chemical noise is wider than a line, and little denser than what lies beside it.
    cells = (np.diff(mixture.scans, axis=0) * np.diff(mixture.bins, axis=0))[0]
    is_wide = (lines.sigma_bins > _WIDE * scales.sigma_bins) & (
        lines.area < 2 * lines.background * cells
    )
    # A stretch of another peak's tail is long, and has no top.
    is_tail = (lines.sigma_scans > _WIDE * scales.sigma_scans) & (mixture.flank_ratio() > 0.7)
    listed &= np.bincount(lines.ion, lines.area * (is_wide | is_tail)) < 0.5 * areas
    chosen = np.flatnonzero(listed)
    return [(i, extents[i], extents[i + 1]) for i in chosen[np.argsort(-areas[chosen])].tolist()]
