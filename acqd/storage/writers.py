"""Writes the two formats that need no more than a function: `.acq` and CSV."""

from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError
from acqd.storage.recording import Account, Item
from acqd.storage.records import FrameRecord, ResultRecord
from acqd.storage.runwriter import RunWriter
from acqd.storage.traces import DECODED_SCAN
from acqd.storage.uimf.conditions import Conditions

_FRAMES_PER_COMMIT = 32
_ROWS_PER_WRITE = 2**16


def write_acq(path: Path, account: Account, items: Iterable[Item]) -> list[str]:
    remaining, scans = iter(items), account.header.axes.scans
    with RunWriter.create(path, account.header, account.programs) as writer:
        for first in remaining:
            with writer.transaction():
                for item in chain([first], islice(remaining, _FRAMES_PER_COMMIT - 1)):
                    _add_item(writer, item, scans)
        with writer.transaction():
            writer.add_losses(account.losses.items())
            for number, cause in account.failures.items():
                writer.add_failure(number, cause)
            for event in account.events:
                writer.add_event(event.kind, event.message, event.time)
            writer.set_verdict(account.verdict, account.reason)
    return []


def _add_item(writer: RunWriter, item: Item, scans: int) -> None:
    if item.raw is not None and item.raw.intensities.shape[0] != scans:
        raise InputError(
            f"frame {item.raw.number} has {item.raw.intensities.shape[0]} scans and others have "
            f"{scans}, but an .acq file holds one size; choose with --frames, or write .uimf"
        )
    writer.add_frame(item.entry if item.raw is None else FrameRecord.pack(item.raw))
    if item.result is not None:
        writer.add_result(ResultRecord.pack(item.entry.number, item.result))


def write_csv(path: Path, account: Account, items: Iterable[Item]) -> list[str]:
    """One frame: a row for each scan of a trace, or for each point of a scans × bins frame.

    Every cell is a number or a fixed heading, so a spreadsheet finds no formula to run.
    """
    (item,) = items
    axes, intensities = Conditions.of(account.header, item.entry.number).axes, item.intensities
    if isinstance(intensities, np.ndarray):
        scans, bins, values = np.arange(len(intensities)), None, intensities
    else:
        points = intensities.tocoo()
        scans, bins, values = points.row, points.col, points.data
    columns: dict[str, NDArray[Any]] = {"scan" if item.result is None else DECODED_SCAN: scans}
    if axes.frequency_hz is not None:
        columns["frequency_hz"] = np.asarray(axes.frequency_hz)[scans]
    elif axes.scan_us is not None:
        columns["drift_ms"] = axes.drift_ms(scans)
    if bins is not None:
        columns["bin"] = bins
        if axes.bin_ns and axes.mz_slope_per_us:
            columns["mz"] = axes.mz(bins)
    columns["intensity"] = values
    row = ",".join("%.12g" if c.dtype.kind == "f" else "%d" for c in columns.values()) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(columns) + "\n")
        for start in range(0, len(values), _ROWS_PER_WRITE):
            block = [
                column[start : start + _ROWS_PER_WRITE].tolist() for column in columns.values()
            ]
            file.writelines(row % cells for cells in zip(*block, strict=True))
    return []
