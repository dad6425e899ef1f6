"""Reads a trace from delimited text or a LabVIEW measurement file."""

from pathlib import Path

from acqd.errors import FileError, InputError
from acqd.storage.text import labview
from acqd.storage.text.encoding import read_text
from acqd.storage.text.table import parse_table
from acqd.storage.traces import Table, TraceRecording


def read_text_trace(path: Path, column: str | int | None = None) -> TraceRecording:
    text = read_text(path)
    try:
        return TraceRecording(path, parse_trace(text), column)
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def parse_trace(text: str) -> Table:
    """The format is told by the content, because people rename files."""
    table = labview.parse_labview(text) if text.startswith(labview.SIGNATURE) else parse_table(text)
    names = {column.name for column in table.columns}
    if {"bin", "intensity"} < names and names & {"scan", "decoded_scan"}:
        raise InputError("it lists the points of a scans × bins frame, and acqd reads only traces")
    return table
