"""The handler of each JSON-RPC method."""

import hashlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from acqd.errors import FileError
from acqd.protocol.openrpc import openrpc_document
from acqd.protocol.records import LeaseToken, State, Status, WaitingRuns
from acqd.protocol.requests import (
    REQUESTS,
    Abort,
    AddSeries,
    Clear,
    Configure,
    Discover,
    GetConfig,
    GetHeader,
    GetQueue,
    GetStatus,
    Pause,
    Release,
    Reset,
    Resume,
    SetControls,
    Start,
    Stop,
    TakeLease,
    Tune,
)
from acqd.service.control.configuration import Configuration
from acqd.service.control.controller import Controller, RunRequest
from acqd.service.control.jsonrpc import Command
from acqd.service.control.series.queue import SeriesQueue
from acqd.service.control.states import WrongStateError
from acqd.settings import Settings
from acqd.threads import in_thread

_REMEMBERED_STARTS = 100


class Commands:
    def __init__(
        self,
        controller: Controller,
        status: Callable[[], Status],
        configuration: Configuration,
        queue: SeriesQueue,
        data_dir: Path,
    ) -> None:
        self._controller, self._lease, self._status = controller, controller.lease, status
        self._configuration, self._queue, self._data_dir = configuration, queue, data_dir
        self._start_tokens: OrderedDict[str, None] = OrderedDict()
        handlers: dict[type[Settings], Callable[[Any], Awaitable[Any]]] = {
            GetStatus: self._get_status,
            GetConfig: self._get_config,
            GetHeader: self._get_header,
            Configure: self._configure,
            SetControls: self._set_controls,
            Tune: self._tune,
            Start: self._start,
            Stop: self._stop,
            Abort: self._abort,
            Reset: self._reset,
            AddSeries: self._add_series,
            GetQueue: self._get_queue,
            Pause: self._pause,
            Resume: self._resume,
            Clear: self._clear,
            TakeLease: self._take_lease,
            Release: self._release,
            Discover: self._discover,
        }
        self.table = {name: Command(model, handlers[model]) for name, model in REQUESTS.items()}

    async def _get_status(self, params: GetStatus) -> Status:
        status = self._status()
        if params.run_id is not None:
            runs = (status["run"], *self._controller.earlier_runs)
            status["run"] = next((run for run in runs if run and run["id"] == params.run_id), None)
        return status

    async def _get_config(self, _: GetConfig) -> dict[str, Any]:
        return self._configuration.in_force.tables()

    async def _get_header(self, _: GetHeader) -> dict[str, Any]:
        previewer = self._controller.previewer
        if (progress := previewer.progress if previewer else self._controller.progress) is None:
            raise WrongStateError("there has been no run yet")
        return progress.header.model_dump(mode="json")

    async def _configure(self, params: Configure) -> Status:
        self._require_permission(params.lease)
        self._controller.machine.require("configure", State.IDLE, State.TUNING, State.FAULT)
        config = await in_thread(partial(self._configuration.parse, params.config, params.set))
        self._require_permission(params.lease)
        self._queue.require_inactive("configure")
        await self._configuration.apply(config)
        return self._status()

    async def _set_controls(self, params: SetControls) -> Status:
        self._require_permission(params.lease)
        self._queue.require_not_varied(params.values)
        self._controller.set_controls(params.values)
        return self._status()

    async def _tune(self, params: Tune) -> Status:
        self._require_permission(params.lease)
        self._queue.require_inactive("tune")
        self._controller.tune()
        return self._status()

    async def _start(self, params: Start) -> Status:
        self._require_permission(params.lease)
        if params.token not in self._start_tokens:
            self._queue.require_inactive("start")
            if params.external_start:
                self._configuration.in_force.require_start_input()
            sample = params.sample.model_dump(exclude_unset=True)
            path = self._run_path(params)
            await self._controller.start(
                RunRequest(path, params.frames, params.duration_s, sample, params.external_start)
            )
            if params.token is not None:
                self._start_tokens[params.token] = None
                if len(self._start_tokens) > _REMEMBERED_STARTS:
                    self._start_tokens.popitem(last=False)
        return self._status()

    async def _stop(self, params: Stop) -> Status:
        self._lease.check(params.lease)
        self._queue.pause_if_running("a client stopped its run")
        self._controller.end_run("stopped", "a client stopped it", at_once=False)
        return self._status()

    async def _abort(self, _: Abort) -> Status:
        self._queue.pause("a client aborted")
        self._controller.controls.halt_rises("a client aborted")
        self._controller.end_run("aborted", "a client aborted it", at_once=True)
        return self._status()

    async def _reset(self, params: Reset) -> Status:
        self._require_permission(params.lease)
        self._queue.require_inactive("reset")
        if self._configuration.in_force == self._configuration.current:
            await self._controller.reset()
        else:  # a series had varied the config when the fault came
            await self._configuration.restore()
        return self._status()

    async def _add_series(self, params: AddSeries) -> Status:
        self._require_permission(params.lease)
        await self._queue.check(params.plan)
        self._require_permission(params.lease)
        await self._queue.add(params.plan)
        return self._status()

    async def _get_queue(self, _: GetQueue) -> WaitingRuns:
        return {"runs": self._queue.waiting_runs()}

    async def _pause(self, params: Pause) -> Status:
        self._lease.check(params.lease)
        self._queue.pause("a client paused it")
        return self._status()

    async def _resume(self, params: Resume) -> Status:
        self._require_permission(params.lease)
        self._queue.resume()
        return self._status()

    async def _clear(self, params: Clear) -> Status:
        self._lease.check(params.lease)
        await self._queue.clear()
        return self._status()

    async def _take_lease(self, params: TakeLease) -> LeaseToken:
        return {"lease": self._lease.take(params.owner, params.seconds, params.lease)}

    async def _release(self, params: Release) -> Status:
        self._lease.release(params.lease)
        return self._status()

    async def _discover(self, _: Discover) -> dict[str, Any]:
        return openrpc_document()

    def _require_permission(self, lease: str | None) -> None:
        if self._controller.is_shutting_down:
            raise WrongStateError("the daemon is shutting down")
        self._lease.check(lease)

    def _run_path(self, params: Start) -> Path:
        if params.name is not None:
            return self._data_dir / f"{params.name.removesuffix('.acq')}.acq"
        stem = f"run-{datetime.now():%Y%m%d-%H%M%S}"
        if params.token is not None:  # as part of the file name, it survives a restart
            digest = hashlib.sha256(params.token.encode()).hexdigest()[:12]
            for earlier in self._data_dir.glob(f"run-*-{digest}.acq"):
                raise FileError(f"{earlier} already exists, from a start with the same token")
            stem += f"-{digest}"
        paths = (self._data_dir / f"{stem}{f'-{n}' if n > 1 else ''}.acq" for n in count(1))
        return next(path for path in paths if not path.exists())
