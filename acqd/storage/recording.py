"""What every format offers to a reader."""

from pathlib import Path
from typing import Protocol

from acqd.frame import Frame, Result
from acqd.hal import Program
from acqd.header import Header, Verdict
from acqd.storage.runfile import Event, FrameEntry


class Recording(Protocol):
    """A file that is open for reading. Whatever is wrong with it raises `FileError`.

    `RunFile` is one. The defaults are for formats that keep no account of the run.
    """

    path: Path
    header: Header

    def entries(self) -> list[FrameEntry]: ...

    def frame(self, number: int) -> Frame: ...

    def result(self, number: int) -> Result: ...

    def verdict(self) -> tuple[Verdict | None, str]:
        return "complete", ""

    def losses(self) -> dict[int, str]:
        return {}

    def failures(self) -> dict[int, str]:
        return {}

    def events(self) -> list[Event]:
        return []

    def programs(self) -> list[Program]:
        return []

    def close(self) -> None:
        return None
