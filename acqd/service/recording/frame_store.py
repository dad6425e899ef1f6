"""Where acquired frames go, and where workers get them: a run file, or memory while tuning."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

from acqd.header import Verdict
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import PendingFrame
from acqd.storage.acq.records import FrameRecord, ResultRecord


class FrameStore(Protocol):
    """The interface of `Recorder` and `Previewer`. See `Recorder` for each member."""

    progress: RunProgress
    pending: deque[PendingFrame]
    error: str | None
    on_error: Callable[[], None]

    def has_room(self, frame: FrameRecord) -> bool: ...

    def add_frame(self, frame: FrameRecord, acquired_at: float) -> None: ...

    def add_result(self, result: ResultRecord, raw: FrameRecord, frame: PendingFrame) -> None: ...

    def add_failure(self, number: int, cause: str) -> None: ...

    def add_event(self, kind: str, message: str) -> None: ...

    async def read(self, number: int) -> FrameRecord: ...

    async def flush(self) -> None: ...

    async def record_verdict(self, verdict: Verdict, reason: str) -> None: ...
