"""Reads traces, sequences and lists of numbers from text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from uuid import NAMESPACE_OID, uuid5

import numpy as np
from numpy.typing import NDArray

from acqd.errors import FileError, InputError
from acqd.frame import Flag, Frame, Result
from acqd.header import Axes, Header
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.acq.records import ResultSummary
from acqd.storage.recording import Recording
from acqd.storage.text.encoding import read_text
from acqd.storage.text.table import Column, Table, is_axis, is_missing, parse_table, plain_width

MAX_SEQUENCE_BYTES = 2**23

DECODED_SCAN = "decoded_scan"
"""The first heading of a decoded CSV file, which is how acqd knows one."""

_SIGNAL_NAMES = ("intensit", r"signal|counts?\b|abundance|amplitude|current|volt|value")
_AXIS_NAMES = r"time|zeit|index|scan|element"
_NUMERIC = re.compile(r"(?!\d+([-./])\d+\1\d+$)[-+.,;|\"\d\seE]+")
"""A line of numbers, which a date is not."""
_TIME_UNITS_US = {"ns": 1e-3, "us": 1.0, "\u00b5s": 1.0, "\u03bcs": 1.0, "ms": 1e3, "s": 1e6}


class TraceFile(Recording):
    """A CSV file, as a recording of one frame."""

    def __init__(self, path: Path, column: str | int | None = None) -> None:
        self.path = path
        text = read_text(path)
        with _errors(path):
            signal, others = _trace(parse_table(text))
            axes = _axes(len(signal), others)
        whole = (signal == np.round(signal)).all() and np.abs(signal).max() < 2**40
        self._values = signal.astype(np.int64) if whole else signal
        self._is_decoded = any(column.name == DECODED_SCAN for column in others)
        self.header = Header(
            run_id=uuid5(NAMESPACE_OID, text).hex,
            started=datetime.fromtimestamp(path.stat().st_mtime).astimezone(),
            axes=axes,
        )

    def entries(self) -> list[FrameEntry]:
        total = float(self._values.sum())
        summary = ResultSummary(decoder="unknown", total=total, unassigned=0)
        held = (None, summary) if self._is_decoded else (total, None)
        return [FrameEntry(1, 0.0, 0.0, 1, Flag.NONE, *held)]

    def frame(self, number: int) -> Frame:
        if number != 1 or self._is_decoded:
            raise FileError(f"{self.path} holds no raw frame {number}")
        return Frame(1, self._values.copy())

    def result(self, number: int) -> Result:
        if number != 1 or not self._is_decoded:
            raise FileError(f"{self.path} holds no decoded frame {number}")
        return Result(self._values.copy(), "unknown")


def read_numbers(path: Path) -> NDArray[np.float64]:
    """One row or column of numbers."""
    with _errors(path):
        return _trace(parse_table(read_text(path, MAX_SEQUENCE_BYTES)))[0]


def read_sequence(path: Path) -> str:
    """The bits in a file: strung together, or as one row or column."""
    text = plain_width(read_text(path, MAX_SEQUENCE_BYTES))
    lines = [line.strip(" \t\"',;[]") for line in text.split("\n")]
    if lost := next(filter(is_missing, re.split("[\n\t,;]", "\n".join(lines))), None):
        raise FileError(f"{path}: a sequence holds only 0 and 1, but this one has {lost}")
    lines = [line for line in lines if line and not line.startswith("#")]
    if len(lines) == 1:  # a list, perhaps with its name in front
        lines = [re.sub(r"^\D*[:=]|[\s,;\"'\[]", "", lines[0])]
    numeric = [n for n, line in enumerate(lines) if _NUMERIC.fullmatch(line)]
    body = "".join(lines[numeric[0] : numeric[-1] + 1]) if numeric else ""
    # Read as a number, a string of bits would lose its leading zeros.
    if re.fullmatch(r"[01\s]+", body):
        return re.sub(r"\s", "", body)
    values = read_numbers(path)
    if len(stray := values[~np.isin(values, (0, 1))]):
        raise FileError(f"{path}: a sequence holds only 0 and 1, but this one has {stray[0]:g}")
    return "".join("01"[int(value)] for value in values)


def _trace(table: Table) -> tuple[NDArray[np.float64], list[Column]]:
    """The signal and the other columns, in the order of the one that counts or times the rows."""
    if len(table.lines) == 1:
        return np.concatenate([column.values for column in table.columns]), []
    if {"bin", "intensity"} < {column.name for column in table.columns} and len(table.columns) > 2:
        raise InputError("it lists the points of a scans × bins frame, and acqd reads only traces")
    signal = _signal(table.columns)
    _require_signal(signal, table)
    others = [column for column in table.columns if column is not signal]
    order = np.arange(len(table.lines))
    for column in others:
        if is_axis(column.values) and len(np.unique(column.values)) == len(order):
            order = np.argsort(column.values)
            if column.name != "frequency_hz":
                _require_even_steps(column.values[order], [table.lines[row] for row in order])
            break
    return signal.values[order], [Column(column.name, column.values[order]) for column in others]


def _signal(columns: list[Column]) -> Column:
    for pattern in _SIGNAL_NAMES:
        named = [column for column in columns if re.search(pattern, column.name.lower())]
        if len(named) == 1:
            return named[0]
    varying = [column for column in columns if not is_axis(column.values)]
    if len(varying) > 1:
        raise InputError(
            f"it is ambiguous: {len(varying)} of its {len(columns)} columns could be the signal; "
            "name one of them 'intensity' in a header, or remove the others"
        )
    return (varying or columns)[-1]


def _require_signal(column: Column, table: Table) -> None:
    """Where the signal's column is empty or holds text, the one before it must not stand in."""
    if not (np.diff(column.values) > 0).all():
        return
    name = column.name.lower()
    if not table.rest and re.search("|".join(_SIGNAL_NAMES), name):
        return
    if table.rest is not None or re.search(_AXIS_NAMES, name) or _time_unit_us(name):
        found = f", and {table.rest!r:.40} is not a number" if table.rest else ""
        raise InputError(
            f"line {table.lines[0]}: it holds no signal: its numbers count or time the rows{found}"
        )


def _time_unit_us(heading: str) -> float | None:
    words = _words(heading)
    return _TIME_UNITS_US.get(words[-1]) if words else None


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", heading.lower())


def _require_even_steps(axis: NDArray[np.float64], lines: list[int]) -> None:
    steps = np.diff(axis)
    # Times rounded to a digit or two step unevenly, but never by nearly twice the mean.
    if steps.max() > 1.75 * steps.mean():
        gap = int(steps.argmax())
        raise InputError(
            f"line {lines[gap + 1]}: rows are missing between {axis[gap]:g} and "
            f"{axis[gap + 1]:g}; a trace needs one for every scan, also where it is zero"
        )


def _axes(scans: int, columns: list[Column]) -> Axes:
    """With the times or frequencies of a column whose heading gives their unit."""
    for column in columns:
        first, last = column.values[[0, -1]].tolist()
        if _words(column.name) == ["frequency", "hz"]:
            return Axes.parse({"scans": scans, "frequency_hz": column.values.tolist()})
        if (unit_us := _time_unit_us(column.name)) and last > first and is_axis(column.values):
            scan_us, zero_us = (last - first) / (scans - 1) * unit_us, 0.0 - first * unit_us
            return Axes.parse({"scans": scans, "scan_us": scan_us, "drift_zero_us": zero_us})
    return Axes(scans=scans)


@contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
