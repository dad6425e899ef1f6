"""Writes one run file, and keeps the list of its frames that wait for a worker."""

import asyncio
import os
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import structlog

from acqd.errors import FileError
from acqd.header import Verdict
from acqd.protocol.records import FrameEvent, ResultEvent
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.publisher import Publisher
from acqd.service.recording.progress import RunProgress
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.storage.acq.writer import RunWriter, StillOpenError
from acqd.threads import CallThread

log = structlog.get_logger()


@dataclass(slots=True)
class PendingFrame:
    """A stored frame that waits for its result."""

    number: int
    acquired_at: float | None = None
    failed_on: tuple[bytes, ...] = ()
    """The worker of each attempt that failed."""


@dataclass
class _Batch:
    frames: list[tuple[FrameRecord, float]] = field(default_factory=list)
    results: list[tuple[ResultRecord, FrameRecord, PendingFrame]] = field(default_factory=list)
    failures: list[tuple[int, str]] = field(default_factory=list)
    losses: list[tuple[int, str]] = field(default_factory=list)
    events: list[tuple[str, str]] = field(default_factory=list)

    def __bool__(self) -> bool:
        # Losses alone start no commit: they go with the next one, or with the verdict.
        return bool(self.frames or self.results or self.failures or self.events)


def require_free_space(folder: Path, limits: Limits) -> None:
    if (free_mb := shutil.disk_usage(folder).free / 1e6) < limits.min_free_mb:
        raise FileError(
            f"the disk of {folder} is nearly full: {free_mb:.0f} MB are free, "
            f"and service.min_free_mb is {limits.min_free_mb:g}"
        )


