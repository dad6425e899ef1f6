"""Carries out commands. It alone moves the state machine."""

import asyncio
import enum
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from acqd.header import Verdict
from acqd.service.archive import Archive
from acqd.service.lane import in_thread
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.progress import Progress
from acqd.service.run import Run
from acqd.service.source import Source
from acqd.service.states import State, StateMachine
from acqd.service.station import Station

_BRIEF_DRAIN_S = 1.0
_SHUTDOWN_CALL_S = 1.0
_WORKER_START_S = 180.0

log = structlog.get_logger()


class Workers(enum.Enum):
    """Whether results are to be expected."""

    NONE = enum.auto()
    STARTING = enum.auto()
    READY = enum.auto()


class Controller:
    def __init__(
        self,
        machine: StateMachine,
        archive: Archive,
        limits: Limits,
        metrics: Metrics,
        workers: Callable[[], Workers],
    ) -> None:
        self.station: Station | None = None
        self.progress: Progress | None = None
        """Of the current or last run."""
        self._machine, self._archive, self._limits = machine, archive, limits
        self._metrics, self._workers = metrics, workers
        self._make_source: Callable[[], Source] | None = None
        self._run: Run | None = None
        self._task: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()
        self._early_endings: list[Callable[[], None]] = []
        self._in_a_hurry = False

    async def configure(self, make_source: Callable[[], Source]) -> None:
        """Change to a new source. If it cannot be opened, go back to the one before."""
        self._machine.require("configure", State.IDLE, State.FAULT)
        before = (self._machine.state, self._machine.reason)
        self._machine.move(State.ARMING, "opening the devices")
        try:
            await self._open(make_source)
        except Exception:
            if self._make_source is not None:
                with suppress(Exception):  # it shows as the fault's reason
                    await self._reopen(self._make_source, *before)
            raise
        self._machine.move(State.IDLE)

    async def reset(self) -> None:
        self._machine.require("reset", State.IDLE, State.FAULT)
        assert self._make_source is not None
        self._machine.move(State.ARMING, "opening the devices")
        await self._reopen(self._make_source, State.IDLE, "")

    async def start(self, path: Path, frames: int | None, sample: Mapping[str, Any]) -> Progress:
        """Returns once the run file exists. A device that then fails to arm faults the run."""
        self._machine.require("start", State.IDLE)
        assert self.station is not None
        station, source = self.station, self.station.source
        self._machine.move(State.ARMING, "creating the run file")
        self._early_endings.clear()
        async with self._starting:
            try:
                header = source.header()
                header = header.model_copy(
                    update={"sample": header.sample.model_copy(update=sample)}
                )
                progress = Progress(path.absolute(), header, frames, warnings=list(source.warnings))
                recorder = await self._archive.create(progress, source.programs)
            except BaseException:
                self._machine.move(State.IDLE)
                raise
            self.progress, self._in_a_hurry = progress, False
            self._run = Run(station, recorder, self._metrics)
            self._machine.move(State.ARMING, "arming the devices")
            self._task = asyncio.create_task(self._conduct(self._run))
        for end in self._early_endings:
            end()
        return progress

    def end_run(self, verdict: Verdict, reason: str, at_once: bool) -> None:
        """Harmless when there is no run."""
        self._in_a_hurry |= at_once
        if self._run is None:
            if self._starting.locked():  # its file is being made
                self._early_endings.append(partial(self.end_run, verdict, reason, at_once))
        elif self._run.progress.verdict is None:
            self._run.end(verdict, reason, at_once)
            self._machine.move(State.STOPPING, reason)

    async def shut_down(self, fault: str | None) -> None:
        if self.station is not None:
            self.station.hurry(_SHUTDOWN_CALL_S)
        self.end_run("fault" if fault else "stopped", fault or "the daemon was shut down", True)
        async with self._starting:
            if self._task is not None:
                await asyncio.shield(self._task)
        await self._close()

    async def _conduct(self, run: Run) -> None:
        try:
            fault = await self._acquire_and_decode(run)
        except Exception as error:  # or the state would be `stopping` for ever
            log.exception("unexpected error in a run")
            fault = f"unexpected error: {error!r}"
            self._machine.move(State.STOPPING, fault)
        self._run, run.progress.fault = None, fault
        log.info("run ended", **run.progress.as_dict())
        self._machine.move(State.FAULT if fault else State.IDLE, fault or "")

    async def _acquire_and_decode(self, run: Run) -> str | None:
        """Returns the fault, if there was one."""

        def on_armed() -> None:
            if self._machine.state is State.ARMING:
                self._machine.move(State.RUNNING)

        verdict, reason = await run.acquire(on_armed)
        self._machine.move(State.STOPPING, "decoding the last frames")
        self._in_a_hurry |= verdict == "fault"
        await self._archive.drain(run.recorder, self._patience())
        return reason if verdict == "fault" else run.recorder.error

    def _patience(self) -> Callable[[], bool]:
        """Gives a function that says whether an ended run should still wait for its results."""
        ended = counted_from = time.monotonic()

        def keep_waiting() -> bool:
            nonlocal counted_from
            now, workers = time.monotonic(), self._workers()
            if workers is Workers.NONE or (self._in_a_hurry and now - ended > _BRIEF_DRAIN_S):
                return False
            if workers is Workers.STARTING and now - ended < _WORKER_START_S:
                counted_from = now  # a first start compiles the kernels
            return now - counted_from < self._limits.drain_timeout_s

        return keep_waiting

    async def _open(self, make_source: Callable[[], Source]) -> None:
        await self._close()
        await self._archive.mend()
        self.station = Station(await in_thread(make_source), self._limits.driver_timeout_s)
        await self.station.call(self.station.source.open)
        self._make_source = make_source
        for warning in self.station.source.warnings:
            log.warning("check the config", detail=warning)

    async def _reopen(self, make_source: Callable[[], Source], state: State, reason: str) -> None:
        try:
            await self._open(make_source)
        except Exception as error:
            self._machine.move(State.FAULT, str(error))
            raise
        self._machine.move(state, reason)

    async def _close(self) -> None:
        station, self.station = self.station, None
        try:
            if station is not None:
                await station.close()
        except Exception as error:  # noqa: BLE001 - a device that has gone must not bar reopening
            log.error("a device did not close cleanly", cause=str(error))
