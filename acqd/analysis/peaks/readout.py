"""Reads one ion's figures from the fitted mixture: lightest isotope, area, drift and errors."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array

from acqd.analysis.baseline import Trace
from acqd.analysis.peaks import isotopes, patterns
from acqd.analysis.peaks.clipping import restore
from acqd.analysis.peaks.isotopes import Envelope
from acqd.analysis.peaks.mixture import Mixture
from acqd.analysis.peaks.points import Indexes, Points, Scales, ranges
from acqd.analysis.peaks.profile import ProfilePeak
from acqd.frame import Intensities
from acqd.header import Axes

_STEP_SD_DA = 0.0004
"""How much the spacing of isotopes varies with the elements that make them."""
_LIGHTER_RATIOS = (0.3, 0.7)
"""Below the first share of what a peptide's would be, a lighter line is no isotope, and above the
second it is one. In between, the envelope's centroid decides."""


@dataclass(frozen=True)
class Ion:
    """One species at one drift time."""

    peak: ProfilePeak
    """The drift peak of its summed isotopes."""
    bin: float
    """The TOF bin of the lightest isotope."""
    bin_sd: float
    charge: int | None
    line_bins: Indexes
    """The starts and stops of its lines."""
    snr: float
    """The recorded area over its standard deviation."""
    saturated: bool

    @property
    def bins(self) -> Indexes:
        return np.unique(ranges(*self.line_bins)[1])

    def mz(self, axes: Axes) -> tuple[float, float] | tuple[None, None]:
        """The m/z and its standard deviation, if the axes have a calibration."""
        if not isotopes.is_calibrated(axes):
            return None, None
        mz, above = axes.mz([self.bin, self.bin + self.bin_sd]).tolist()
        return mz, above - mz


