"""Picks a file's format by its suffix."""

from pathlib import Path

from acqd.errors import FileError
from acqd.storage.recording import Recording
from acqd.storage.runfile import RunFile
from acqd.storage.uimf.reader import UimfFile


def open_recording(path: Path) -> Recording:
    if not path.is_file():
        raise FileError(f"{path}: no such file")
    return UimfFile(path) if path.suffix.lower() == ".uimf" else RunFile(path)
