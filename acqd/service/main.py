"""The two ways to run the daemon: as a service, or privately for one run."""

import asyncio
import math
import os
from collections.abc import Callable, Coroutine, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import structlog

from acqd.acquisition.instrument import Instrument
from acqd.acquisition.source import Source
from acqd.config import Config
from acqd.errors import AcqdError, FileError
from acqd.protocol.records import RunStatus
from acqd.service import systemd
from acqd.service.control import jsonrpc
from acqd.service.control.commands import Commands
from acqd.service.control.configuration import Configuration
from acqd.service.control.controller import RunRequest
from acqd.service.control.series.queue import SeriesQueue
from acqd.service.daemon import Daemon
from acqd.service.options import ServiceOptions
from acqd.service.recording.progress import RunProgress
from acqd.service.recording.recorder import require_free_space
from acqd.service.signals import set_on_signals
from acqd.storage.acq.writer import remove_run
from acqd.storage.atomic import check_run_suffix, check_writable
from acqd.storage.disk import network_share_warnings
from acqd.threads import CallThread

T = TypeVar("T")

_REFRESH_S = 0.05

log = structlog.get_logger()


def serve(config: Config, options: ServiceOptions) -> None:
    """Answer clients until SIGTERM or Ctrl-C."""
    assert options.data_dir is not None
    data_dir = options.data_dir
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot use {data_dir} as the data directory: {error.strerror}") from None
    if not os.access(data_dir, os.W_OK):
        raise FileError(f"cannot use {data_dir} as the data directory: it is read-only")

    async def main() -> None:
        make_source = partial(Instrument, config, options.limits.clock_timeout_s)
        async with Daemon.running(options, make_source) as daemon:
            set_on_signals(daemon.exiting)
            daemon.warnings += network_share_warnings(data_dir)
            for warning in daemon.warnings:
                log.warning("check the data directory", detail=warning)
            configuration = Configuration(daemon.controller, config, options.limits)
            daemon.queue = queue = SeriesQueue(daemon.controller, configuration, data_dir)
            await queue.load()
            daemon.start_task(queue.serve())
            commands = Commands(daemon.controller, daemon.status, configuration, queue, data_dir)
            daemon.start_task(jsonrpc.serve(daemon.sockets, commands.table))
            daemon.start_task(daemon.sockets.drop_revoked_subscribers())
            daemon.start_task(systemd.feed_watchdog(daemon.is_healthy))
            log.info("ready", data_dir=str(data_dir), **daemon.endpoints)
            systemd.notify("READY=1")
            await daemon.exiting.wait()
            systemd.notify("STOPPING=1")

    _run(main())


def run_once(
    make_source: Callable[[], Source],
    request: RunRequest,
    options: ServiceOptions,
    force: bool = False,
    show: Callable[[RunStatus], object] = lambda status: None,
    control_values: Mapping[str, float] = {},
) -> RunProgress:
    """One run through a daemon in this process and workers in their own. Ctrl-C stops it."""
    check_run_path(path := request.path, force)
    if "drain_timeout_s" not in options.limits.model_fields_set:
        # No daemon stays behind to decode what is left.
        limits = options.limits.model_copy(update={"drain_timeout_s": math.inf})
        options = options.model_copy(update={"limits": limits})

    async def main() -> RunProgress:
        async with Daemon.running(options, make_source) as daemon:
            set_on_signals(daemon.exiting)
            while daemon.workers < options.workers:
                if daemon.exiting.is_set():
                    raise AcqdError("stopped before the run began")
                if problem := daemon.supervisor.problem:
                    raise AcqdError(f"{problem}; --workers 0 acquires without decoding")
                await asyncio.sleep(_REFRESH_S)
            if control_values:
                daemon.controller.set_controls(control_values)
            if force:  # last, so that a run that cannot start deletes nothing
                require_free_space(path.parent, options.limits)
                remove_run(path)
            progress = await daemon.controller.start(request)
            daemon.start_task(_keep_showing(progress, show))
            while daemon.machine.state not in ("idle", "fault") and not daemon.exiting.is_set():
                await asyncio.sleep(_REFRESH_S)
        return progress

    return _run(main())


async def _keep_showing(progress: RunProgress, show: Callable[[RunStatus], object]) -> None:
    # On its own thread, ignoring errors: a paused or closed terminal must not stop the run.
    with closing(CallThread("terminal")) as terminal, suppress(OSError):
        while True:
            await terminal.call(partial(show, progress.status()))
            await asyncio.sleep(_REFRESH_S)


def check_run_path(path: Path, force: bool) -> None:
    check_run_suffix(path)
    check_writable(path, force)


def _run(main: Coroutine[Any, Any, T]) -> T:
    # ZeroMQ needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)
