"""Sends stored frames to the workers that ask for them. An unanswered frame is sent again."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import structlog
import zmq

from acqd.clock import awake_s
from acqd.errors import FileError, InputError
from acqd.frame import OUT_OF_STEP, Flag
from acqd.methods import parse_method
from acqd.protocol import jobs
from acqd.service.metrics import Metrics
from acqd.service.recording.frame_store import FrameStore
from acqd.service.recording.recorder import PendingFrame
from acqd.service.recording.run_files import RunFiles
from acqd.service.sockets import Sockets
from acqd.service.workers.result_check import check_result
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.threads import CallThread

_ATTEMPTS = 3
_PING_S = 0.5
_BEHIND_S = 2.0
_NEWEST_EVERY_S = 1.0

log = structlog.get_logger()


@dataclass(eq=False)
class _Assignment:
    recorder: FrameStore
    frame: PendingFrame
    raw: FrameRecord

    def requeue(self) -> None:
        self.recorder.pending.appendleft(self.frame)


@dataclass(eq=False)
class _Worker:
    identity: bytes
    key: bytes | None
    name: str
    credits: int
    assignments: list[_Assignment] = field(default_factory=list)
    """Oldest first, which is the one being decoded."""
    busy_since: float = 0.0


class Dispatcher:
    def __init__(
        self, sockets: Sockets, files: RunFiles, timeout_s: float, metrics: Metrics
    ) -> None:
        self.workers: dict[bytes, _Worker] = {}
        self.on_joined: Callable[[str], None] = lambda name: None
        self.on_lost: Callable[[str], None] = lambda name: None
        self._sockets, self._timeout_s, self._metrics = sockets, timeout_s, metrics
        self._recorders, self._changed = files.decoding, files.frames_stored
        self._checks = CallThread("result checks")
        self._favoured_at = -math.inf

    async def serve(self) -> None:
        await asyncio.gather(self._listen(), self._send_frames(), self._ping_workers())

    async def _listen(self) -> None:
        while True:
            (identity, *parts), key = await self._sockets.receive(self._sockets.workers)
            try:
                if self._sockets.allows(key):
                    await self._receive(identity, key, *jobs.unpack(parts))
            except InputError as error:
                log.warning("refused a worker's message", cause=str(error))
            self._changed.set()
            await asyncio.sleep(0)  # a socket with more to read never yields by itself

    async def _receive(
        self, identity: bytes, key: bytes | None, message: jobs.Message, blob: bytes
    ) -> None:
        worker = self.workers.get(identity)
        if isinstance(message, jobs.Ready) and worker is None:
            self.workers[identity] = _Worker(identity, key, message.name, message.credits)
            log.info("worker joined", worker=message.name)
            self.on_joined(message.name)
        elif isinstance(message, jobs.Answer):
            for assignment in worker.assignments if worker else ():
                asked = (assignment.recorder.progress.header.run_id, assignment.frame.number)
                if worker and asked == (message.run_id, message.number):
                    worker.assignments.remove(assignment)
                    worker.busy_since = awake_s()
                    await self._take_answer(worker, assignment, message, blob)
                    return
            log.warning("ignored a late answer", frame=message.number)

    async def _take_answer(
        self, worker: _Worker, assignment: _Assignment, answer: jobs.Answer, blob: bytes
    ) -> None:
        recorder, raw, summary = assignment.recorder, assignment.raw, answer.summary
        if summary is None:
            self._count_failure(worker, assignment, answer.error)
            return
        if Flag.LOST_SYNC in raw.flags:
            summary = summary.model_copy(update={"warnings": (OUT_OF_STEP, *summary.warnings)})
        result, header = ResultRecord(answer.number, summary, blob), recorder.progress.header
        self._changed.set()  # the worker can have its next frame meanwhile
        try:
            await self._checks.call(
                lambda: check_result(
                    result, raw.total, parse_method(header.method or {}), header.axes
                )
            )
        except Exception as error:  # noqa: BLE001 - a lab's own method may raise anything
            log.error("refused a result", worker=worker.name, frame=raw.number, cause=str(error))
            self._count_failure(worker, assignment, f"its result was refused: {error}")
            return
        if recorder in self._recorders:
            self._metrics.observe("decode", answer.decode_s)
            recorder.add_result(result, raw, assignment.frame)

    def _count_failure(self, worker: _Worker, assignment: _Assignment, cause: str) -> None:
        recorder, frame = assignment.recorder, assignment.frame
        frame.failed_on += (worker.identity,)
        if len(frame.failed_on) < _ATTEMPTS:
            assignment.requeue()
        elif recorder in self._recorders:
            recorder.add_failure(frame.number, f"{cause} ({_ATTEMPTS} attempts)")

    async def _send_frames(self) -> None:
        while await self._changed.wait():
            self._changed.clear()
            while (recorder := self._waiting_recorder()) and self._worker_for(recorder.pending[0]):
                frame = self._take_next(recorder.pending)
                try:
                    raw = await recorder.read(frame.number)
                except FileError as error:
                    if recorder in self._recorders:
                        recorder.add_failure(frame.number, str(error))
                else:
                    await self._assign(_Assignment(recorder, frame, raw))

    def _take_next(self, pending: deque[PendingFrame]) -> PendingFrame:
        """The oldest. While workers are behind, now and then the newest, to keep previews live."""
        oldest_at, newest_at = pending[0].acquired_at, pending[-1].acquired_at
        due_at = self._favoured_at + _NEWEST_EVERY_S
        if oldest_at and newest_at and newest_at > max(oldest_at + _BEHIND_S, due_at):
            self._favoured_at = newest_at
            return pending.pop()
        return pending.popleft()

    async def _assign(self, assignment: _Assignment) -> None:
        header, worker = assignment.recorder.progress.header, self._worker_for(assignment.frame)
        number, method = assignment.frame.number, header.method or {}
        job = jobs.Job(run_id=header.run_id, number=number, method=method, axes=header.axes)
        if worker is None or not await self._send(worker, jobs.pack(job, assignment.raw.blob)):
            assignment.requeue()
            return
        if not worker.assignments:
            worker.busy_since = awake_s()
        worker.assignments.append(assignment)

    def _worker_for(self, frame: PendingFrame) -> _Worker | None:
        # A broken worker fails fast and so is always free. Prefer one that has not had this frame.
        untried = [w for w in self.workers.values() if w.identity not in frame.failed_on]
        free = (w for w in untried or self.workers.values() if len(w.assignments) < w.credits)
        return min(free, key=lambda worker: len(worker.assignments), default=None)

    def _waiting_recorder(self) -> FrameStore | None:
        return next((r for r in self._recorders if r.pending and not r.error), None)

    async def _ping_workers(self) -> None:
        while True:
            await asyncio.sleep(_PING_S)
            for worker in list(self.workers.values()):
                if worker.assignments and awake_s() - worker.busy_since > self._timeout_s:
                    self._drop(worker, f"its worker gave no answer in {self._timeout_s:g} s")
                else:
                    await self._send(worker, jobs.pack(jobs.Ping()))

    async def _send(self, worker: _Worker, parts: list[bytes]) -> bool:
        if not self._sockets.allows(worker.key):
            self._drop(worker, "its worker's key was revoked")
            return False
        try:
            await self._sockets.workers.send_multipart([worker.identity, *parts], zmq.DONTWAIT)
        except zmq.ZMQError:
            self._drop(worker, "its worker died or was cut off")
            return False
        return True

    def _drop(self, worker: _Worker, cause: str) -> None:
        del self.workers[worker.identity]
        log.warning("worker lost", worker=worker.name, frames_returned=len(worker.assignments))
        for assignment in reversed(worker.assignments[1:]):
            assignment.requeue()
        if worker.assignments:
            self._count_failure(worker, worker.assignments[0], cause)
        self.on_lost(worker.name)
        self._changed.set()
