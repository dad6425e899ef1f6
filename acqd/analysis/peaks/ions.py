"""The ions of a sparse frame: isotope envelopes, each with the peaks of its profile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from acqd.analysis.peaks.detection import ProfilePeak, Trace, detect_peaks
from acqd.analysis.peaks.isotopes import Envelope, Line, find_lines, gather_isotopes, line_sigma
from acqd.analysis.peaks.profile import fit_profile
from acqd.frame import Intensities
from acqd.header import Axes

_FEWEST_COUNTS = 20.0
_MOST_LINES = 5000
_ENVELOPE_REACH_MZ = 8.0
_GHOST_SHARE = 0.02
"""On a strong ion's own lines or skirts, anything below this share of it is taken as its echo."""


@dataclass(frozen=True, eq=False)
class Ion:
    envelope: Envelope
    profile: Trace
    """The sum of the envelope's bins in each row, less its baseline."""
    peaks: tuple[ProfilePeak, ...]
    """Those of the profile's peaks that have this envelope: conformers, or overtones."""
    noise: float
    """The standard deviation of the profile away from all its peaks."""


def find_ions(frame: Intensities, axes: Axes, threshold: float) -> list[Ion]:
    """Strongest first, down to `threshold` times the area of the strongest peak."""
    search = _Search(csc_array(frame, dtype=np.float64), axes, threshold)
    lines = sorted(find_lines(search.spectrum, search.line_sigma), key=lambda line: -line.area)
    for line in lines[:_MOST_LINES]:
        # An envelope's tallest line holds a fifth of it, up to the mass of a small protein.
        if line.area < max(_FEWEST_COUNTS / 2, search.least_area / 5):
            break
        search.explore(line)
    return search.ions_above_threshold()


class _Search:
    """Takes the strongest unexplained peak, gathers the isotopes beside it, and repeats."""

    def __init__(self, frame: "csc_array[Any]", axes: Axes, threshold: float) -> None:
        self._frame, self._axes, self._threshold = frame, axes, threshold
        self._rows = frame.shape[0]
        self._ions: list[Ion] = []
        self.spectrum = np.asarray(frame.sum(axis=0))
        self.least_area = _FEWEST_COUNTS
        self.line_sigma = line_sigma(self.spectrum)

    def explore(self, line: Line) -> None:
        profile = self._profile(np.arange(line.start, line.stop))
        seeds, _ = detect_peaks(profile, counted=True)
        for seed in sorted(seeds, key=lambda peak: -peak.area):
            if seed.area >= self.least_area / 5 and not self._explained(line, seed):
                self._gather(line, seed)

    def ions_above_threshold(self) -> list[Ion]:
        return [
            Ion(ion.envelope, ion.profile, peaks, ion.noise)
            for ion in self._ions
            if (peaks := tuple(peak for peak in ion.peaks if peak.area >= self.least_area))
        ]

    def _gather(self, line: Line, seed: ProfilePeak) -> None:
        start, stop = self._neighbourhood(line.centre, _ENVELOPE_REACH_MZ)
        start, stop = min(start, line.start), max(stop, line.stop)
        lines = find_lines(self._spectrum_at(seed, start, stop), self.line_sigma, start)
        within = [other for other in lines if line.start <= other.centre < line.stop]
        if not within:
            return
        line = max(within, key=lambda other: other.area)
        unclaimed = [other for other in lines if other is line or not self._explained(other, seed)]
        envelope = gather_isotopes(line, unclaimed, self._axes)
        profile = self._profile(envelope.bins)
        everything, noise = fit_profile(profile, counted=True)
        pattern = self._pattern(envelope, seed)
        # A decoder may misplace the thin tail of a peak, which is about as large as its shot noise.
        largest = max((peak.area for peak in everything), default=1.0)
        least_area = largest * np.clip(2 / np.sqrt(largest), 0.01, 0.05)
        peaks = tuple(
            peak
            for peak in everything
            if peak.area >= least_area
            and self._pattern(envelope, peak) @ pattern > 0.95
            and not any(self._explained(other, peak) for other in self._main_lines(envelope))
        )
        if peaks:
            self._ions.append(Ion(envelope, profile, peaks, noise))
            strongest = max(peak.area for peak in peaks)
            self.least_area = max(self.least_area, self._threshold * strongest)

    def _explained(self, line: Line, peak: ProfilePeak) -> bool:
        """Whether an ion already found accounts for this peak on this line."""
        near_start, near_stop = self._neighbourhood(line.centre, 1.1)
        for ion in self._ions:
            lines = ion.envelope.lines
            if lines[0].start >= near_stop or lines[-1].stop <= near_start:
                continue
            shared = any(other.start <= line.centre < other.stop for other in lines)
            for known in ion.peaks:
                gap = abs(known.centre - peak.centre)
                together = min(gap, self._rows - gap) <= max(known.fwhm, peak.fwhm) * 0.75
                faint = peak.area < _GHOST_SHARE * known.area
                if shared + together + faint >= 2:
                    return True
        return False

    @staticmethod
    def _main_lines(envelope: Envelope) -> list[Line]:
        tallest = max(line.area for line in envelope.lines)
        return [line for line in envelope.lines if line.area >= tallest / 2]

    def _profile(self, bins: NDArray[np.int64]) -> Trace:
        profile = np.asarray(self._frame[:, bins].sum(axis=1))
        return np.asarray(profile - np.median(profile))

    def _spectrum_at(self, peak: ProfilePeak, start: int, stop: int) -> Trace:
        selected = np.zeros(self._rows)
        selected[peak.rows(2.0, self._rows)] = 1.0
        return np.asarray(selected @ self._frame[:, start:stop])

    def _pattern(self, envelope: Envelope, peak: ProfilePeak) -> Trace:
        """The intensities on and between an envelope's lines at one peak, as a unit vector."""
        lighter, _ = self._neighbourhood(envelope.lines[0].centre, 0.6)
        edges = np.union1d([(line.start, line.stop) for line in envelope.lines], [lighter])
        spectrum = self._spectrum_at(peak, edges[0], edges[-1])
        areas = np.add.reduceat(spectrum, edges[:-1] - edges[0])
        return np.asarray(areas / (np.linalg.norm(areas) or 1.0))

    def _neighbourhood(self, centre: float, reach_mz: float) -> tuple[int, int]:
        reach = 10 * self.line_sigma
        if self._axes.mz_slope_per_us is not None and self._axes.bin_ns is not None:
            mz_per_bin = float(np.diff(self._axes.mz([centre, centre + 1]))[0])
            reach = max(reach, reach_mz / mz_per_bin) if mz_per_bin > 0 else reach
        return max(int(centre - reach), 0), min(int(centre + reach) + 1, len(self.spectrum))
