"""The run files that the daemon has open, and those that it still has to decode."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path

import structlog

from acqd.errors import FileError
from acqd.hal import Program
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.publisher import Publisher
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import PendingFrame, Recorder, require_free_space
from acqd.storage.acq.reader import RunFile
from acqd.storage.acq.writer import RunWriter
from acqd.threads import CallThread, in_thread

_CHECK_S = 0.02
_IDLE_CHECK_S = 0.2

log = structlog.get_logger()


class RunFiles:
    def __init__(
        self,
        limits: Limits,
        metrics: Metrics,
        publisher: Publisher,
        has_workers: Callable[[], bool],
    ) -> None:
        self.decoding: list[Recorder] = []
        """The runs whose frames workers may take, the live one first."""
        self.frames_stored = asyncio.Event()
        """Set whenever one of them may have gained a pending frame."""
        self._recorders: list[Recorder] = []
        self._limits, self._has_workers = limits, has_workers
        self._make_recorder = partial(Recorder, limits=limits, metrics=metrics, publisher=publisher)
        self._undecoded: deque[RunProgress] = deque()
        self._unfinished: list[Recorder] = []
        self._creating = CallThread("new files")

    @property
    def backlog(self) -> int:
        """Stored frames that wait for a worker, over all runs."""
        runs = [recorder.progress for recorder in (*self._recorders, *self._unfinished)]
        return sum(run.backlog for run in (*runs, *self._undecoded))

    @property
    def stalled_s(self) -> float:
        """How long the slowest of the present disk calls has taken."""
        return max(thread.busy_s for thread in (self._creating, *(r.disk for r in self._recorders)))

    async def create(self, run: RunProgress, programs: Sequence[Program]) -> Recorder:
        def create_file() -> RunWriter:
            if run.path.parent.is_dir():
                require_free_space(run.path.parent, self._limits)
            return RunWriter.create(run.path, run.header, programs)

        return self._add_recorder(await self._creating.call(create_file), run, live=True)

    async def drain(self, recorder: Recorder, keep_waiting: Callable[[], bool]) -> None:
        """Wait for a run's results, then close its file. What is left is decoded later."""
        try:
            while recorder.progress.backlog and not recorder.error and keep_waiting():
                await asyncio.sleep(_CHECK_S)
        finally:
            self.decoding.remove(recorder)
            await recorder.close()
            self._recorders.remove(recorder)
        if recorder.error:
            self._unfinished.append(recorder)
        elif recorder.progress.backlog:
            self._undecoded.append(recorder.progress)

    async def retry_unfinished(self) -> None:
        """Try again to finish the files on which the disk failed."""
        while self._unfinished:
            recorder = self._unfinished.pop()
            await self._try(recorder.progress.path, partial(self._finish, recorder))

    async def catch_up(self, data_dir: Path | None) -> None:
        """Mark what an earlier daemon left unfinished, then decode old frames as workers allow."""
        if data_dir is not None:
            for path in await in_thread(partial(_newest_first, data_dir)):
                await self._try(path, self._recover)
        while True:
            await asyncio.sleep(_IDLE_CHECK_S)
            while self._undecoded and self._has_workers():
                await self._try(self._undecoded[0].path, self._decode_oldest)

    async def _try(self, path: Path, step: Callable[[Path], Awaitable[None]]) -> None:
        try:
            await step(path)
        except (FileError, OSError) as error:
            log.warning("cannot reopen a run file", path=str(path), cause=str(error))

    async def _finish(self, recorder: Recorder, path: Path) -> None:
        def write_verdict() -> None:
            with _reopen(recorder.progress)[0] as writer:
                recorder.write_verdict(writer)

        await self._creating.call(write_verdict)
        if recorder.progress.backlog:
            self._undecoded.append(recorder.progress)

    async def _recover(self, path: Path) -> None:
        if run := await in_thread(partial(_recover, path)):
            self._undecoded.append(run)

    async def _decode_oldest(self, path: Path) -> None:
        try:
            writer, numbers = await in_thread(partial(_reopen, self._undecoded[0]))
        finally:
            run = self._undecoded.popleft()
        run.frames_decoded = run.frames_stored - run.frames_failed - len(numbers)
        recorder = self._add_recorder(writer, run, live=False)
        recorder.pending.extend(map(PendingFrame, numbers))
        log.info("decoding stored frames", path=str(path), frames=len(numbers))
        await self.drain(recorder, self._has_workers)

    def _add_recorder(self, writer: RunWriter, run: RunProgress, live: bool) -> Recorder:
        recorder = self._make_recorder(writer, run, on_stored=self.frames_stored.set)
        self._recorders.append(recorder)
        self.decoding.insert(0 if live else len(self.decoding), recorder)
        self.frames_stored.set()
        return recorder


def _newest_first(data_dir: Path) -> list[Path]:
    return sorted(data_dir.glob("*.acq"), key=lambda path: -path.lstat().st_mtime)


def _recover(path: Path) -> RunProgress | None:
    """Close an interrupted run. Returns the progress of one that has frames left to decode."""
    with RunFile(path) as file:
        (verdict, _), header = file.verdict(), file.header
        if verdict is None or header.source is not None:  # another daemon's, or not acquired
            return None
        undecoded, has_stored_verdict = len(file.undecoded()), file.has_stored_verdict()
    if not has_stored_verdict:
        with RunWriter(path) as writer:
            writer.set_verdict("interrupted", "the daemon ended without closing it")
        log.warning("marked a run as interrupted", path=str(path))
    return RunProgress(path, header, frames_stored=undecoded) if undecoded else None


def _reopen(run: RunProgress) -> tuple[RunWriter, list[int]]:
    writer = RunWriter(run.path)
    try:
        if writer.header.run_id != run.header.run_id:
            raise FileError("another run has taken its place")
        return writer, writer.undecoded()
    except FileError:
        writer.close()
        raise
