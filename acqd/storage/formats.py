"""Picks a file's format by its suffix."""

from collections.abc import Callable, Iterable
from pathlib import Path

from acqd.errors import FileError
from acqd.storage.acq.reader import RunFile
from acqd.storage.drafts import check_writable, drafted
from acqd.storage.mzml import write_mzml
from acqd.storage.recording import Account, Item, Recording, Writer
from acqd.storage.traces import TraceFile
from acqd.storage.uimf.reader import UimfFile
from acqd.storage.uimf.writer import write_uimf
from acqd.storage.writers import write_acq, write_csv

READERS: dict[str, Callable[[Path], Recording]] = {
    ".acq": RunFile,
    ".uimf": UimfFile,
    ".csv": TraceFile,
    ".tsv": TraceFile,
    ".txt": TraceFile,
}
WRITERS: dict[str, Writer] = {
    ".acq": write_acq,
    ".uimf": write_uimf,
    ".csv": write_csv,
    ".mzml": write_mzml,
}


def open_recording(path: Path) -> Recording:
    if not path.is_file():
        raise FileError(f"{path} is a folder" if path.is_dir() else f"{path}: no such file")
    if path.suffix.lower() not in READERS:
        raise FileError(f"{path}: acqd reads files that end in {', '.join(READERS)}")
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty")
    return READERS[path.suffix.lower()](path)


def check_output(path: Path, source: Path, force: bool) -> None:
    """Raises `FileError` unless what is made of `source` may be written to `path`."""
    if path.suffix.lower() not in WRITERS:
        raise FileError(f"{path}: the output must end in .acq, .uimf, .csv or .mzML")
    if path.exists() and source.exists() and path.samefile(source):
        raise FileError(f"{path} is the input itself; choose another output")
    check_writable(path, force)


def write_recording(path: Path, account: Account, items: Iterable[Item], force: bool) -> list[str]:
    """Returns warnings of what the format could not hold."""
    with drafted(path, force) as draft:
        return WRITERS[path.suffix.lower()](draft, account, items)
