"""Writes CSV."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.header import Header
from acqd.readings import CONTROL_NAME
from acqd.storage.recording import OutputFrame, RunMetadata
from acqd.storage.traces import DECODED_SCAN
from acqd.storage.uimf.frame_setup import FrameSetup

_ROWS_PER_WRITE = 2**16


def write_csv(path: Path, metadata: RunMetadata, items: Iterable[OutputFrame]) -> list[str]:
    """A row for each scan of one trace, or for each point of scans × bins frames.

    Every cell is a number or a fixed heading, so a spreadsheet finds no formula to run.
    """
    with path.open("w", encoding="ascii", newline="") as file:
        for place, item in enumerate(items):
            columns = _columns(metadata.header, item)
            if not place:
                file.write(",".join(columns) + "\n")
            row = ",".join("%.12g" if c.dtype.kind == "f" else "%d" for c in columns.values())
            row += "\n"
            for start in range(0, len(columns["intensity"]), _ROWS_PER_WRITE):
                block = [c[start : start + _ROWS_PER_WRITE].tolist() for c in columns.values()]
                file.writelines(row % cells for cells in zip(*block, strict=True))
    return []


def _columns(header: Header, item: OutputFrame) -> dict[str, NDArray[Any]]:
    """The header's axes say which there are, so that every frame has the same."""
    shared, axes = header.axes, FrameSetup.of(header, item.entry.number).axes
    columns: dict[str, NDArray[Any]] = {}
    scans: NDArray[Any]
    if isinstance(item.intensities, np.ndarray):
        scans, bins, values = np.arange(len(item.intensities)), None, item.intensities
    else:
        points = item.intensities.tocoo()
        scans, bins, values = points.row, points.col, points.data
        columns["frame"] = np.full(len(values), item.entry.number)
    columns["scan" if item.result is None else DECODED_SCAN] = scans
    if shared.rows.key != "scan":
        rows = axes.encoded_rows if item.result is None else axes.rows
        columns[rows.key] = rows.at(scans)
    if bins is not None:
        columns["bin"] = bins
        if shared.columns.key == "mz":
            columns["mz"] = axes.mz(bins)
    columns["intensity"] = values
    readings = item.entry.facts.get("readings", {})
    for name in filter(CONTROL_NAME.fullmatch, (header.config or {}).get("controls", ())):
        heading = f"{name}_reading" if name in columns else name
        columns[heading] = np.broadcast_to(float(readings.get(name, np.nan)), len(values))
    return columns
