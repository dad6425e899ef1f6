"""The queue of series, and the task that works through it."""

import asyncio
import re
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import structlog

from acqd.errors import AcqdError, FileError, InputError
from acqd.hal import DeviceError
from acqd.protocol.plans import MAX_RUNS, SeriesPlan
from acqd.protocol.records import QueuedRun, QueueStatus, State
from acqd.service.control.configuration import Configuration
from acqd.service.control.controller import Controller, RunRequest
from acqd.service.control.series.checks import check_plan, split_values
from acqd.service.control.series.records import (
    QUEUE_FILE,
    Series,
    load_queue,
    save_queue,
    serialize,
)
from acqd.service.control.states import WrongStateError
from acqd.threads import in_thread

_CHECK_S = 0.02
_MAX_SERIES = 100
_REMEMBERED_SERIES = 20

NO_QUEUE = QueueStatus(active=False, paused=False, reason="", waiting=0, series=[], ended=[])

log = structlog.get_logger()


class SeriesQueue:
    """A run that is not completed pauses the queue, and is made again on `resume`."""

    def __init__(
        self, controller: Controller, configuration: Configuration, data_dir: Path
    ) -> None:
        self._controller, self._configuration = controller, configuration
        self._data_dir, self._file = data_dir, data_dir / QUEUE_FILE
        self._series: list[Series] = []
        self._ended: deque[Series] = deque(maxlen=_REMEMBERED_SERIES)
        self._running: Series | None = None
        self._is_busy = self._is_paused = False
        self._known_failures: set[str] = set()
        """The controls that had failed already when the operator set the queue going."""
        self._reason = ""
        self._has_work, self._saving = asyncio.Event(), asyncio.Lock()

    @property
    def is_active(self) -> bool:
        """Whether the queue is using the instrument, or will as soon as it is free."""
        return self._is_busy or self._wants_to_run

    @property
    def _wants_to_run(self) -> bool:
        return bool(self._series) and not self._is_paused and not self._controller.is_shutting_down

    def status(self) -> QueueStatus:
        return {
            "active": self.is_active,
            "paused": self._is_paused,
            "reason": "; ".join([self._reason, *self._moved_controls()]),
            "waiting": sum(series.left - (series is self._running) for series in self._series),
            "series": [series.status() for series in self._series],
            "ended": [series.status() for series in self._ended],
        }

    def waiting_runs(self) -> list[QueuedRun]:
        return [
            {"series": series.plan.name, "values": series.plan.values(run)}
            for series in self._series
            for run in series.order[series.done + (series is self._running) :]
        ]

    def require_inactive(self, command: str) -> None:
        if self.is_active:
            raise WrongStateError(f"cannot {command} during a series; pause the queue first")

    def require_not_varied(self, names: Iterable[str]) -> None:
        for name in names:
            if self._running is not None and name in self._running.plan.vary:
                raise WrongStateError(f"the series sets {name}; pause it and let its run end first")

    async def load(self) -> None:
        """Load the queue that an earlier daemon saved, and pause it."""
        try:
            self._series = await in_thread(partial(load_queue, self._file))
        except FileError as error:
            self._reason = str(error)
            log.error("cannot restore the queue", cause=self._reason)
        config = self._configuration.current.tables()
        queued_with = [series.config for series in self._series]
        changed = {t for old in queued_with for t in old | config if old.get(t) != config.get(t)}
        note = f"; its config now differs in {', '.join(sorted(changed))}" if changed else ""
        self.pause(f"the daemon was restarted{note}")

    async def check(self, plan: SeriesPlan) -> None:
        self._controller.machine.refuse_in_fault("queue a series")
        await in_thread(partial(check_plan, plan, self._configuration, self._controller.controls))

    async def add(self, plan: SeriesPlan) -> None:
        """Queue a checked plan behind the others. A paused queue stays paused."""
        setpoints = {
            name: setpoint
            for name, control in self._controller.controls.threads.items()
            if name not in plan.vary and (setpoint := control.setpoint) is not None
        }
        series = Series.of(plan, self._configuration.current.tables(), setpoints)
        async with self._saving:
            if plan.runs + sum(other.left for other in self._series) > MAX_RUNS:
                raise InputError(f"plan: the queue would hold more than {MAX_RUNS:,} runs")
            if len(self._series) >= _MAX_SERIES:
                raise InputError(f"plan: the queue already holds {_MAX_SERIES} series")
            await in_thread(partial(save_queue, self._file, serialize([*self._series, series])))
            if not self._series:
                self._unpause()
            self._series.append(series)
        log.info("series queued", **series.status())
        self._has_work.set()

    def pause(self, reason: str) -> None:
        """Start no more runs. Harmless when the queue is empty or paused."""
        if self._series and not self._is_paused:
            self._is_paused, self._reason = True, reason
            log.warning("the queue is paused", reason=reason)

    def pause_if_running(self, reason: str) -> None:
        if self._is_busy:
            self.pause(reason)

    def resume(self) -> None:
        self._controller.machine.refuse_in_fault("resume")
        if self._is_paused:
            self._unpause()
            self._has_work.set()

    async def clear(self) -> None:
        """Drop the runs that wait. One that is in progress goes on."""
        async with self._saving:
            self._ended += self._series
            self._series, self._is_paused, self._reason = [], False, ""
        await self._save()

    async def serve(self) -> None:
        machine = self._controller.machine
        while await self._has_work.wait():
            while self._wants_to_run:
                if machine.state is State.FAULT:
                    self.pause(machine.reason)
                elif machine.state in (State.IDLE, State.TUNING):
                    await self._work()
                else:
                    await asyncio.sleep(_CHECK_S)
            self._has_work.clear()

    def _moved_controls(self) -> list[str]:
        """Notes on controls that changed since the series was queued. None is set back."""
        setpoints = self._series[0].setpoints if self._is_paused and self._series else {}
        return [
            f"{name} was set to {setpoints[name]:g} {control.settings.unit} when it was queued"
            for name, control in self._controller.controls.threads.items()
            if name in setpoints
            and abs((control.setpoint or 0.0) - setpoints[name]) > (control.settings.tolerance or 0)
        ]

    def _require_no_new_failure(self) -> None:
        """A supply that has tripped must not be turned on again until someone has looked."""
        controls = self._controller.controls
        failed = set(controls.failed())
        try:
            controls.require_no_failure(sorted(failed - self._known_failures))
        except DeviceError:
            controls.on_fault()
            raise
        self._known_failures = failed

    def _unpause(self) -> None:
        self._is_paused, self._reason = False, ""
        self._known_failures = set(self._controller.controls.failed())

    async def _work(self) -> None:
        self._is_busy = True
        try:
            try:
                while self._wants_to_run:
                    await self._run_next(self._series[0])
            finally:
                self._running = None
            await self._restore_config()
        except (AcqdError, OSError) as error:
            await self._give_up(str(error))
        except Exception as error:  # a bug here must not end the daemon
            log.exception("unexpected error in a series")
            await self._give_up(f"unexpected error: {error!r}")
        finally:
            self._is_busy = False

    async def _give_up(self, reason: str) -> None:
        self.pause(reason)
        self._reason = self._reason or reason
        try:
            await self._restore_config()
        except (AcqdError, OSError) as error:  # the daemon is now in fault, with this reason
            log.error("cannot restore the config after a series", cause=str(error))

    async def _restore_config(self) -> None:
        if self._controller.machine.state is State.IDLE and not self._controller.is_shutting_down:
            await self._configuration.restore()

    async def _run_next(self, series: Series) -> None:
        controller, plan, place = self._controller, series.plan, series.next_place()
        for_controls, overrides = split_values(place.values)
        self._running = series
        self._require_no_new_failure()
        self._known_failures -= for_controls.keys()
        config = await in_thread(partial(self._configuration.parse, None, overrides))
        path = await in_thread(partial(_next_path, self._data_dir, plan.name))
        if self._is_next(series):
            await self._configuration.vary(config)
        if not self._is_next(series):
            return
        sample = plan.sample.model_dump(exclude_unset=True)
        run = await controller.start(
            RunRequest(
                path, plan.frames, plan.duration_s, sample, plan.external_start, for_controls, place
            )
        )
        await controller.run_ended()
        if run.verdict == "complete":
            self._require_no_new_failure()
            self._running = None
            await self._count_run(series, run.losses.total())
        if run.fault or run.verdict != "complete":
            raise AcqdError(f"{path.name}: {run.fault or run.reason}")

    def _is_next(self, series: Series) -> bool:
        return self._wants_to_run and self._series[0] is series

    async def _count_run(self, series: Series, frames_lost: int) -> None:
        series.done += 1
        series.frames_lost += frames_lost
        is_finished = not series.left and series in self._series
        may_move = self._wants_to_run and self._controller.machine.state is State.IDLE
        if is_finished:
            async with self._saving:
                self._ended += [other for other in self._series if other is series]
                self._series = [other for other in self._series if other is not series]
                if not self._series:
                    self._is_paused, self._reason = False, ""
        try:
            if is_finished and may_move and series.plan.after:
                self._controller.set_controls(series.plan.after)
        finally:
            await self._save()

    async def _save(self) -> None:
        async with self._saving:
            await in_thread(partial(save_queue, self._file, serialize(self._series)))


def _next_path(data_dir: Path, name: str) -> Path:
    pattern = re.compile(rf"{re.escape(name)}-([0-9]{{1,9}})\.acq", re.IGNORECASE)
    matches = filter(None, (pattern.fullmatch(path.name) for path in data_dir.iterdir()))
    return data_dir / f"{name}-{max((int(match[1]) for match in matches), default=0) + 1:03d}.acq"
