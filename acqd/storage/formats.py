"""The file formats. To add one, write its reader or writer and add a record to `FORMATS`."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from acqd.errors import FileError, InputError
from acqd.storage.acq.format import AcqRecording, write_acq
from acqd.storage.atomic import atomic_output, check_not_input, check_writable
from acqd.storage.mzml import write_mzml
from acqd.storage.recording import (
    Follow,
    NotStartedError,
    OutputFrame,
    Recording,
    RunMetadata,
    Writer,
)
from acqd.storage.tdms import read_tdms
from acqd.storage.text.reader import read_text_trace
from acqd.storage.text.writer import write_csv
from acqd.storage.uimf.growing import GrowingUimf
from acqd.storage.uimf.reader import UimfFile
from acqd.storage.uimf.writer import write_uimf


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    """Matched in any case. Outputs take only the first."""
    read: Callable[..., Recording] | None = None
    """Takes the path and, if `has_columns`, the name or number of the signal's column."""
    write: Writer | None = None
    follow: Callable[[Path, Follow], Recording] | None = None
    """Reads a file that is still growing, where `read` does not do that by itself."""
    has_columns: bool = False
    holds_raw_and_decoded: bool = False
    """Whether a frame can be stored in both forms. If so, all frames must have one size."""
    frame_line: re.Pattern[bytes] | None = None
    """For an output whose settings cannot be read back: finds the frame number in a line."""


ACQ = Format((".acq",), AcqRecording, write_acq, holds_raw_and_decoded=True)
CSV = Format(
    (".csv", ".tsv", ".txt"),
    read_text_trace,
    write_csv,
    has_columns=True,
    frame_line=re.compile(rb"(\d+),"),
)
FORMATS = (
    ACQ,
    Format((".uimf",), UimfFile, write_uimf, follow=GrowingUimf),
    CSV,
    Format((".lvm",), read_text_trace, has_columns=True),
    Format((".tdms",), read_tdms, has_columns=True),
    Format((".mzML",), None, write_mzml, frame_line=re.compile(rb'\s*<spectrum .*id="frame=(\d+)')),
)

READABLE = {suffix.lower(): f for f in FORMATS if f.read for suffix in f.suffixes}
WRITABLE = {f.suffixes[0].lower(): f for f in FORMATS if f.write}


def open_recording(
    path: Path, column: str | int | None = None, follow: Follow | None = None
) -> Recording:
    """`column` picks the signal in a file that has several."""
    absent = FileError if follow is None else NotStartedError
    if not path.is_file():
        raise FileError(f"{path} is a folder") if path.is_dir() else absent(f"{path}: no such file")
    found = READABLE.get(path.suffix.lower())
    if found is None or found.read is None:
        raise FileError(f"{path}: acqd reads files that end in {', '.join(READABLE)}")
    if path.stat().st_size == 0:
        raise absent(f"{path} is empty")
    if found.has_columns:
        return found.read(path, column)
    if column is not None:
        raise InputError(f"{path} has no columns to choose from; leave out --column")
    return found.follow(path, follow) if follow and found.follow else found.read(path)


def output_format(path: Path) -> Format:
    if found := WRITABLE.get(path.suffix.lower()):
        return found
    suffixes = ", ".join(f.suffixes[0] for f in WRITABLE.values())
    raise FileError(f"{path}: the output must end in one of {suffixes}")


def check_output(path: Path, source: Path, force: bool) -> None:
    """Raises `FileError` unless a conversion of `source` may be written to `path`."""
    output_format(path)
    check_not_input(path, source)
    check_writable(path, force)


def write_recording(
    path: Path, metadata: RunMetadata, frames: Iterable[OutputFrame], force: bool
) -> list[str]:
    """Returns warnings about what the format could not hold."""
    write = output_format(path).write
    assert write is not None
    with atomic_output(path, force) as temporary:
        return write(temporary, metadata, frames)
