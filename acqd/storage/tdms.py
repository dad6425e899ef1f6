"""Reads a trace from a National Instruments TDMS file, through npTDMS."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from acqd.errors import FileError, InputError, MissingExtraError
from acqd.frame import MAX_POINTS
from acqd.storage import headings
from acqd.storage.columns import Column, choose_signal, find_column
from acqd.storage.traces import Sampling, Table, TraceRecording


def read_tdms(path: Path, column: str | int | None = None) -> TraceRecording:
    """Each channel is a column. With several groups, its heading is `group/channel`."""
    try:
        columns, properties = _read_channels(path)
        # A shorter channel holds settings or slow readings, unless it is the one asked for.
        longest = max(columns, key=lambda channel: len(channel.values))
        rows = len((longest if column is None else find_column(columns, column)).values)
        columns = [channel for channel in columns if len(channel.values) == rows]
        for channel in columns:
            if not np.isfinite(channel.values).all():
                raise InputError(f"channel {channel} holds a value that is not a number")
        signal = choose_signal(columns, column)[0]
        table = Table(columns, range(1, rows + 1), _sampling(properties[signal.number - 1]))
        return TraceRecording(path, table, column)
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def _read_channels(path: Path) -> tuple[list[Column], list[dict[str, Any]]]:
    """The channels that hold numbers, and the properties of each."""
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError:
        raise MissingExtraError("reading TDMS", "tdms") from None

    log_manager.set_level(logging.ERROR)  # its warning of a cut file becomes the error below
    columns: list[Column] = []
    properties = []
    try:
        with path.open("rb") as stream, TdmsFile.open(stream) as file:
            if file.file_status.incomplete_final_segment:
                raise ValueError("it ends in the middle of a segment")
            groups = [group for group in file.groups() if any(map(len, group.channels()))]
            channels = [channel for group in groups for channel in group.channels()]
            if sum(map(len, channels)) > MAX_POINTS:
                raise ValueError(f"the limit is {MAX_POINTS} values")
            for channel in channels:
                if len(channel) and channel.dtype.kind in "iuf":
                    name = f"{channel.group_name}/" * (len(groups) > 1) + channel.name
                    if unit := channel.properties.get("unit_string"):
                        name += f" ({unit})"
                    columns.append(Column(len(columns) + 1, name, channel[:].astype(float)))
                    properties.append(channel.properties)
    except Exception as error:  # npTDMS raises many kinds for a damaged file, even plain Exception
        raise InputError(f"it cannot be read as TDMS: {error}") from error
    if not columns:
        raise InputError("it holds no channel of numbers")
    return columns, properties


def _sampling(properties: dict[str, Any]) -> Sampling:
    step, start = properties.get("wf_increment"), properties.get("wf_start_offset")
    unit_us = headings.time_unit_us(str(properties.get("wf_xunit_string") or "s"))
    # LabVIEW writes an increment of 1 for a waveform that was given no timing.
    if not isinstance(step, float) or step <= 0 or step == 1 or unit_us is None:
        return Sampling()
    return Sampling(step * unit_us, start * unit_us if isinstance(start, float) else 0.0)
