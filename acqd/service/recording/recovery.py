"""Finds the runs that a killed daemon left unfinished, and reopens runs to decode them."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import structlog

from acqd.errors import FileError
from acqd.service.recording.progress import RunProgress
from acqd.storage.acq.reader import RunFile
from acqd.storage.acq.writer import RunWriter

log = structlog.get_logger()


class UndecodedRun(NamedTuple):
    """A closed run with frames left to decode. It holds no header, as there may be thousands."""

    path: Path
    run_id: str
    frames: int
    progress: Callable[[], RunProgress | None] = lambda: None
    """A weak reference to the run's progress, alive while the daemon's status shows that run."""

    def reopen(self) -> RunWriter:
        writer = RunWriter(self.path)
        if writer.header.run_id != self.run_id:
            writer.close()
            raise FileError("another run has taken its place")
        return writer


def newest_first(data_dir: Path) -> list[Path]:
    def modified(path: Path) -> float:
        try:
            return path.lstat().st_mtime
        except OSError:  # deleted since it was listed
            return 0.0

    return sorted(data_dir.glob("[!.]*.acq"), key=modified, reverse=True)


def recover(path: Path) -> UndecodedRun | None:
    """Mark a crashed run as interrupted. Returns it if it has frames to decode."""
    with RunFile(path) as file:
        (verdict, _), header = file.verdict(), file.header
        if verdict is None or header.source is not None:  # another daemon's, or not acquired
            return None
        undecoded, has_stored_verdict = len(file.undecoded()), file.has_stored_verdict()
    if not has_stored_verdict:
        with RunWriter(path) as writer:
            writer.set_verdict("interrupted", "the daemon ended without closing it")
        log.warning("marked a run as interrupted", path=str(path))
    return UndecodedRun(path, header.run_id, undecoded) if undecoded else None