class Recorder:
    """Nothing is counted, published or offered to a worker until it is committed."""

    def __init__(
        self,
        writer: RunWriter,
        progress: RunProgress,
        limits: Limits,
        metrics: Metrics,
        publisher: Publisher,
        on_stored: Callable[[], None],
    ) -> None:
        self.progress = progress
        self.pending: deque[PendingFrame] = deque()
        self.error: str | None = None
        """Set once the disk has failed or is nearly full. The run must end."""
        self.on_error: Callable[[], None] = lambda: None
        self.writer = writer
        self._disk = CallThread("disk")
        self.is_rescuing = False
        self._limits = limits
        self._metrics, self._publisher, self._on_stored = metrics, publisher, on_stored
        self._batch = _Batch()
        self._queued_bytes = self._newest_shown = 0
        self._ending: tuple[Verdict, str, list[tuple[int, str]]] | None = None
        self._writing: asyncio.Task[None] | None = None

    @property
    def stalled_s(self) -> float:
        """How long the present disk call has taken. Copying a whole run may take any time."""
        return 0.0 if self.is_rescuing else self._disk.busy_s

    def has_room(self, frame: FrameRecord) -> bool:
        queued = self._queued_bytes
        return queued == 0 or queued + len(frame.blob) <= self._limits.queue_mb * 1e6

    def add_frame(self, frame: FrameRecord, acquired_at: float) -> None:
        self.progress.frames_acquired += 1
        self._metrics.frames.labels("acquired").inc()
        if self.has_room(frame):
            self._queued_bytes += len(frame.blob)
            self._batch.frames.append((frame, acquired_at))
        else:
            self._lose(frame.number, "disk_too_slow")
        self._write_soon()

    def add_result(self, result: ResultRecord, raw: FrameRecord, frame: PendingFrame) -> None:
        self._batch.results.append((result, raw, frame))
        self._write_soon()

    def add_failure(self, number: int, cause: str) -> None:
        log.error("frame not decoded", run=self.progress.path.name, frame=number, cause=cause)
        self._batch.failures.append((number, cause))
        self._write_soon()

    def add_event(self, kind: str, message: str) -> None:
        self._batch.events.append((kind, message))
        self._write_soon()

    async def queue_undecoded(self) -> None:
        """Offer workers the frames of a reopened file that have no result."""
        try:
            numbers = await self._disk.call(self.writer.undecoded)
        except FileError as error:
            self._fail(str(error))
            return
        progress = self.progress
        progress.frames_decoded = progress.frames_stored - progress.frames_failed - len(numbers)
        self.pending.extend(map(PendingFrame, numbers))
        self._on_stored()

    async def read(self, number: int) -> FrameRecord:
        return await self._disk.call(partial(self.writer.frame_record, number))

    async def flush(self) -> None:
        while self._writing is not None:
            await asyncio.shield(self._writing)

    async def record_verdict(self, verdict: Verdict, reason: str) -> None:
        """Record how the run ended. Results may still follow."""
        self._ending = (verdict, reason, self._batch.losses)
        self._batch.losses = []
        try:
            await self._disk.call(self._write_verdict)
        except FileError as error:  # `finish` tries again
            self._fail(f"cannot write to the run file: {error}")
        self.progress.verdict, self.progress.reason = verdict, reason

    async def check_disk(self) -> None:
        """Fail if the file has been moved or deleted, or its disk is nearly full."""

        def check() -> None:
            self.writer.require_in_place()
            require_free_space(self.progress.path.parent, self._limits)

        try:
            await self._disk.call(check)
        except (FileError, OSError) as error:
            self._fail(str(error))

    async def finish(self) -> bool:
        """Try to close the run as one whole file. If that fails, the file stays open."""
        await self.flush()
        if is_finished := await self._disk.call(partial(self._finish, self.progress.path.parent)):
            self._disk.close()
        return is_finished

    async def close(self) -> None:
        """Close a file that `finish` could not, because the daemon is exiting."""

        def close() -> None:
            if not self._finish(self.progress.path.parent) and self.writer.needs_rescue():
                # systemd's CACHE_DIRECTORY outlives the service, and its /tmp does not.
                self._finish(Path(os.environ.get("CACHE_DIRECTORY") or tempfile.gettempdir()))
            if self.progress.file_problem and self.writer.needs_rescue():
                self._fail(lost := f"{self.progress.path} could not be saved anywhere")
                self._report(lost)
            self.writer.disconnect()

        if self.writer.is_open:
            await self._disk.call(close)
            self._disk.close()

    def release_writer(self) -> RunWriter:
        """Give the open file to another recorder."""
        self._disk.close()
        return self.writer

    def _finish(self, rescue_folder: Path) -> bool:
        if not self.writer.is_open:  # already closed, by a call whose caller was cancelled
            return True
        path, advice = self.progress.path, "keep its -wal file with it"
        try:
            if self.writer.needs_rescue():
                advice = "only the daemon still has all of its frames, so leave that running"
                self._rescue(rescue_folder)
                path, advice = self.progress.path, "keep its -wal file with it"
            self._write_verdict()
            self.writer.finish()
        except StillOpenError as error:
            self._report(f"{path} is not finished: {error}; close that program before copying it")
        except (FileError, OSError) as error:
            self._fail(f"cannot finish the run file: {error}")
            self._report(f"{path} is not finished ({error}); {advice}")
        else:
            self._report(None)
        return not self.writer.is_open

    def _rescue(self, folder: Path) -> None:
        self.is_rescuing = True
        try:
            self.writer = self.writer.rescue(folder)
        finally:
            self.is_rescuing = False
        progress = self.progress
        saved = f"its {len(self.writer.entries())} frames are saved as {self.writer.path}"
        progress.warnings.append(f"{progress.path} was separated from its log; {saved}")
        log.warning("rescued a run", path=str(progress.path), saved_as=str(self.writer.path))
        progress.path = self.writer.path
        if progress.verdict == "fault":
            progress.reason += f"; {saved}"

    def _report(self, problem: str | None) -> None:
        if problem and problem != self.progress.file_problem:
            log.warning("a run file is not finished", cause=problem)
        self.progress.file_problem = problem

    def _write_verdict(self) -> None:
        if self._ending is not None:
            verdict, reason, losses = self._ending
            with self.writer.transaction():
                self.writer.add_losses(losses)
                self.writer.set_verdict(verdict, reason)
            self._ending = None

    def _lose(self, number: int, cause: str) -> None:
        if not self.progress.losses[cause]:
            log.error("losing frames", run=self.progress.path.name, first=number, cause=cause)
        self.progress.losses[cause] += 1
        self._metrics.losses.labels(cause).inc()
        self._batch.losses.append((number, cause))

    def _fail(self, error: str) -> None:
        if self.error is None:
            log.error("disk fault", cause=error)
            self.error = error
            self.on_error()

    def _write_soon(self) -> None:
        if self._writing is None:
            self._writing = asyncio.create_task(self._write_batches())

    async def _write_batches(self) -> None:
        # All that arrives during one commit goes into the next, so a slow disk can catch up.
        try:
            while batch := self._batch:
                self._batch, began = _Batch(), time.monotonic()
                try:
                    await self._disk.call(partial(self._commit, batch))
                except FileError as error:
                    self._fail(f"cannot write to the run file: {error}")
                    self._batch.losses += batch.losses
                    for frame, _ in batch.frames:
                        self._lose(frame.number, "write_failed")
                else:
                    self._count_committed(batch, time.monotonic() - began)
                    await self.check_disk()
                self._queued_bytes -= sum(len(frame.blob) for frame, _ in batch.frames)
        finally:
            self._writing = None

    def _commit(self, batch: _Batch) -> None:
        writer = self.writer
        with writer.transaction():
            for frame, _ in batch.frames:
                writer.add_frame(frame)
            for result, _, _ in batch.results:
                writer.add_result(result)
            for number, cause in batch.failures:
                writer.add_failure(number, cause)
            for kind, message in batch.events:
                writer.add_event(kind, message)
            writer.add_losses(batch.losses)

    def _count_committed(self, batch: _Batch, took_s: float) -> None:
        progress, counted = self.progress, self._metrics.frames
        if batch.frames:
            self._metrics.observe("store", took_s)
        for frame, acquired_at in batch.frames:
            progress.frames_stored += 1
            progress.frames_flagged += bool(frame.flags)
            counted.labels("stored").inc()
            counted.labels("flagged").inc(bool(frame.flags))
            self.pending.append(PendingFrame(frame.number, acquired_at))
            self._publisher.publish("frame", FrameEvent.for_frame(progress.header.run_id, frame))
        for result, raw, pending in batch.results:
            self._publish_result(result, raw, pending)
        progress.frames_failed += len(batch.failures)
        counted.labels("failed").inc(len(batch.failures))
        self._on_stored()

    def _publish_result(self, result: ResultRecord, raw: FrameRecord, frame: PendingFrame) -> None:
        progress = self.progress
        progress.frames_decoded += 1
        self._metrics.frames.labels("decoded").inc()
        for warning in result.summary.warnings:
            progress.warn(warning)
        event = ResultEvent(
            **dict(FrameEvent.for_frame(progress.header.run_id, raw)),
            **dict(result.summary),
            delay_s=None if frame.acquired_at is None else time.monotonic() - frame.acquired_at,
        )
        if event.delay_s is not None:
            self._metrics.observe("delay", event.delay_s)
            if frame.number > self._newest_shown:
                self._newest_shown = frame.number
                self._publisher.offer_preview(event, raw.blob, result.blob)
        self._publisher.publish("result", event)
