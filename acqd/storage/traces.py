"""Makes a recording of columns of numbers, whichever format they came in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from acqd.errors import FileError, InputError
from acqd.frame import Flag, Frame, Result
from acqd.header import Axes, Header
from acqd.storage import headings
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.acq.records import ResultSummary
from acqd.storage.columns import Column, choose_signal, is_axis
from acqd.storage.recording import Recording

DECODED_SCAN = "decoded_scan"
"""The first heading of a decoded CSV file, which is how acqd recognises one."""

_FEWEST_SWEEP_ROWS = 16
"""LabVIEW programs that log point by point write segments shorter than this."""


@dataclass(frozen=True)
class Sampling:
    """What a file states about its samples, outside its columns."""

    step_us: float | None = None
    start_us: float = 0.0
    time_unit_us: float | None = None
    """Of a time column whose heading names no unit."""
    is_volts: bool = False
    segment_rows: int | None = None
    """The rows that were written at one time, which may be one sweep of several."""


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: Sequence[int]
    """The line of the file that holds each row."""
    sampling: Sampling = Sampling()
    notes: list[str] = field(default_factory=list)


class TraceRecording(Recording):
    """One trace or, where a file holds several sweeps one after another, a frame for each."""

    def __init__(self, path: Path, table: Table, column: str | int | None) -> None:
        """Raises `InputError` if the table is not a trace."""
        self.path = path
        signal, choice = choose_signal(table.columns, column)
        self._notes = [*table.notes, *filter(None, [choice])]
        others = [other for other in table.columns if other.number != signal.number]
        if column is None:
            _require_signal(signal, table)
        axis = _axis_column(others)
        rows = _sweep_rows(axis, table)
        sweeps = signal.values.reshape(-1, rows)
        if len(sweeps) > 1:
            self._notes.append(f"it holds {len(sweeps)} sweeps, which are taken as frames")
        order = np.arange(rows)
        if axis is not None:
            order = np.argsort(axis.values[:rows], kind="stable")
            sweeps, axis = sweeps[:, order], Column(axis.number, axis.name, axis.values[order])
            if not _is_frequency(axis):
                self._notes += _check_steps(axis, [table.lines[row] for row in order.tolist()])
        axes = _time_axis(axis, table.sampling)
        if frequencies := next(filter(_is_frequency, others), None):
            axes = {"frequency_hz": frequencies.values[order].tolist()}
        if not axes and axis is not None and headings.names_time(axis.name):
            self._notes.append(f"column {axis} names no unit, so drift times are not known")
        if table.sampling.is_volts or headings.names_volts(signal.name):
            axes["unit"] = "volts"

        is_whole = (sweeps == np.round(sweeps)).all() and np.abs(sweeps).max() < 2**40
        self._sweeps = sweeps.astype(np.int64) if is_whole else sweeps
        self._is_decoded = any(other.name == DECODED_SCAN for other in others)
        self.header = Header(
            run_id=sha256(sweeps.tobytes() + repr(axes).encode()).hexdigest()[:32],
            started=datetime.fromtimestamp(path.stat().st_mtime).astimezone(),
            axes=Axes.parse({"scans": rows} | axes),
        )

    def notes(self) -> list[str]:
        return self._notes

    def entries(self) -> list[FrameEntry]:
        entries = []
        for number, total in enumerate(self._sweeps.sum(axis=1, dtype=float).tolist(), 1):
            summary = ResultSummary(decoder="unknown", total=total, unassigned=0)
            held = (None, summary) if self._is_decoded else (total, None)
            entries.append(FrameEntry(number, 0.0, 0.0, 1, Flag.NONE, *held))
        return entries

    def frame(self, number: int) -> Frame:
        if self._is_decoded or not 0 < number <= len(self._sweeps):
            raise FileError(f"{self.path} holds no raw frame {number}")
        return Frame(number, self._sweeps[number - 1].copy())

    def result(self, number: int) -> Result:
        if not self._is_decoded or not 0 < number <= len(self._sweeps):
            raise FileError(f"{self.path} holds no decoded frame {number}")
        return Result(self._sweeps[number - 1].copy(), "unknown")


def _require_signal(column: Column, table: Table) -> None:
    """Where the signal is missing, a column that counts or times the rows must not stand in."""
    steps = np.diff(column.values)
    if not len(steps) or steps.min() <= 0 or headings.signal_rank(column.name) is not None:
        return
    if headings.names_axis(column.name) or (len(steps) > 3 and steps.max() < 1.1 * steps.min()):
        raise InputError(
            f"line {table.lines[0]}: it holds no signal: column {column} counts or times the rows"
        )


def _is_frequency(column: Column) -> bool:
    return headings.words(column.name) == "frequency hz"


def _axis_column(columns: list[Column]) -> Column | None:
    """The column that orders the rows: one of times if there is one, or else of row numbers."""
    changing = [column for column in columns if np.ptp(column.values) > 0]
    timed = [column for column in changing if headings.names_time(column.name)]
    timed.sort(key=lambda column: headings.time_unit_us(column.name) is None)
    ordered = (
        column
        for column in changing
        if (headings.names_axis(column.name) or not headings.names_auxiliary(column.name))
        and is_axis(column.values)
        and len(np.unique(column.values)) > len(column.values) / 2
    )
    return next(iter(timed), None) or next(ordered, None)


def _sweep_rows(axis: Column | None, table: Table) -> int:
    """The length of one sweep. A new one starts where time jumps at the end of a segment."""
    rows, segment = len(table.lines), table.sampling.segment_rows or 0
    is_segmented = _FEWEST_SWEEP_ROWS <= segment < rows and rows % segment == 0
    if axis is None:
        return segment if is_segmented else rows
    steps = np.diff(axis.values)
    if is_segmented:
        inside = np.diff(axis.values.reshape(-1, segment)).max()
        between = steps[segment - 1 :: segment]
        if between.min() < 0 or between.max() > 1.75 * inside:
            return segment
    if is_axis(axis.values):
        return rows
    first = int(np.flatnonzero(steps < 0)[0]) + 1
    if rows % first == 0 and (axis.values.reshape(-1, first) == axis.values[:first]).all():
        return first
    raise InputError(
        f"line {table.lines[first]}: column {axis} runs backwards, "
        f"from {axis.values[first - 1]:g} to {axis.values[first]:g}"
    )


def _check_steps(axis: Column, lines: list[int]) -> list[str]:
    """Refuses missing and repeated rows. Returns a note if the steps are merely uneven."""
    values, steps = axis.values, np.diff(axis.values)
    if not steps.any():
        return []
    repeats = np.flatnonzero(steps == 0)
    # Times saved with too few digits repeat all along, and step by one unit of the last digit.
    is_rounded = len(repeats) > max(1, 0.02 * len(steps))
    if len(repeats) and not is_rounded:
        raise InputError(
            f"line {lines[repeats[0] + 1]}: the row for {values[repeats[0]]:g} repeats"
        )
    step = steps[steps > 0].min() if is_rounded else steps.mean()
    if steps.max() > 1.75 * step:
        gap = int(steps.argmax())
        raise InputError(
            f"line {lines[gap + 1]}: rows are missing between {values[gap]:g} and "
            f"{values[gap + 1]:g}; a trace needs one for every scan, also where it is zero"
        )
    off = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if off > 1.5 * step:
        return [f"column {axis} is taken as evenly spaced, but is up to {off:.3g} off"]
    return []


def _time_axis(axis: Column | None, sampling: Sampling) -> dict[str, Any]:
    """Fields of `Axes`, from a column or else from the file's settings. Empty if neither tells."""
    step_us, start_us = sampling.step_us, sampling.start_us
    if axis is not None and len(axis.values) > 1:
        first, last = axis.values[[0, -1]].tolist()
        step = (last - first) / (len(axis.values) - 1)
        counts_rows = step == 1 and first.is_integer()
        unit_us = headings.time_unit_us(axis.name)
        if unit_us is None and not (counts_rows and step_us):
            is_seconds = step_us is not None and abs(step * 1e6 - step_us) < 0.05 * step_us
            unit_us = 1e6 if is_seconds else sampling.time_unit_us
        if unit_us:
            step_us, start_us = step * unit_us, first * unit_us
        elif counts_rows and step_us:
            start_us += first * step_us
    return {"scan_us": step_us, "drift_zero_us": 0.0 - start_us} if step_us else {}
