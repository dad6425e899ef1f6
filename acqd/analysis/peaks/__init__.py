"""The peak list of a decoded drift spectrum: a trace, or a sparse frame of scans × TOF bins.

A trace goes through `trace`: `conditioning`, then `detection`, then `profile`. A frame goes through
`ions`: `spots`, then `isotopes`, then `mixture`, and `clipping` where the detector saturated.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, issparse

from acqd.analysis import mobility
from acqd.analysis.baseline import Trace
from acqd.analysis.peaks.ions import find_ions
from acqd.analysis.peaks.peak import (
    DEFAULT_FRAME_THRESHOLD,
    DEFAULT_THRESHOLD,
    Peak,
    PeakList,
    check_threshold,
)
from acqd.analysis.peaks.profile import ProfilePeak
from acqd.analysis.peaks.trace import Direction, search_trace
from acqd.errors import InputError
from acqd.frame import Ambiguity, Intensities
from acqd.header import Axes, DriftTube, Polarity

__all__ = ["DEFAULT_THRESHOLD", "Direction", "Peak", "PeakList", "find_peaks"]


def find_peaks(
    intensities: Intensities,
    axes: Axes,
    tube: DriftTube | None = None,
    *,
    threshold: float | None = None,
    noise_window_ms: tuple[float, float] | None = None,
    drift_range_ms: tuple[float, float] | None = None,
    direction: Direction | None = None,
    mass_da: float | None = None,
    charge: int | None = None,
    polarity: Polarity = "positive",
    clipped: "Intensities | None" = None,
    ion_intensity: float | None = None,
    ambiguities: Sequence[Ambiguity] = (),
    saturated_bins: Sequence[tuple[int, int]] = (),
) -> PeakList:
    """One `Peak` for each ion and conformer, in order of m/z and then of drift time.

    threshold: leave out peaks below this share of the largest area. By default 0.005 in a trace
        and 0.001 in a frame.
    noise_window_ms: make `snr` the height over the standard deviation between these drift times.
    drift_range_ms: list only this range. By default, all after the gate transient.
    direction: whether a trace's peaks point "up" or "down". By default the data decide.
    mass_da, charge: stand in where the data do not give them.
    clipped: non-zero where the detector saturated. A single row stands for every drift time.
    ion_intensity, ambiguities: those of the decoder's `Result`. The first is else estimated.
    saturated_bins: the first and last bin of each range that lost ions to dead time.
    """
    if threshold is None:
        threshold = DEFAULT_THRESHOLD if intensities.ndim == 1 else DEFAULT_FRAME_THRESHOLD
    check_threshold(threshold)
    if direction not in (None, "up", "down"):
        raise InputError(f"the direction of peaks is up or down, not '{direction}'")
    if not np.isfinite(intensities.sum()):
        raise InputError("the spectrum holds values that are not finite")
    search = _Search(intensities, axes, noise_window_ms, drift_range_ms, ambiguities)
    if intensities.ndim == 1:
        found = search.trace(threshold, direction, ion_intensity, clipped)
    elif direction == "down":
        raise InputError("only a trace can have peaks that point down, and this is a frame of ions")
    else:
        found = search.frame(threshold, ion_intensity, clipped, saturated_bins)
    peaks = [
        _with_drift(replace(peak, polarity=polarity), axes, tube).with_mass(tube, mass_da, charge)
        for peak in found
    ]
    return PeakList(_in_order(peaks), dict.fromkeys(search.notes))


class _Search:
    """Turns what the search of a trace or a frame finds into peaks, in units of scans."""

    def __init__(
        self,
        intensities: Intensities,
        axes: Axes,
        noise_window_ms: tuple[float, float] | None,
        drift_range_ms: tuple[float, float] | None,
        ambiguities: Sequence[Ambiguity],
    ) -> None:
        self._intensities, self._axes = intensities, axes
        self._window = _rows(noise_window_ms, axes, intensities.shape[0], "noise window")
        self._range = _rows(drift_range_ms, axes, intensities.shape[0], "drift range")
        self._ambiguities = np.array(ambiguities, dtype=float).reshape(-1, len(Ambiguity._fields))
        self.notes: list[str] = []

    def trace(
        self,
        threshold: float,
        direction: Direction | None,
        ion_intensity: float | None,
        clipped: "Intensities | None",
    ) -> list[Peak]:
        intensities = self._intensities
        values = np.asarray(intensities.toarray() if issparse(intensities) else intensities, float)
        marked = np.zeros(1, np.bool_) if clipped is None else np.asarray(clipped) != 0
        found = search_trace(
            values,
            self._axes,
            rows=self._range,
            direction=direction,
            ion_intensity=ion_intensity,
            clipped=marked if len(marked) == len(values) else None,
        )
        if found.direction == "down" and direction is None and found.peaks:
            self.notes.append("the peaks point down, so the trace was turned over")
        if rows := found.transient_rows:
            end = f"{self._axes.drift_ms(rows):.3g} ms" if self._axes.scan_us else f"row {rows}"
            self.notes.append(f"skipped the gate transient, up to {end}")
        least = threshold * max((peak.area for peak in found.peaks), default=0.0)
        return [
            self._peak(
                peak,
                self._window_snr(peak, values) or found.snr(peak),
                saturated=bool(marked[peak.rows(2.0, len(marked))].any()),
            )
            for peak in found.peaks
            if peak.area >= least
        ]

    def frame(
        self,
        threshold: float,
        ion_intensity: float | None,
        clipped: "Intensities | None",
        saturated_bins: Sequence[tuple[int, int]],
    ) -> list[Peak]:
        frame, axes, rows = csc_array(self._intensities), self._axes, self._range
        # In a range, the threshold is a share of the largest peak there.
        ions = find_ions(
            frame, axes, 0.0 if rows else threshold, ion_intensity=ion_intensity, clipped=clipped
        )
        if rows:
            ions = [ion for ion in ions if rows.start - 0.5 <= ion.peak.centre < rows.stop - 0.5]
            ions = [ion for ion in ions if ion.peak.area >= threshold * ions[0].peak.area]
        peaks = []
        for ion in ions:
            snr = self._window and self._window_snr(ion.peak, frame[:, ion.bins].sum(axis=1))
            starts, stops = ion.line_bins
            lost = any(((starts <= last) & (first < stops)).any() for first, last in saturated_bins)
            peak = self._peak(ion.peak, snr or ion.snr, ion.saturated or lost, ion.bin)
            mz, mz_sd = ion.mz(axes)
            peaks.append(replace(peak, bin=ion.bin, mz=mz, mz_sd=mz_sd, charge=ion.charge))
        return peaks

    def _window_snr(self, peak: ProfilePeak, profile: Trace) -> float | None:
        """Height over the standard deviation in the noise window, if there is one to be had."""
        if self._window is None:
            return None
        noise = float(profile[self._window].std())
        if noise > 1e-9 * peak.height:
            return peak.height / noise
        self.notes.append("where the noise window holds no noise, the SNR is the usual one")
        return None

    def _peak(self, peak: ProfilePeak, snr: float, saturated: bool, bin_: float = 0.0) -> Peak:
        first_scan, last_scan, first_bin, last_bin, mirror_scan = self._ambiguities.T
        scans = self._intensities.shape[0]
        inside = (peak.centre - first_scan + 0.5) % scans <= (last_scan - first_scan) % scans + 1
        mirrors = mirror_scan[inside & (first_bin - 1 <= bin_) & (bin_ <= last_bin + 1)]
        return Peak(
            area=peak.area,
            area_sd=peak.area_sd,
            height=peak.height,
            snr=snr,
            resolving_power=max(peak.centre, 0.0) / peak.fwhm,
            saturated=saturated,
            mirror_scan=float(mirrors[0]) if len(mirrors) else None,
            scan=peak.centre,
            scan_sd=peak.centre_sd,
            fwhm_scans=peak.fwhm,
        )


def _in_order(peaks: list[Peak]) -> list[Peak]:
    """By m/z. Conformers, whose m/z differs only by its error, go by drift time."""
    keyed, group_bin = [], -math.inf
    for peak in sorted(peaks, key=lambda peak: peak.bin or 0.0):
        if (peak.bin or 0.0) - group_bin > 1:
            group_bin = peak.bin or 0.0
        keyed.append(((group_bin, peak.scan), peak))
    return [peak for _, peak in sorted(keyed, key=lambda pair: pair[0])]


def _with_drift(peak: Peak, axes: Axes, tube: DriftTube | None) -> Peak:
    if axes.scan_us is None or peak.scan is None or peak.fwhm_scans is None:
        return peak
    scan_ms, drift_ms = axes.scan_us / 1e3, float(axes.drift_ms(peak.scan))
    k0 = None
    if tube is not None and drift_ms > 0:
        k0 = mobility.reduced_mobility(mobility.mobility_from_drift(drift_ms, tube), tube)
    return replace(
        peak,
        drift_ms=drift_ms,
        drift_sd_ms=(peak.scan_sd or 0.0) * scan_ms,
        fwhm_ms=peak.fwhm_scans * scan_ms,
        resolving_power=max(drift_ms, 0.0) / (peak.fwhm_scans * scan_ms),
        mirror_ms=None if peak.mirror_scan is None else float(axes.drift_ms(peak.mirror_scan)),
        k0=k0,
    )


def _rows(span_ms: tuple[float, float] | None, axes: Axes, scans: int, name: str) -> range | None:
    if span_ms is None:
        return None
    drift_ms = axes.drift_ms(np.arange(scans))
    rows = np.flatnonzero((drift_ms >= span_ms[0]) & (drift_ms <= span_ms[1]))
    if len(rows) < 2:
        raise InputError(
            f"the {name}, {span_ms[0]:g} to {span_ms[1]:g} ms, holds fewer than two scans of "
            f"this spectrum, which runs from {drift_ms[0]:.4g} to {drift_ms[-1]:.4g} ms"
        )
    return range(rows[0], rows[-1] + 1)
