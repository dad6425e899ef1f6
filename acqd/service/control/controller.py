"""Opens devices, and starts and ends runs. Only the controller changes the daemon's state."""

import asyncio
import enum
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from acqd.acquisition.device_thread import DeviceThread
from acqd.acquisition.source import Source
from acqd.clock import awake_s
from acqd.header import Verdict
from acqd.protocol.records import RunStatus, State
from acqd.service.control.lease import Lease
from acqd.service.control.states import StateMachine
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.recording.active_run import ActiveRun
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.run_files import RunFiles
from acqd.threads import in_thread

_BRIEF_DRAIN_S = 1.0
_REMEMBERED_RUNS = 100
_SHUTDOWN_CALL_S = 1.0
_WORKER_START_S = 180.0

log = structlog.get_logger()


class WorkerState(enum.Enum):
    """Whether results are to be expected."""

    NONE = enum.auto()
    STARTING = enum.auto()
    READY = enum.auto()


class Controller:
    def __init__(
        self,
        machine: StateMachine,
        files: RunFiles,
        limits: Limits,
        metrics: Metrics,
        workers: Callable[[], WorkerState],
    ) -> None:
        self.devices: DeviceThread | None = None
        self.progress: RunProgress | None = None
        """Of the current or last run."""
        self.earlier_runs: deque[RunStatus] = deque(maxlen=_REMEMBERED_RUNS)
        self.method = ""
        """The name of the method with which the devices last opened."""
        self.lease = Lease()
        self.is_shutting_down = False
        self.machine, self._files, self._limits = machine, files, limits
        self._metrics, self._workers = metrics, workers
        self._make_source: Callable[[], Source] | None = None
        self._run: ActiveRun | None = None
        self._task: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()
        self._early_endings: list[Callable[[], None]] = []
        self._drain_briefly = False

    async def configure(self, make_source: Callable[[], Source]) -> None:
        """Change to a new source. If it cannot be opened, go back to the one before."""
        self.machine.require("configure", State.IDLE, State.FAULT)
        before = (self.machine.state, self.machine.reason)
        self.machine.move(State.ARMING, "opening the devices")
        try:
            await self._open(make_source)
        except Exception:
            if self._make_source is not None:
                with suppress(Exception):  # it shows as the fault's reason
                    await self._reopen(self._make_source, *before)
            raise
        self.machine.move(State.IDLE)

    async def reset(self) -> None:
        self.machine.require("reset", State.IDLE, State.FAULT)
        assert self._make_source is not None
        self.machine.move(State.ARMING, "opening the devices")
        await self._reopen(self._make_source, State.IDLE, "")

    async def start(self, path: Path, frames: int | None, sample: Mapping[str, Any]) -> RunProgress:
        """Returns once the run file exists. A device that then fails to arm faults the run."""
        self.machine.require("start", State.IDLE)
        assert self.devices is not None
        devices, source = self.devices, self.devices.source
        self.machine.move(State.ARMING, "creating the run file")
        self._early_endings.clear()
        async with self._starting:
            try:
                header = source.header()
                header = header.model_copy(
                    update={"sample": header.sample.model_copy(update=sample)}
                )
                progress = RunProgress(
                    path.absolute(), header, frames, warnings=list(source.warnings)
                )
                recorder = await self._files.create(progress, source.programs)
            except BaseException:
                self.machine.move(State.IDLE)
                raise
            if self.progress is not None:
                self.earlier_runs.append(self.progress.status())
            self.progress, self._drain_briefly = progress, False
            self._run = ActiveRun(devices, recorder, self._metrics)
            self.machine.move(State.ARMING, "arming the devices")
            self._task = asyncio.create_task(self._run_to_end(self._run))
        for end in self._early_endings:
            end()
        return progress

    def end_run(self, verdict: Verdict, reason: str, at_once: bool) -> None:
        """Harmless when there is no run."""
        self._drain_briefly |= at_once
        if self._run is None:
            if self._starting.locked():  # its file is being made
                self._early_endings.append(partial(self.end_run, verdict, reason, at_once))
        elif self._run.progress.verdict is None:
            self._run.end(verdict, reason, at_once)
            self.machine.move(State.STOPPING, reason)

    async def shut_down(self, fault: str | None) -> None:
        self.is_shutting_down = True
        if self.devices is not None:
            self.devices.limit_calls(_SHUTDOWN_CALL_S)
        self.end_run("fault" if fault else "stopped", fault or "the daemon was shut down", True)
        async with self._starting:
            if self._task is not None:
                await asyncio.shield(self._task)
        await self._close()

    async def _run_to_end(self, run: ActiveRun) -> None:
        try:
            fault = await self._acquire_and_decode(run)
        except Exception as error:  # or the state would be `stopping` for ever
            log.exception("unexpected error in a run")
            fault = f"unexpected error: {error!r}"
            self.machine.move(State.STOPPING, fault)
        self._run, run.progress.fault = None, fault
        log.info("run ended", **run.progress.status())
        self.machine.move(State.FAULT if fault else State.IDLE, fault or "")

    async def _acquire_and_decode(self, run: ActiveRun) -> str | None:
        """Returns the fault, if there was one."""

        def on_armed() -> None:
            if self.machine.state is State.ARMING:
                self.machine.move(State.RUNNING)

        verdict, _ = await run.acquire(on_armed)
        self.machine.move(State.STOPPING, "decoding the last frames")
        self._drain_briefly |= verdict == "fault"
        await self._files.drain(run.recorder, self._drain_condition())
        return run.progress.reason if verdict == "fault" else run.recorder.error

    def _drain_condition(self) -> Callable[[], bool]:
        """Returns a function that says whether an ended run should still wait for its results."""
        ended = counted_from = awake_s()

        def keep_waiting() -> bool:
            nonlocal counted_from
            now, workers = awake_s(), self._workers()
            if workers is WorkerState.NONE or (
                self._drain_briefly and now - ended > _BRIEF_DRAIN_S
            ):
                return False
            if workers is WorkerState.STARTING and now - ended < _WORKER_START_S:
                counted_from = now  # a first start compiles the kernels
            return now - counted_from < self._limits.drain_timeout_s

        return keep_waiting

    async def _open(self, make_source: Callable[[], Source]) -> None:
        await self._close()
        await self._files.reset()
        self.devices = DeviceThread(await in_thread(make_source), self._limits.driver_timeout_s)
        await self.devices.call(self.devices.source.open)
        self._make_source, self.method = make_source, self.devices.source.method
        for warning in self.devices.source.warnings:
            log.warning("check the config", detail=warning)

    async def _reopen(self, make_source: Callable[[], Source], state: State, reason: str) -> None:
        try:
            await self._open(make_source)
        except Exception as error:
            self.machine.move(State.FAULT, str(error))
            raise
        self.machine.move(state, reason)

    async def _close(self) -> None:
        devices, self.devices = self.devices, None
        try:
            if devices is not None:
                await devices.close()
        except Exception as error:  # noqa: BLE001 - a device that has gone must not prevent reopening
            log.error("a device did not close cleanly", cause=str(error))
