"""Opens devices, and starts and ends runs and tunes. Nothing else changes the daemon's state."""

import asyncio
import enum
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from acqd.acquisition.controls import ControlSet
from acqd.acquisition.device_thread import DeviceThread
from acqd.acquisition.source import Source
from acqd.clock import awake_s
from acqd.errors import AcqdError
from acqd.hal import DeviceError
from acqd.header import Header, SeriesPlace, Verdict
from acqd.protocol.records import RunStatus, State
from acqd.service.control.lease import Lease
from acqd.service.control.states import StateMachine
from acqd.service.metrics import Metrics
from acqd.service.options import Limits
from acqd.service.recording.active_run import ActiveRun
from acqd.service.recording.previewer import Previewer
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import Recorder
from acqd.service.recording.run_files import RunFiles
from acqd.threads import in_thread

_BRIEF_DRAIN_S = 1.0
_SETTLING_CHECK_S = 0.02
_REMEMBERED_RUNS = 100
_SHUTDOWN_CALL_S = 1.0

log = structlog.get_logger()


class WorkerState(enum.Enum):
    """Whether results are to be expected."""

    NONE = enum.auto()
    STARTING = enum.auto()
    READY = enum.auto()


@dataclass(frozen=True)
class RunRequest:
    path: Path
    frames: int | None = None
    duration_s: float | None = None
    sample: Mapping[str, Any] = field(default_factory=dict)
    """Replaces these fields of the config's sample."""
    external_start: bool = False
    controls: Mapping[str, float] = field(default_factory=dict)
    """These are set, and all controls must have settled, before the file is made."""
    series: SeriesPlace | None = None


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
        """The progress of the current or last run."""
        self.earlier_runs: deque[RunStatus] = deque(maxlen=_REMEMBERED_RUNS)
        self.previewer: Previewer | None = None
        """The store of the tune's frames. None unless tuning."""
        self.controls = ControlSet()
        self.method = ""
        """The name of the method with which the devices last opened."""
        self.lease = Lease()
        self.is_shutting_down = False
        self.machine, self._files, self._limits = machine, files, limits
        self._metrics, self._workers = metrics, workers
        self._make_source: Callable[[], Source] | None = None
        self._run: ActiveRun | None = None
        self._task: asyncio.Task[str | None] | None = None
        self._starting = asyncio.Lock()
        self._early_endings: list[Callable[[], None]] = []
        self._drain_briefly = False
        self._resume_tuning = False

    async def configure(self, make_source: Callable[[], Source]) -> None:
        """Change to a new source. If it cannot be opened, go back to the one before.

        A tune goes on afterwards, in either case.
        """
        self.machine.require("configure", State.IDLE, State.TUNING, State.FAULT)
        state = State.FAULT if self.machine.state is State.FAULT else State.IDLE
        reason = self.machine.reason
        await self._begin_arming("opening the devices")
        try:
            await self._open(make_source)
        except Exception:
            if self._make_source is not None:
                with suppress(Exception):  # it shows as the fault's reason
                    await self._reopen(self._make_source, state, reason)
            raise
        self._rest(State.IDLE)

    async def reset(self) -> None:
        self.machine.require("reset", State.IDLE, State.FAULT)
        assert self._make_source is not None
        await self._begin_arming("opening the devices")
        await self._reopen(self._make_source, State.IDLE, "")

    def set_controls(self, values: Mapping[str, float]) -> None:
        self.controls.set(values)
        log.info("setting controls", values=dict(values))
        if self._run is not None and self._run.progress.verdict is None:
            changes = ", ".join(f"{name}={value:.10g}" for name, value in values.items())
            self._run.store.add_event("set", changes)

    def tune(self) -> None:
        """Start tuning. Does nothing if a tune is already running."""
        self.machine.require("tune", State.IDLE, State.TUNING)
        if self.machine.state is State.IDLE:
            self.machine.move(State.ARMING, "arming the devices")
            self._begin_tuning()

    async def start(self, request: RunRequest) -> RunProgress:
        """Returns once the run file exists. A device that then fails to arm faults the run."""
        self.machine.require("start", State.IDLE, State.TUNING)
        assert self.devices is not None
        devices, source = self.devices, self.devices.source
        self._early_endings.clear()
        async with self._starting:
            await self._begin_arming("creating the run file")
            if request.controls:
                await self._settle_at(request.controls)
            try:
                header = self._header()
                sample = header.sample.model_copy(update=request.sample)
                progress = RunProgress(
                    request.path.absolute(),
                    header.model_copy(update={"sample": sample, "series": request.series}),
                    request.frames,
                    request.duration_s,
                    warnings=list(source.warnings),
                )
                recorder = await self._files.create(progress, source.programs)
            except BaseException:
                self._rest(State.IDLE)
                raise
            if self.progress is not None:
                self.earlier_runs.append(self.progress.status())
            self.progress, self._drain_briefly = progress, False
            source.external_start = request.external_start
            self._run = run = ActiveRun(devices, self.controls, recorder, self._metrics)
            self.machine.move(State.ARMING, "arming the devices")
            self._task = asyncio.create_task(self._see_through(run, self._record(run, recorder)))
        for end in self._early_endings:
            end()
        return progress

    async def run_ended(self) -> None:
        """Wait until the run that `start` began has left the daemon idle or in fault."""
        assert self._task is not None
        await asyncio.shield(self._task)

    def end_run(self, verdict: Verdict, reason: str, at_once: bool) -> None:
        """End a run or a tune. Harmless when there is neither."""
        self._drain_briefly |= at_once
        self._resume_tuning = False
        if self._run is None:
            if self._starting.locked():  # its file is being made
                self._early_endings.append(partial(self.end_run, verdict, reason, at_once))
        elif self._run.progress.verdict is None:
            self._run.end(verdict, reason, at_once or self.previewer is not None)
            self.machine.move(State.STOPPING, reason)

    async def shut_down(self, fault: str | None) -> None:
        """End the run and close the gate. The controls are left for `controls.shut_down`."""
        self.is_shutting_down = True
        self.controls.halt_rises("acqd is shutting down")
        if self.devices is not None:
            self.devices.limit_calls(_SHUTDOWN_CALL_S)
        self.end_run("fault" if fault else "stopped", fault or "the daemon was shut down", True)
        async with self._starting:
            if self._task is not None:
                await asyncio.shield(self._task)
        await self._close()

    def _header(self) -> Header:
        assert self.devices is not None
        header, threads = self.devices.source.header(), self.controls.threads.items()
        controls = {f"controls.{name}": t.identity for name, t in threads if t.identity}
        return header.model_copy(update={"devices": header.devices | controls})

    async def _begin_arming(self, reason: str) -> None:
        """Enter `arming`, which shuts out other commands, and end any tune."""
        self._resume_tuning = self.machine.state is State.TUNING
        tune, self._run = self._run, None
        self.machine.move(State.ARMING, reason)
        if tune is not None and self._task is not None:
            tune.end("stopped", reason, at_once=True)
            if fault := await asyncio.shield(self._task):
                self._rest(State.FAULT, fault)
                raise DeviceError(fault)

    async def _settle_at(self, values: Mapping[str, float]) -> None:
        """Set controls and wait. A failed one is a fault. `stop` or `abort` cancels the run."""
        try:
            if not self._early_endings:
                self.set_controls(values)
            while not self._early_endings and (moving := self.controls.moving()):
                self.machine.move(State.ARMING, f"waiting for {', '.join(moving)} to settle")
                await asyncio.sleep(_SETTLING_CHECK_S)
            if not self._early_endings:
                self.controls.require_no_failure(values)
        except AcqdError as error:
            self._rest(State.FAULT, str(error))
            raise
        if self._early_endings:
            self.controls.halt_rises("the run was cancelled")
            self._rest(State.IDLE)
            raise AcqdError("the run was cancelled before it began")

    def _rest(self, state: State, reason: str = "") -> None:
        """Go to `idle` or `fault`, or back to a tune that a command interrupted."""
        resume, self._resume_tuning = self._resume_tuning, False
        if state is State.IDLE and resume:
            self._begin_tuning()
            return
        if state is State.FAULT:
            self.controls.on_fault()
        self.machine.move(state, reason)

    def _begin_tuning(self) -> None:
        assert self.devices is not None
        previewing = ExitStack()
        progress = RunProgress(Path(), self._header())
        self.previewer = previewing.enter_context(self._files.previewing(progress))
        self.devices.source.external_start = False
        self._run = run = ActiveRun(self.devices, self.controls, self.previewer, self._metrics)
        self._task = asyncio.create_task(self._see_through(run, self._preview(run, previewing)))
        self.machine.move(State.TUNING)

    async def _see_through(self, run: ActiveRun, work: Awaitable[str | None]) -> str | None:
        """Await a run or tune, then go to `idle` or `fault`. Returns the fault's reason, if any."""
        try:
            fault = await work
        except Exception as error:  # catch all, or the state would stay `stopping`
            log.exception("unexpected error in a run")
            fault = f"unexpected error: {error!r}"
        run.progress.fault = fault
        if self._run is run:  # otherwise a command has replaced this tune
            self._run = None
            if self.machine.state is not State.STOPPING:
                self.machine.move(State.STOPPING, fault or "")
            self._resume_tuning = False
            self._rest(State.FAULT if fault else State.IDLE, fault or "")
        return fault

    async def _preview(self, run: ActiveRun, previewing: ExitStack) -> str | None:
        try:
            with previewing:
                verdict, reason = await run.acquire(lambda *_: None, settle_first=False)
        finally:
            self.previewer = None
        return reason if verdict == "fault" else None

    async def _record(self, run: ActiveRun, recorder: Recorder) -> str | None:
        def report(kind: str, message: str) -> None:
            if self.machine.state is State.ARMING:
                if kind == "armed":
                    self.machine.move(State.RUNNING)
                else:
                    self.machine.move(State.ARMING, message)

        verdict, _ = await run.acquire(report, settle_first=True)
        self.machine.move(State.STOPPING, "decoding the last frames")
        self._drain_briefly |= verdict == "fault"
        await self._files.drain(recorder, self._drain_condition())
        log.info("run ended", **run.progress.status())
        return run.progress.reason if verdict == "fault" else recorder.error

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
            if workers is WorkerState.STARTING and now - ended < self._limits.worker_timeout_s:
                counted_from = now  # a first start compiles the kernels
            return now - counted_from < self._limits.drain_timeout_s

        return keep_waiting

    async def _open(self, make_source: Callable[[], Source]) -> None:
        await self._close()
        await self._files.reset()
        self.devices = DeviceThread(await in_thread(make_source), self._limits.driver_timeout_s)
        await self.devices.call(self.devices.source.open)
        await in_thread(partial(self.controls.open, self.devices.source.controls))
        self._make_source, self.method = make_source, self.devices.source.method
        for warning in self.devices.source.warnings:
            log.warning("check the config", detail=warning)

    async def _reopen(self, make_source: Callable[[], Source], state: State, reason: str) -> None:
        try:
            await self._open(make_source)
        except Exception as error:
            self._rest(State.FAULT, str(error))
            raise
        self._rest(state, reason)

    async def _close(self) -> None:
        devices, self.devices = self.devices, None
        try:
            if devices is not None:
                await devices.close()
        except Exception as error:  # noqa: BLE001 - a device that has gone must not prevent reopening
            log.error("a device did not close cleanly", cause=str(error))
