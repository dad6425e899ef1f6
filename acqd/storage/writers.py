"""Writes the two formats that need no more than a function: `.acq` and CSV."""

from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError
from acqd.header import Header
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.storage.acq.writer import RunWriter
from acqd.storage.recording import Account, Item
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
    """A row for each scan of one trace, or for each point of scans × bins frames.

    Every cell is a number or a fixed heading, so a spreadsheet finds no formula to run.
    """
    with path.open("w", encoding="ascii", newline="") as file:
        for place, item in enumerate(items):
            columns = _columns(account.header, item)
            if not place:
                file.write(",".join(columns) + "\n")
            row = ",".join("%.12g" if c.dtype.kind == "f" else "%d" for c in columns.values())
            row += "\n"
            for start in range(0, len(columns["intensity"]), _ROWS_PER_WRITE):
                block = [c[start : start + _ROWS_PER_WRITE].tolist() for c in columns.values()]
                file.writelines(row % cells for cells in zip(*block, strict=True))
    return []


def _columns(header: Header, item: Item) -> dict[str, NDArray[Any]]:
    """The header's axes say which there are, so that every frame has the same."""
    shared, axes = header.axes, Conditions.of(header, item.entry.number).axes
    columns: dict[str, NDArray[Any]] = {}
    scans: NDArray[Any]
    if isinstance(item.intensities, np.ndarray):
        scans, bins, values = np.arange(len(item.intensities)), None, item.intensities
    else:
        points = item.intensities.tocoo()
        scans, bins, values = points.row, points.col, points.data
        columns["frame"] = np.full(len(values), item.entry.number)
    columns["scan" if item.result is None else DECODED_SCAN] = scans
    if axes.frequency_hz is not None:
        columns["frequency_hz"] = np.asarray(axes.frequency_hz)[scans]
    elif shared.scan_us is not None:
        columns["drift_ms"] = axes.drift_ms(scans)
    if bins is not None:
        columns["bin"] = bins
        if shared.bin_ns and shared.mz_slope_per_us:
            columns["mz"] = axes.mz(bins)
    return columns | {"intensity": values}
