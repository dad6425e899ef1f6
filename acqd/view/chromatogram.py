"""Quantities against the time of a run: total and extracted ion chromatograms."""

import math
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError
from acqd.frame import Intensities
from acqd.header import Axes
from acqd.runs import Run
from acqd.storage.acq.reader import FrameEntry
from acqd.view.labels import DECODED_COLOUR, ION_COLOURS
from acqd.view.scales import Floats, Span

TIME_LABEL = "Time in the run (s)"

_HALF_WIDTH_MZ = 0.25


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    colour: str
    times: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves on a left axis and a right one, against time."""

    left: tuple[Curve, ...]
    left_label: str
    right: tuple[Curve, ...] = ()
    right_label: str = ""
    time_label: str = TIME_LABEL
    flagged: Curve | None = None
    summed: Span | None = None
    """The stretch whose frames the spectra show, unless that is all of them."""
    note: str = ""


def parse_mass_ranges(text: str) -> tuple[Span, ...]:
    """Values, which stand for ± 0.25, and ranges, as in `530.78, 432.6:434.2`."""
    ranges = []
    # A comma between digits could be a decimal one, so it does not separate: 530,78 is refused.
    for part in re.sub(r"\s*:\s*", ":", re.sub(r";|,(?!\d)", " ", text)).split():
        try:
            limits = [float(limit) for limit in part.split(":")]
        except ValueError:
            limits = []
        if len(limits) == 1:
            limits = [limits[0] - _HALF_WIDTH_MZ, limits[0] + _HALF_WIDTH_MZ]
        if len(limits) != 2 or not 0 <= limits[0] < limits[1] < math.inf:
            raise InputError(f"an m/z is a value or LOW:HIGH, as in 530.5:532, not {part!r:.40}")
        ranges.append((limits[0], limits[1]))
    if len(ranges) > len(ION_COLOURS):
        raise InputError(f"at most {len(ION_COLOURS)} m/z ranges can be drawn")
    return tuple(ranges)


def mass_range_name(masses: Span) -> str:
    return f"m/z {masses[0]:.2f}–{masses[1]:.2f}"


@lru_cache(64)
def bins_within(axes: Axes, masses: Span) -> slice:
    """The TOF bins whose middles lie in an m/z range."""
    if axes.bins is None:
        raise InputError("this recording is a trace, so it has no m/z to choose from")
    mz = axes.mz(np.arange(axes.bins))
    start, stop = np.searchsorted(mz, masses[0]), np.searchsorted(mz, masses[1], "right")
    if start == stop:
        raise InputError(f"no TOF bin lies within {mass_range_name(masses)}")
    return slice(int(start), int(stop))


def sum_within(frame: Intensities, axes: Axes, masses: Span) -> float:
    """The intensity in an m/z range, over all drift times."""
    bins = bins_within(axes, masses)
    assert not isinstance(frame, np.ndarray)
    return float(frame.data[(frame.indices >= bins.start) & (frame.indices < bins.stop)].sum())


def frame_level(total: float, accumulations: int, axes: Axes) -> float:
    """A frame's total as it is charted. Volts are averaged, because their sum means nothing."""
    return total / (axes.scans * max(accumulations, 1)) if axes.unit == "volts" else total


def level_label(axes: Axes) -> str:
    return {"volts": "Mean (V)", "counts": "Counts a frame"}.get(axes.unit, "Sum a frame")


def total_name(axes: Axes) -> str:
    return "Mean signal" if axes.unit == "volts" else "Total ions"


class Chromatograms:
    """The chromatograms of a stored run. The total one is quick: files list each frame's total.

    An extracted ion chromatogram reads every frame, one at a time, and keeps one number of each.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._ions: dict[Span, dict[int, float]] = {}
        self._take(list(run.entries.values()))

    def refresh(self) -> bool:
        """Take in the frames that a growing run has gained, and say whether there were any."""
        entries = list(self._run.entries.values())
        if is_new := not np.array_equal(list(map(self._total, entries)), self.totals):
            self._take(entries)
        return is_new

    def frames_within(self, span: Span) -> list[int]:
        """Those that start within the span or, if none does, the nearest one."""
        inside = (self.times >= span[0]) & (self.times <= span[1])
        if not inside.any():
            inside[np.abs(self.times - sum(span) / 2).argmin()] = True
        return list(self._numbers[inside].tolist())

    def span_of(self, numbers: Sequence[int]) -> Span:
        times = self.times[np.isin(self._numbers, numbers)]
        return float(times.min()), float(times.max())

    def choose_ions(self, ranges: Iterable[Span]) -> None:
        self._ions = {masses: self._ions.get(masses, {}) for masses in ranges}

    def unread(self) -> list[int]:
        """The frames that `read_ions` has yet to read, coarse to fine, so a shape shows early."""
        if not self._ions:
            return []
        rows = np.arange(1, len(self._numbers) + 1)
        numbers = self._numbers[np.argsort(-(rows & -rows), kind="stable")].tolist()
        least_read = min(self._ions.values(), key=len)
        return [number for number in numbers if number not in least_read]

    def read_ions(self, numbers: Iterable[int], for_s: float = math.inf) -> None:
        deadline = time.monotonic() + for_s
        has_raw = {entry.number for entry in self.entries if entry.total is not None}
        for number in numbers:
            run, axes = self._run, self._run.frame_axes(number)
            frame = (run.raw(number) if number in has_raw else run.decoded(number)).intensities
            for masses, sums in self._ions.items():
                sums[number] = sum_within(frame, axes, masses)
            if time.monotonic() > deadline:
                return

    def chart(self, summed: Sequence[int] = ()) -> Chart:
        """`summed` are the frames to mark."""
        axes, flagged, count = self._run.axes, self._is_flagged, len(self.entries)
        read = min(map(len, self._ions.values()), default=count)
        span = self.span_of(summed) if len(summed) else None
        return Chart(
            (Curve(total_name(axes), DECODED_COLOUR, self.times, self.totals),),
            level_label(axes),
            tuple(map(self._ion_curve, self._ions, ION_COLOURS)),
            "In the m/z range",
            self.time_label,
            Curve("Flagged", "", self.times[flagged], self.totals[flagged]),
            None if span is None or span == self.span_of(self._numbers.tolist()) else span,
            f"{read:,} of {count:,} frames read" if read < count else "",
        )

    def _take(self, entries: list[FrameEntry]) -> None:
        self.entries = entries
        self._numbers = np.array([entry.number for entry in self.entries], int)
        self.times = np.array([entry.start_s for entry in self.entries], float)
        self.time_label = TIME_LABEL
        if (np.diff(self.times) <= 0).any():  # some UIMF files do not say when a frame began
            self.times, self.time_label = self._numbers.astype(float), "Frame"
        self.totals = np.array([self._total(entry) for entry in self.entries], float)
        self._is_flagged = np.array([bool(entry.flags) for entry in self.entries], bool)

    def _ion_curve(self, masses: Span, colour: str) -> Curve:
        sums = self._ions[masses]
        is_read: NDArray[np.bool_] = np.isin(self._numbers, list(sums))
        values = np.array([sums[number] for number in self._numbers[is_read].tolist()], float)
        return Curve(mass_range_name(masses), colour, self.times[is_read], values)

    def _total(self, entry: FrameEntry) -> float:
        total = entry.result.total if entry.total is None and entry.result else entry.total
        return frame_level(total or 0.0, entry.accumulations, self._run.axes)
