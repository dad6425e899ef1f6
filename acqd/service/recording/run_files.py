"""The run files that the daemon has open, and those that it still has to decode."""

import asyncio
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import structlog

from acqd.errors import FileError
from acqd.hal import Program
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.publisher import Publisher
from acqd.service.recording.frame_store import FrameStore
from acqd.service.recording.previewer import Previewer
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import Recorder, require_free_space
from acqd.service.recording.recovery import UndecodedRun, newest_first, recover
from acqd.storage.acq.writer import RunWriter
from acqd.storage.disk import network_share_warnings
from acqd.threads import CallThread, in_thread

_CHECK_S = 0.02
_IDLE_CHECK_S = 0.2
_RETRY_S = 0.5

log = structlog.get_logger()


class RunFiles:
    def __init__(
        self,
        limits: Limits,
        metrics: Metrics,
        publisher: Publisher,
        has_workers: Callable[[], bool],
    ) -> None:
        self.decoding: list[FrameStore] = []
        """The runs whose frames workers may take, the live one first."""
        self.frames_stored = asyncio.Event()
        """Set whenever one of them may have gained a pending frame."""
        self._recorders: list[Recorder] = []
        self._limits, self._has_workers = limits, has_workers
        self._publisher = publisher
        self._make_recorder = partial(Recorder, limits=limits, metrics=metrics, publisher=publisher)
        self._undecoded: deque[UndecodedRun] = deque()
        self._awaiting_reset: list[UndecodedRun] = []
        """Not decoded until `reset`: after a disk fault, results could fill the disk."""
        self._unfinished: list[Recorder] = []
        """Ended runs whose files cannot be finished yet, because of a reader or a disk fault."""
        self._retrying = asyncio.Lock()
        self._creating = CallThread("new files")

    @property
    def backlog(self) -> int:
        """Stored frames that wait for a worker, over all runs."""
        in_open_files = sum(r.progress.backlog for r in (*self._recorders, *self._unfinished))
        return in_open_files + sum(run.frames for run in (*self._undecoded, *self._awaiting_reset))

    @property
    def warnings(self) -> list[str]:
        """One for each run, of any age, whose file is not finished."""
        return [text for r in self._unfinished if (text := r.progress.file_problem)]

    @property
    def is_rescuing(self) -> bool:
        return any(recorder.is_rescuing for recorder in (*self._recorders, *self._unfinished))

    @property
    def stalled_s(self) -> float:
        """How long the slowest of the present disk calls has taken."""
        return max([self._creating.busy_s, *(recorder.stalled_s for recorder in self._recorders)])

    async def create(self, run: RunProgress, programs: Sequence[Program]) -> Recorder:
        def create_file() -> RunWriter:
            if run.path.parent.is_dir():
                require_free_space(run.path.parent, self._limits)
                run.warnings += network_share_warnings(run.path.parent)
            return RunWriter.create(run.path, run.header, programs)

        return self._add_recorder(await self._creating.call(create_file), run, live=True)

    @contextmanager
    def previewing(self, run: RunProgress) -> Iterator[Previewer]:
        """Offer workers the frames of a tune, ahead of any that are stored."""
        previewer = Previewer(run, self._publisher, self.frames_stored.set)
        self.decoding.insert(0, previewer)
        try:
            yield previewer
        finally:
            self.decoding.remove(previewer)
            self.frames_stored.set()

    async def drain(self, recorder: Recorder, keep_waiting: Callable[[], bool]) -> None:
        """Wait for a run's results, then finish its file. What is left is decoded later."""
        try:
            while recorder.progress.backlog and not recorder.error and keep_waiting():
                await asyncio.sleep(_CHECK_S)
        finally:
            self.decoding.remove(recorder)
            if await recorder.finish():
                self._queue_backlog(recorder)
            else:
                self._unfinished.append(recorder)
            self._recorders.remove(recorder)

    async def reset(self) -> None:
        """The operator has dealt with the disk: finish what can be finished, and decode again."""
        await self._retry_unfinished()
        self._undecoded += self._awaiting_reset
        self._awaiting_reset.clear()

    async def watch(self) -> None:
        """Check on the open files between commits, and keep trying to finish the ended ones."""
        while True:
            await asyncio.sleep(_RETRY_S)
            await self._retry_unfinished()
            if self.decoding and isinstance(self.decoding[0], Recorder):
                await self.decoding[0].check_disk()

    async def catch_up(self, data_dir: Path | None) -> None:
        """Mark what an earlier daemon left unfinished, then decode old frames as workers allow."""
        for path in await in_thread(partial(newest_first, data_dir)) if data_dir else ():
            with _logging_errors(path):
                if run := await in_thread(partial(recover, path)):
                    self._undecoded.append(run)
        while True:
            while self._has_workers() and await self._decode_next():
                pass
            await asyncio.sleep(_IDLE_CHECK_S)

    async def close(self) -> None:
        """Call it last, once `watch` and `catch_up` have ended."""
        for recorders in (self._recorders, self._unfinished):
            for recorder in recorders[:]:
                await recorder.close()
                if recorder in recorders:  # or a run that was still ending has removed it
                    recorders.remove(recorder)

    async def _retry_unfinished(self) -> None:
        async with self._retrying:
            for recorder in self._unfinished[:]:
                if await recorder.finish():
                    self._unfinished.remove(recorder)
                    self._queue_backlog(recorder)

    def _queue_backlog(self, recorder: Recorder) -> None:
        if (run := recorder.progress).backlog:
            queue = self._awaiting_reset if recorder.error else self._undecoded
            queue.append(UndecodedRun(run.path, run.header.run_id, run.backlog, weakref.ref(run)))

    async def _decode_next(self) -> bool:
        """Decode the backlog of one ended run. False if there is none."""
        async with self._retrying:
            held = next((r for r in self._unfinished if r.progress.backlog and not r.error), None)
            if held is not None:  # decode it now, although a reader keeps its file open
                self._unfinished.remove(held)
        if held is not None:
            await self._decode(held.release_writer(), held.progress)
        elif self._undecoded:
            with _logging_errors((run := self._undecoded[0]).path):
                try:
                    writer = await in_thread(run.reopen)
                finally:
                    self._undecoded.popleft()
                unshown = RunProgress(run.path, writer.header, frames_stored=run.frames)
                await self._decode(writer, run.progress() or unshown)
        else:
            return False
        return True

    async def _decode(self, writer: RunWriter, run: RunProgress) -> None:
        recorder = self._add_recorder(writer, run, live=False)
        await recorder.queue_undecoded()
        log.info("decoding stored frames", path=str(run.path), frames=run.backlog)
        await self.drain(recorder, self._has_workers)

    def _add_recorder(self, writer: RunWriter, run: RunProgress, live: bool) -> Recorder:
        recorder = self._make_recorder(writer, run, on_stored=self.frames_stored.set)
        self._recorders.append(recorder)
        self.decoding.insert(0 if live else len(self.decoding), recorder)
        return recorder


@contextmanager
def _logging_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileError, OSError) as error:
        log.warning("cannot reopen a run file", path=str(path), cause=str(error))
