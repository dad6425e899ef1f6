"""Connects the parts of the daemon, and shuts them down in the right order."""

import asyncio
import math
import shutil
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import ExitStack, asynccontextmanager
from typing import Any

import structlog

from acqd.acquisition.controls import ControlThread
from acqd.acquisition.source import Source
from acqd.errors import AcqdError
from acqd.protocol.endpoints import reachable
from acqd.protocol.records import ControlStatus, Status
from acqd.service import systemd
from acqd.service.control.controller import Controller, WorkerState
from acqd.service.control.series.queue import NO_QUEUE, SeriesQueue
from acqd.service.control.states import StateMachine
from acqd.service.metrics import Metrics
from acqd.service.options import ServiceOptions
from acqd.service.publisher import Publisher
from acqd.service.recording.run_files import RunFiles
from acqd.service.sockets import Sockets, open_sockets
from acqd.service.workers.dispatcher import Dispatcher
from acqd.service.workers.supervisor import Supervisor
from acqd.threads import in_thread

_SHUTDOWN_S = 3.8  # of the promised 5 s; the interpreter needs the rest to exit
_DISK_STALL_S = 20.0

log = structlog.get_logger()


class Daemon:
    def __init__(self, options: ServiceOptions, sockets: Sockets) -> None:
        limits = options.limits
        self.options, self.sockets = options, sockets
        self.endpoints = dict(sockets.endpoints)
        self.warnings: list[str] = []
        """Warnings about how the daemon is set up."""
        self.queue: SeriesQueue | None = None
        """None in the private daemon of `acqd run`."""
        self.exiting = asyncio.Event()
        self.metrics = Metrics()
        self.machine = StateMachine(self._announce_state)
        self._publisher = Publisher(sockets.events)
        self._files = RunFiles(limits, self.metrics, self._publisher, lambda: self.workers > 0)
        self._dispatcher = Dispatcher(sockets, self._files, limits.decode_timeout_s, self.metrics)
        own_endpoint = reachable(self.endpoints["workers"], "tcp://127.0.0.1:*")
        self.supervisor = Supervisor(
            options.workers, own_endpoint, options.key, limits.worker_timeout_s
        )
        self._dispatcher.on_joined = self.supervisor.joined
        self._dispatcher.on_lost = self.supervisor.end
        self.controller = Controller(
            self.machine, self._files, limits, self.metrics, self.worker_state
        )
        self._tasks: list[asyncio.Task[None]] = []
        gauge = self.metrics.gauge
        gauge("acqd_backlog_frames", "Stored and not yet decoded.", lambda: self._files.backlog)
        gauge("acqd_workers", "Workers that are connected.", lambda: self.workers)
        gauge("acqd_disk_free_bytes", "Free space in the data directory.", self._free_bytes)

    @classmethod
    @asynccontextmanager
    async def running(
        cls, options: ServiceOptions, make_source: Callable[[], Source]
    ) -> AsyncIterator["Daemon"]:
        """Yields a daemon with its devices open. On exit, closes the gate and the run file."""
        with ExitStack() as stack:
            daemon = cls(options, stack.enter_context(open_sockets(options)))
            if options.metrics_port is not None:
                address = stack.enter_context(daemon.metrics.serve(options.metrics_port))
                daemon.endpoints["metrics"] = address
            try:
                await daemon.controller.configure(make_source)
                daemon.start_task(daemon._dispatcher.serve())
                daemon.start_task(daemon.supervisor.serve())
                daemon.start_task(daemon._publisher.publish_previews())
                daemon.start_task(daemon._files.catch_up(options.data_dir))
                daemon.start_task(daemon._files.watch())
                yield daemon
            finally:
                try:
                    await daemon._shut_down()
                finally:  # with no time limit: a ramp takes as long as it must
                    await in_thread(daemon.controller.controls.shut_down)

    @property
    def workers(self) -> int:
        return len(self._dispatcher.workers)

    def worker_state(self) -> WorkerState:
        if self.workers:
            return WorkerState.READY
        return WorkerState.STARTING if self.supervisor.expects_workers else WorkerState.NONE

    def is_healthy(self) -> bool:
        """False while a driver call or the disk hangs: the only faults that a restart can fix."""
        devices = self.controller.devices
        return self._files.stalled_s < _DISK_STALL_S and not (devices and devices.hung)

    def status(self) -> Status:
        devices, run = self.controller.devices, self.controller.progress
        previewer, controls = self.controller.previewer, self.controller.controls
        return {
            "state": self.machine.state,
            "method": self.controller.method,
            "reason": self.machine.reason,
            "run": run.status() if run else None,
            "tune": previewer.status() if previewer else None,
            "queue": self.queue.status() if self.queue else NO_QUEUE,
            "readings": {name: thread.value for name, thread in controls.threads.items()},
            "controls": {name: _describe(thread) for name, thread in controls.threads.items()},
            "data_dir": str(self.options.data_dir) if self.options.data_dir else None,
            "frame_s": devices.source.frame_s if devices else None,
            "acquired_s": devices.source.acquired_s if devices else None,
            "warnings": [
                *(devices.source.warnings if devices else ()),
                *controls.problems(),
                *self.warnings,
                *self._files.warnings,
                *filter(None, [self.supervisor.problem]),
            ],
            "workers": self.workers,
            "backlog": self._files.backlog,
            "timing": self.metrics.timing(),
            "endpoints": self.endpoints,
            "lease": self.controller.lease.status(),
        }

    def start_task(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a part of the daemon. If it raises, the daemon shuts down cleanly."""
        task = asyncio.create_task(work)
        task.add_done_callback(lambda done: self.exiting.set() if _has_failed(done) else None)
        self._tasks.append(task)

    async def _shut_down(self) -> None:
        self.exiting.set()
        broken = [task.exception() for task in self._tasks if task.done() and _has_failed(task)]
        try:
            async with asyncio.timeout(_SHUTDOWN_S):
                try:
                    await self.controller.shut_down(
                        f"the daemon broke: {broken[0]!r}" if broken else None
                    )
                finally:
                    for task in self._tasks:
                        task.cancel()
                    await asyncio.gather(*self._tasks, return_exceptions=True)
                await self._files.close()
        except TimeoutError:
            if self._files.is_rescuing:  # it is the last copy, so this may take as long as it must
                await self._files.close()
                return
            run, cost = self.controller.progress, ""
            if run and (unstored := run.frames_acquired - run.frames_stored):
                cost = f"; {unstored} of the {run.frames_acquired} frames of {run.path} are lost"
            raise AcqdError(f"the disk or a device did not answer in time{cost}") from None
        for task in filter(_has_failed, self._tasks):
            task.result()

    def _announce_state(self) -> None:
        state, reason = self.machine.state, self.machine.reason
        (log.error if state == "fault" else log.info)("state", state=str(state), reason=reason)
        self.metrics.state.state(state)
        self._publisher.publish("state", self.status())
        systemd.notify(f"STATUS={state} {' '.join(reason.split())}")

    def _free_bytes(self) -> float:
        data_dir = self.options.data_dir
        return shutil.disk_usage(data_dir).free if data_dir and data_dir.is_dir() else math.nan


def _describe(control: ControlThread) -> ControlStatus:
    return {
        "unit": control.settings.unit,
        "settable": control.settings.is_settable,
        "minimum": control.settings.minimum,
        "maximum": control.settings.maximum,
        "setpoint": control.setpoint,
        "state": control.state,
        "stale": control.is_stale,
        "problem": control.problem,
    }


def _has_failed(task: asyncio.Task[None]) -> bool:
    return not task.cancelled() and task.exception() is not None
