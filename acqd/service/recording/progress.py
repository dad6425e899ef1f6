"""The counters and the outcome of one run."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from acqd.header import Header, Verdict
from acqd.protocol.records import RunStatus

_MAX_WARNINGS = 10


@dataclass
class RunProgress:
    path: Path
    header: Header
    frames_requested: int | None = None
    duration_requested_s: float | None = None
    frames_acquired: int = 0
    frames_stored: int = 0
    frames_flagged: int = 0
    frames_decoded: int = 0
    frames_failed: int = 0
    """Stored, but no worker could decode them."""
    losses: Counter[str] = field(default_factory=Counter)
    ticks_discarded: int = 0
    warnings: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    reason: str = ""
    file_problem: str | None = None
    """Why the run has ended and its file is still not finished."""
    fault: str | None = None
    """What failed, during the run or while its results were being stored."""

    @property
    def backlog(self) -> int:
        return self.frames_stored - self.frames_decoded - self.frames_failed

    def warn(self, message: str) -> None:
        if message not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
            self.warnings.append(message)

    def status(self) -> RunStatus:
        return {
            "id": self.header.run_id,
            "name": self.path.stem,
            "path": str(self.path),
            "frames_requested": self.frames_requested,
            "duration_requested_s": self.duration_requested_s,
            "frames_acquired": self.frames_acquired,
            "frames_stored": self.frames_stored,
            "frames_decoded": self.frames_decoded,
            "frames_lost": self.losses.total(),
            "frames_flagged": self.frames_flagged,
            "frames_failed": self.frames_failed,
            "backlog": self.backlog,
            "losses": dict(self.losses),
            "ticks_discarded": self.ticks_discarded,
            "warnings": [*self.warnings, *filter(None, [self.file_problem])],
            "verdict": self.verdict,
            "reason": self.reason,
        }