class Readout:
    """`cut` is the scan of the recording at which `points` start."""

    def __init__(
        self,
        points: Points,
        mixture: Mixture,
        axes: Axes,
        scales: Scales,
        clipped: "Intensities | None",
        cut: int,
    ) -> None:
        self._points, self._mixture, self._axes, self._cut = points, mixture, axes, cut
        self._ion_intensity = scales.ion_intensity
        self._scan_variance, self._bin_variance = mixture.scan_variance(), mixture.bin_variance()
        self._clipped = None if clipped is None else Points(csc_array(clipped, dtype=np.float64))

    def ion(self, first: int, stop: int, envelope: Envelope) -> Ion:
        mixture, lines = self._mixture, self._mixture.lines
        first += self._absent_lines(first, stop, envelope)
        own = slice(first, stop)
        area, sigma = float(lines.area[own].sum()), float(lines.sigma_scans[first])
        peak = ProfilePeak(
            float(lines.scan[first]),
            sigma,
            area / max(math.sqrt(math.tau) * sigma, 1.0),
            area,
            math.sqrt(self._scan_variance[first]),
            math.sqrt(mixture.area_variance[own].sum()),
        )
        bins, variances = lines.bin[own], self._bin_variance[own]
        # Saturation and neighbours both widen a line, and shift it by about as much.
        widths, slack = lines.sigma_bins[own], 2 * np.sqrt(2 * variances)
        variances = variances + np.maximum(widths - slack - np.min(widths + slack), 0.0) ** 2
        snr, limit = peak.area / peak.area_sd, self._clip_limit(own, peak)
        if limit is not None:
            peak, bins, variances = self._restored(own, limit, peak) or (peak, bins, variances)
        return Ion(
            peak,
            *self._lightest(bins, variances, envelope),
            envelope.spacing if envelope.is_charge_sure and stop - first > 1 else None,
            mixture.bins[:, own],
            snr,
            limit is not None,
        )

    def _absent_lines(self, first: int, stop: int, envelope: Envelope) -> int:
        """How many of the lightest lines are too weak to be this ion's."""
        if not envelope.spacing:
            return 0
        areas = self._mixture.lines.area[first:stop].tolist()
        mass_da = envelope.spacing * float(self._axes.mz(envelope.bins[0]))
        heavy_atoms = mass_da / patterns.DA_PER_HEAVY_ATOM
        for i, (area, heavier) in enumerate(pairwise(areas)):
            sd = math.sqrt(self._mixture.area_variance[first + i])
            ratio = area * max(heavy_atoms, 1.0) / max(heavier, sd)
            if area < max(2 * sd, 0.005 * max(areas)) or ratio < _LIGHTER_RATIOS[0]:
                continue
            rest = np.maximum(areas[i:], 0.0)
            centroid = float(rest @ np.arange(len(rest)) / rest.sum())
            if ratio > _LIGHTER_RATIOS[1] or centroid < 1.1 * heavy_atoms + 0.5:
                return i
        return int(np.argmax(areas))

    def _lightest(self, bins: Trace, variances: Trace, envelope: Envelope) -> tuple[float, float]:
        """The lightest line's bin and its standard deviation, from all evenly spaced lines."""
        if not envelope.spacing:
            return float(bins[0]), math.sqrt(variances[0])
        count = 2 if envelope.is_halogenated else len(bins)
        bins, steps = bins[:count], np.arange(len(bins))[:count] / envelope.spacing
        mzs = self._axes.mz(bins)
        per_bin = 2 * math.sqrt(mzs[0]) * isotopes.root_mz_per_bin(self._axes)
        offsets = (mzs - steps * patterns.ISOTOPE_STEP_DA - mzs[0]) / per_bin
        spacing_sd = steps * _STEP_SD_DA / per_bin
        weights = 1 / (variances[:count] + spacing_sd**2)
        offset = weights @ offsets / weights.sum()
        # Lines that disagree by more than their errors show that those errors are too small.
        scatter = weights @ (offsets - offset) ** 2 / max(len(bins) - 1, 1)
        return float(bins[0] + offset), math.sqrt(max(scatter, 1.0) / weights.sum())

    def _clip_limit(self, own: slice, peak: ProfilePeak) -> float | None:
        """The decoded value at which this ion's bins clipped, or None if none of them did."""
        if (clipped := self._clipped) is None:
            return None
        bins = self._mixture.bins[:, own]
        near = slice(*clipped.frame.indptr[[bins[0].min(), bins[1].max()]])
        marked = clipped.bin[near][clipped.value[near] != 0]
        if clipped.scans > 1:
            rows = peak.shifted(self._cut, clipped.scans).rows(2.0, clipped.scans)
            marked = marked[np.isin(clipped.scan[near][clipped.value[near] != 0], rows)]
        marked = np.unique(
            marked[((marked[:, None] >= bins[0]) & (marked[:, None] < bins[1])).any(axis=1)]
        )
        if not len(marked):
            return None
        starts = self._points.frame.indptr
        return float(
            min(self._points.value[starts[b] : starts[b + 1]].max(initial=0.0) for b in marked)
        )

    def _restored(
        self, own: slice, limit: float, peak: ProfilePeak
    ) -> tuple[ProfilePeak, Trace, Trace] | None:
        """The peak as it would have been, and the lines' bins and variances in the safe scans."""
        mixture, intensity = self._mixture, self._ion_intensity
        table, low, starts = mixture.patch(own.start, own.stop)
        if (
            not np.diff(starts).all()
            or (restored := restore(table, starts, limit, intensity)) is None
        ):
            return None
        area = peak.area + float(restored.table.sum() - table.sum())
        centre, sigma, _ = _gaussian(restored.table.sum(axis=1), peak.sigma, intensity)
        peak = ProfilePeak(
            low + centre,
            sigma,
            area / max(math.sqrt(math.tau) * sigma, 1.0),
            area,
            # The restored area's relative error also applies to its position, in widths.
            math.hypot(peak.centre_sd, sigma * math.sqrt(restored.area_variance) / area),
            math.sqrt(peak.area_sd**2 + restored.area_variance),
        )
        spectrum, sigma = restored.safe.sum(axis=0), float(mixture.lines.sigma_bins[own].min())
        centres, _, variances = np.array(
            [_gaussian(spectrum[start:stop], sigma, intensity) for start, stop in pairwise(starts)]
        ).T
        return peak, mixture.bins[0, own] + centres, variances


def _gaussian(values: Trace, sigma: float, ion_intensity: float) -> tuple[float, float, float]:
    """The centre and sigma of one peak, and the centre's variance, by Gaussian-weighted moments."""
    cells, values = np.arange(len(values)), np.maximum(values, 1e-9 * ion_intensity)
    centre, window = float(values.argmax()), max(sigma, 0.8)
    for _ in range(8):
        weighted = values * np.exp(-0.5 * ((cells - centre) / window) ** 2)
        centre = float(weighted @ cells / weighted.sum())
    spread = np.clip(weighted @ (cells - centre) ** 2 / weighted.sum() / window**2, 0.05, 0.8)
    variance = 1.1 * window**2 * ion_intensity / float(weighted.sum())
    return centre, window * math.sqrt(spread / (1 - spread)), variance
