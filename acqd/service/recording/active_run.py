"""One run, from arming the devices to its verdict."""

import asyncio
import time
from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

import structlog

from acqd.acquisition.device_thread import DeviceThread
from acqd.clock import paused_s
from acqd.errors import AcqdError
from acqd.frame import Frame
from acqd.header import Verdict
from acqd.service.metrics import Metrics
from acqd.service.recording.recorder import Recorder
from acqd.storage.acq.records import FrameRecord
from acqd.threads import in_thread

log = structlog.get_logger()


class _EncodedFrame(NamedTuple):
    record: FrameRecord
    acquired_at: float
    encode_s: float


class ActiveRun:
    def __init__(self, devices: DeviceThread, recorder: Recorder, metrics: Metrics) -> None:
        self.recorder = recorder
        self.progress = recorder.progress
        self._devices, self._source, self._metrics = devices, devices.source, metrics
        self._ending: tuple[Verdict, str] | None = None
        self._paused_s = paused_s()
        self._source.interrupt.clear()
        recorder.on_error = self._source.interrupt.set

    def end(self, verdict: Verdict, reason: str, at_once: bool) -> None:
        """End after the frame in progress, or at once. A `stop` never overrides an `abort`."""
        if not self._source.interrupt.is_set():
            self._ending = (verdict, reason)
        if at_once:
            self._source.interrupt.set()

    async def acquire(self, on_armed: Callable[[], None]) -> tuple[Verdict, str]:
        """Acquire until the run ends, close the gate, store every frame and record the verdict."""
        on_loop = asyncio.get_running_loop().call_soon_threadsafe
        frames = self._source.frames(
            lambda kind, text: on_loop(self._on_event, on_armed, kind, text)
        )
        fault = None
        try:
            try:
                await self._store_frames(frames)
            finally:
                if not self._devices.hung:
                    await self._devices.call(frames.close)
        except AcqdError as error:
            fault = ", and then ".join(filter(None, [self._note_pause(), str(error)]))
        except Exception as error:  # a lab's own driver may raise anything
            log.exception("unexpected error in a run")
            fault = f"unexpected error: {error!r}"
        if not self._is_complete() and (fault or self._source.interrupt.is_set()):
            # Not on the devices' thread, which may hang.
            await self._store(await in_thread(partial(_encode_next, self._source.unfinished)))
        await self.recorder.flush()
        verdict, reason = self._verdict(fault or self.recorder.error)
        await self.recorder.record_verdict(verdict, reason)
        return verdict, reason

    async def _store_frames(self, frames: Generator[Frame, None, None]) -> None:
        while not self._is_complete() and (self._ending is None or self._source.interrupt.is_set()):
            encoded = await self._devices.call(partial(_encode_next, partial(next, frames, None)))
            await self._store(encoded)
            if encoded is None:
                return

    async def _store(self, encoded: _EncodedFrame | None) -> None:
        self._note_pause()
        self.progress.ticks_discarded = self._source.ticks_discarded
        if encoded is not None:
            self._metrics.observe("encode", encoded.encode_s)
            if not self._source.real_time and not self.recorder.has_room(encoded.record):
                await self.recorder.flush()
            self.recorder.add_frame(encoded.record, encoded.acquired_at)

    def _note_pause(self) -> str | None:
        """Record a pause of this process since the last frame. The detector may have overflowed."""
        before_s, self._paused_s = self._paused_s, paused_s()
        if self._paused_s == before_s or not self._source.real_time:
            return None
        message = f"the daemon was paused for {self._paused_s - before_s:.1f} s"
        self.recorder.add_event("warning", message)
        self.progress.warn(message)
        log.warning("paused", detail=message)
        return message

    def _is_complete(self) -> bool:
        return self.progress.frames_acquired == self.progress.frames_requested

    def _verdict(self, fault: str | None) -> tuple[Verdict, str]:
        if fault:
            return "fault", fault
        if self._ending and (self._source.interrupt.is_set() or not self._is_complete()):
            return self._ending
        lost = self.progress.losses.total()
        return "complete", f"{lost} frames were lost" if lost else ""

    def _on_event(self, on_armed: Callable[[], None], kind: str, message: str) -> None:
        if self.progress.verdict is not None:
            return  # a late event, from a driver call that had hung
        self.recorder.add_event(kind, message)
        if kind == "armed":
            on_armed()
        else:
            log.warning(kind, detail=message)


def _encode_next(get_frame: Callable[[], Frame | None]) -> _EncodedFrame | None:
    if (frame := get_frame()) is None:
        return None
    acquired_at = time.monotonic()
    return _EncodedFrame(FrameRecord.pack(frame), acquired_at, time.monotonic() - acquired_at)
