"""What every format offers to a reader, and takes from a writer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

from pydantic import Field, InstanceOf

from acqd.errors import FileError
from acqd.frame import Frame, Intensities, Result
from acqd.hal import Program
from acqd.header import Header, Verdict
from acqd.settings import Settings
from acqd.storage.acq.reader import FrameEntry, RunEvent

UIMF_FACT = "uimf_parameters"
"""Among a frame's facts, in a run whose header was written before that frame was known."""


class NotStartedError(FileError):
    """The file that is to be followed has no frames yet."""


@dataclass(frozen=True)
class Follow:
    """How to read a file that another program may still be writing."""

    idle_s: float
    """It counts as finished once it has not changed for this long."""
    counts_age: bool = False
    """Whether the time that it was unchanged before it was opened counts too."""


class Recording(Protocol):
    """A file that is open for reading. Whatever is wrong with it raises `FileError`.

    The defaults are for formats that do not record how the run went.
    """

    path: Path
    header: Header
    may_resume: bool = False
    """Whether frames may still be added after it has seemed finished."""

    def entries(self) -> list[FrameEntry]: ...

    def frame(self, number: int) -> Frame: ...

    def result(self, number: int) -> Result: ...

    def verdict(self) -> tuple[Verdict | None, str]:
        return "complete", ""

    def losses(self) -> dict[int, str]:
        return {}

    def failures(self) -> dict[int, str]:
        return {}

    def events(self) -> list[RunEvent]:
        return []

    def programs(self) -> list[Program]:
        return []

    def notes(self) -> list[str]:
        """What the reader chose or assumed, which the user should know."""
        return []

    def close(self) -> None:
        return None


class RunMetadata(Settings):
    """All of a recording but its frames. A UIMF file from acqd holds it as JSON."""

    header: Header
    verdict: Verdict
    reason: str = ""
    losses: dict[int, str] = Field(default_factory=dict)
    events: list[RunEvent] = Field(default_factory=list)
    failures: dict[int, str] = Field(default_factory=dict, exclude=True)
    programs: list[InstanceOf[Program]] = Field(default_factory=list, exclude=True)
    source: Path | None = Field(None, exclude=True)
    """The file that is being converted, from which a writer of the same format may copy more."""


@dataclass(frozen=True)
class OutputFrame:
    """A frame to write: raw, decoded or both. A format that holds only one takes the decoded."""

    entry: FrameEntry
    raw: Frame | None
    result: Result | None

    @property
    def intensities(self) -> Intensities:
        held = self.result or self.raw
        assert held is not None
        return held.intensities


Writer: TypeAlias = Callable[[Path, RunMetadata, Iterable[OutputFrame]], list[str]]
"""Fills a new file, a frame at a time. Returns warnings about what the format could not hold."""
