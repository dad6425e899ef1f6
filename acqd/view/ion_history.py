"""Follows chosen ions from preview to preview, for the live chart."""

import math
from collections import deque

import numpy as np

from acqd.analysis.listing import list_peaks
from acqd.analysis.peaks import Peak
from acqd.view.chromatogram import Chart, Curve, bins_within, mass_range_name, sum_within
from acqd.view.labels import DECODED_COLOUR, ION_COLOURS
from acqd.view.scales import Span
from acqd.view.scene import as_measured, packets
from acqd.view.watcher import TUNE_POINTS, Acquisition, Preview

_SAME_ION = 0.05
"""A peak within this share of the chosen one's last position is taken to be it."""


class ExtractedIons:
    """The raw intensity in some m/z ranges, during one run."""

    def __init__(self, ranges: tuple[Span, ...]) -> None:
        self._ranges = ranges
        self._rows: list[list[float]] = []

    def add(self, preview: Preview, run: Acquisition) -> None:
        sums = [sum_within(preview.raw, run.header.axes, masses) for masses in self._ranges]
        self._rows.append([preview.event["start_s"], *sums])

    def curves(self) -> tuple[Curve, ...]:
        times, *sums = np.array(sorted(self._rows)).reshape(-1, 1 + len(self._ranges)).T
        return tuple(
            Curve(mass_range_name(masses), colour, times, values)
            for masses, colour, values in zip(self._ranges, ION_COLOURS, sums, strict=False)
        )


class TunedIon:
    """One peak's intensity and resolving power while tuning, also across changes of method."""

    def __init__(self, masses: Span | None, peak: Peak | None) -> None:
        self._masses, self._last = masses, peak
        self._rows: deque[tuple[float, float, float]] = deque(maxlen=TUNE_POINTS)
        self._began_s: float | None = None
        self._unit = "counts"

    def add(self, preview: Preview, tune: Acquisition) -> None:
        event, self._unit = preview.event, tune.header.axes.unit
        self._began_s = self._began_s or preview.received_s
        intensity = resolving_power = math.nan  # a gap in the curves
        # A flagged frame has lost ions, and one taken while a control moves is smeared.
        is_sound = not set(event["flags"]) - {"saturated"} and not event["facts"].get("unsettled")
        if is_sound and (peak := self._find(preview, tune)):
            self._last, resolving_power = peak, peak.resolving_power or math.nan
            # Per second or per packet, so that it does not change with the length of a frame.
            if self._unit == "volts":
                intensity = (peak.height or math.nan) / event["accumulations"]
                intensity /= packets(tune.header.method, tune.header.axes)
            else:
                intensity = peak.area / event["duration_s"]
        self._rows.append((preview.received_s - self._began_s, intensity, resolving_power))

    def chart(self) -> Chart:
        times, intensities, resolving_powers = np.array(self._rows).reshape(-1, 3).T
        name = "Chosen peak" if self._masses is None else mass_range_name(self._masses)
        is_missing = len(times) and math.isnan(intensities[-1])
        return Chart(
            (Curve(name, DECODED_COLOUR, times, intensities),),
            {"volts": "Height (V)", "counts": "Counts/s"}.get(self._unit, "Area/s"),
            (Curve("Resolving power", ION_COLOURS[0], times, resolving_powers),),
            "Resolving power",
            "Time (s)",
            note="no peak" if is_missing else "",
        )

    def _find(self, preview: Preview, tune: Acquisition) -> Peak | None:
        header, trace = as_measured(tune.header, [preview.event["facts"]]), preview.decoded
        if not isinstance(trace, np.ndarray):
            bins = bins_within(header.axes, self._masses) if self._masses else slice(None)
            trace = np.asarray(trace[:, bins].sum(axis=1))
            axes = header.axes.model_copy(update={"bins": None, "clip_level": None})
            header = header.model_copy(update={"axes": axes})
        peaks, last = list_peaks(trace, header, threshold=0.02, rates=False), self._last
        if last is None or (self._masses is not None and len(peaks) == 1):
            return max(peaks, key=lambda peak: peak.area, default=None)
        near = [peak for peak in peaks if _distance(peak, last) <= _SAME_ION]
        return min(near, key=lambda peak: _distance(peak, last), default=None)


def _distance(peak: Peak, other: Peak) -> float:
    """Relative. Mobility goes before drift time, because it stays when the field changes."""
    for key in ("frequency_hz", "k0", "drift_ms", "scan"):
        if (mine := getattr(peak, key)) and (theirs := getattr(other, key)):
            return float(abs(mine / theirs - 1))
    return math.inf
