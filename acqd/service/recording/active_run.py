"""One run or tune, from arming the devices to its verdict."""

import asyncio
import math
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import structlog

from acqd.acquisition.controls import ControlSet
from acqd.acquisition.device_thread import DeviceThread
from acqd.acquisition.source import OnEvent
from acqd.clock import awake_s, paused_s
from acqd.errors import AcqdError
from acqd.frame import Frame
from acqd.header import Verdict
from acqd.service.metrics import Metrics
from acqd.service.recording.frame_store import FrameStore
from acqd.storage.acq.records import FrameRecord
from acqd.threads import in_thread

_SETTLING_CHECK_S = 0.02

_PAUSE_EFFECT_S = 1.0
"""A fault this soon after a pause of the daemon is reported together with it."""

log = structlog.get_logger()


class _EncodedFrame(NamedTuple):
    record: FrameRecord
    acquired_at: float
    encode_s: float


class ActiveRun:
    def __init__(
        self, devices: DeviceThread, controls: ControlSet, store: FrameStore, metrics: Metrics
    ) -> None:
        self.store, self.progress = store, store.progress
        self._controls = controls
        self._has_begun = self._is_armed = False
        self._reached_s = 0.0
        self._devices, self._source, self._metrics = devices, devices.source, metrics
        self._ending: tuple[Verdict, str] | None = None
        self._paused_s = paused_s()
        self._last_pause = ("", -math.inf)
        self._source.interrupt.clear()
        store.on_error = self._source.interrupt.set

    def end(self, verdict: Verdict, reason: str, at_once: bool) -> None:
        """End after the frame in progress, or at once. A `stop` never overrides an `abort`."""
        if not self._source.interrupt.is_set():
            self._ending = (verdict, reason)
        if at_once or (self._source.external_start and not self._is_armed):
            self._source.interrupt.set()

    async def acquire(self, report: OnEvent, settle_first: bool) -> tuple[Verdict, str]:
        """Acquire until the run ends, close the gate, store every frame and record the verdict.

        `report` hears the events `waiting` and `armed`.
        """
        on_loop = asyncio.get_running_loop().call_soon_threadsafe
        frames = self._source.frames(lambda kind, text: on_loop(self._on_event, report, kind, text))
        fault = None
        try:
            try:
                if settle_first:
                    await self._let_controls_settle(report)
                await self._store_frames(frames)
            finally:
                if not self._devices.hung:
                    await self._devices.call(frames.close)
        except AcqdError as error:
            self._note_pause()
            pause, noted_at_s = self._last_pause
            is_related = awake_s() - noted_at_s < _PAUSE_EFFECT_S
            fault = f"{pause}, and then {error}" if is_related else str(error)
        except Exception as error:  # a lab's own driver may raise anything
            log.exception("unexpected error in a run")
            fault = f"unexpected error: {error!r}"
        if (
            self._has_begun
            and not self._is_complete()
            and (fault or self._source.interrupt.is_set())
        ):
            # Not on the devices' thread, which may hang.
            await self._store(await in_thread(partial(_encode_next, self._source.unfinished)))
        await self.store.flush()
        verdict, reason = self._verdict(fault or self.store.error)
        await self.store.record_verdict(verdict, reason)
        return verdict, reason

    async def _let_controls_settle(self, report: OnEvent) -> None:
        awaited: set[str] = set()
        while self._ending is None and (moving := self._controls.moving()):
            if not awaited.issuperset(moving):
                awaited.update(moving)
                self._on_event(report, "waiting", f"waiting for {', '.join(moving)} to settle")
            await asyncio.sleep(_SETTLING_CHECK_S)
        if self._ending is None:
            self._controls.require_no_failure(sorted(awaited))

    async def _store_frames(self, frames: Generator[Frame, None, None]) -> None:
        if self._ending is not None:
            return
        self._has_begun = True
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
            record = encoded.record
            self._reached_s = record.start_s + record.duration_s
            readings = self._controls.frame_facts(awake_s() - record.duration_s)
            record = replace(record, facts={**record.facts, **readings})
            if not self._source.real_time and not self.store.has_room(record):
                await self.store.flush()
            self.store.add_frame(record, encoded.acquired_at)

    def _note_pause(self) -> None:
        """Record a pause of this process since the last frame. The detector may have overflowed."""
        before_s, self._paused_s = self._paused_s, paused_s()
        if self._paused_s == before_s or not self._source.real_time:
            return
        message = f"the daemon was paused for {self._paused_s - before_s:.1f} s"
        self.store.add_event("warning", message)
        self.progress.warn(message)
        log.warning("paused", detail=message)
        self._last_pause = (message, awake_s())

    def _is_complete(self) -> bool:
        if (duration_s := self.progress.duration_requested_s) is not None:
            return self._reached_s >= duration_s
        return self.progress.frames_acquired == self.progress.frames_requested

    def _verdict(self, fault: str | None) -> tuple[Verdict, str]:
        if fault:
            return "fault", fault
        if self._ending and (self._source.interrupt.is_set() or not self._is_complete()):
            return self._ending
        lost = self.progress.losses.total()
        return "complete", f"{lost} frames were lost" if lost else ""

    def _on_event(self, report: OnEvent, kind: str, message: str) -> None:
        if self.progress.verdict is not None:
            return  # a late event, from a driver call that had hung
        self.store.add_event(kind, message)
        self._is_armed |= kind == "armed"
        if kind in ("waiting", "armed"):
            report(kind, message)
        else:
            log.warning(kind, detail=message)


def _encode_next(get_frame: Callable[[], Frame | None]) -> _EncodedFrame | None:
    if (frame := get_frame()) is None:
        return None
    acquired_at = time.monotonic()
    return _EncodedFrame(FrameRecord.pack(frame), acquired_at, time.monotonic() - acquired_at)
