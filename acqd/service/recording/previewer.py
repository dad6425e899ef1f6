"""Holds the newest frames while tuning, and publishes their results. Nothing reaches the disk."""

import time
from collections import deque
from collections.abc import Callable

import structlog

from acqd.errors import FileError
from acqd.header import Verdict
from acqd.protocol.records import FrameEvent, ResultEvent, TuneStatus
from acqd.service.publisher import Publisher
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import PendingFrame
from acqd.storage.acq.records import FrameRecord, ResultRecord

_KEPT_FRAMES = 4
"""Recent frames are kept, so that one whose worker fails can be sent again."""

log = structlog.get_logger()


class Previewer:
    """A `FrameStore` in which each frame replaces the one that waits, so previews never lag."""

    def __init__(
        self, progress: RunProgress, publisher: Publisher, on_stored: Callable[[], None]
    ) -> None:
        self.progress = progress
        self.pending: deque[PendingFrame] = deque()
        self.error: str | None = None
        self.on_error: Callable[[], None] = lambda: None
        self._publisher, self._on_stored = publisher, on_stored
        self._frames: deque[FrameRecord] = deque(maxlen=_KEPT_FRAMES)
        self._skipped = self._newest_shown = 0
        self._warnings: tuple[str, ...] = ()

    def status(self) -> TuneStatus:
        return {
            "id": self.progress.header.run_id,
            "frames_acquired": self.progress.frames_acquired,
            "frames_decoded": self.progress.frames_decoded,
            "frames_skipped": self._skipped,
            "warnings": list(self._warnings),
        }

    def has_room(self, frame: FrameRecord) -> bool:
        return True

    def add_frame(self, frame: FrameRecord, acquired_at: float) -> None:
        self.progress.frames_acquired += 1
        self._skipped += len(self.pending)
        self._frames.append(frame)
        self.pending.clear()
        self.pending.append(PendingFrame(frame.number, acquired_at))
        self._on_stored()

    def add_result(self, result: ResultRecord, raw: FrameRecord, frame: PendingFrame) -> None:
        self.progress.frames_decoded += 1
        if frame.number < self._newest_shown:  # another worker was quicker with a later one
            return
        self._newest_shown, self._warnings = frame.number, result.summary.warnings
        assert frame.acquired_at is not None
        event = ResultEvent(
            **dict(FrameEvent.for_frame(self.progress.header.run_id, raw)),
            **dict(result.summary),
            delay_s=time.monotonic() - frame.acquired_at,
        )
        self._publisher.offer_preview(event, raw.blob, result.blob)

    def add_failure(self, number: int, cause: str) -> None:
        self._skipped += 1
        if self._warnings != (warning := f"a frame could not be decoded: {cause}",):
            log.error("frame not decoded", frame=number, cause=cause)
            self._warnings = (warning,)

    def add_event(self, kind: str, message: str) -> None:
        """There is no file to keep it in. Events that matter are logged."""

    async def read(self, number: int) -> FrameRecord:
        for frame in self._frames:
            if frame.number == number:
                return frame
        raise FileError("its worker failed, and newer frames have replaced it")

    async def flush(self) -> None:
        """Nothing is ever waiting to be written."""

    async def record_verdict(self, verdict: Verdict, reason: str) -> None:
        self.progress.verdict, self.progress.reason = verdict, reason
