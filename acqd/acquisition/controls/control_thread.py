"""The thread that reads one control, ramps it and watches it settle."""

import math
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Literal, TypeAlias

import structlog

from acqd.clock import awake_s
from acqd.errors import AcqdError
from acqd.hal import Control, ControlSettings, DeviceError
from acqd.header import DeviceIdentity

ControlState: TypeAlias = Literal["steady", "ramping", "settling", "failed"]

_STEP_S = 0.05
"""The time between the steps of a ramp, and between readings while a control settles."""
_LONGEST_STEP_S = 0.25
"""No step exceeds `ramp_per_s` times this, so a slow device slows the ramp instead of jumping."""
_SILENCE_S = 2.0
"""A reading is stale once the next is overdue by this much."""
_MISSES = 2
"""This many consecutive readings off the setpoint are a failure. One may be noise."""
_KEPT_READINGS = 4096

log = structlog.get_logger()


@dataclass(eq=False)
class _Move:
    """One request to go to a value."""

    target: float
    position: float | None = None
    """The value last written, or found in the device."""
    stepped_at: float = 0.0
    arrived_at: float | None = None
    in_tolerance_since: float | None = None
    has_settled: bool = False
    misses: int = 0
    """Readings in a row that were outside the tolerance, since it settled."""
    failure: str = ""
    """Once this is set, nothing more is written for this request."""


class ControlThread:
    """Only its own thread calls the driver, so none of these methods can block on a device.

    A device that fails is reopened and read again. A ramp that fails is never taken up again.
    """

    def __init__(self, name: str, control: Control[Any]) -> None:
        self.name = name
        self.settings: ControlSettings = control.settings
        self.identity: DeviceIdentity | None = None
        self.has_tried = threading.Event()
        """Set once the first attempt to read has ended, well or not."""
        self._control, self._is_open = control, False
        self._readings: deque[tuple[float, float]] = deque(maxlen=_KEPT_READINGS)
        self._answered_at = self._unsettled_at = -math.inf
        self._found_setpoint: float | None = None
        self._move: _Move | None = None
        self._error = ""
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name=f"control {name}", daemon=True)
        self._thread.start()

    @property
    def value(self) -> float | None:
        return self._readings[-1][1] if self._readings else None

    @property
    def setpoint(self) -> float | None:
        if (move := self._move) is None:
            return self._found_setpoint
        if not move.failure:
            return move.target
        return self._found_setpoint if move.position is None else move.position

    @property
    def is_stale(self) -> bool:
        overdue_s = awake_s() - self._answered_at - self.settings.interval_s
        return bool(self._error) or overdue_s > _SILENCE_S

    @property
    def state(self) -> ControlState:
        move = self._move
        if move is None:
            return "steady"
        if self._failure(move):
            return "failed"
        if move.has_settled:
            return "steady"
        return "ramping" if move.arrived_at is None else "settling"

    @property
    def problem(self) -> str:
        failure = self._failure(move) if (move := self._move) else ""
        return failure or self._error or ("it does not answer" if self.is_stale else "")

    def go_to(self, target: float) -> None:
        """Start a ramp, in place of any that is under way."""
        self.settings.check(target)
        self._move = _Move(target, stepped_at=awake_s())
        self._wake.set()

    def halt_rise(self, reason: str) -> None:
        """Stop a ramp where it is, unless it leads to the shutdown value or towards zero."""
        move = self._move
        if move is None or self.state != "ramping" or move.target == self.settings.shutdown:
            return
        now = self.value if move.position is None else move.position
        if now is None or not min(0, now) <= move.target <= max(0, now):
            move.failure = f"its ramp to {self._show(move.target)} was halted: {reason}"

    def has_reached(self, target: float) -> bool:
        """Whether this value has been written. The device may still be on its way there."""
        move = self._move
        return move is not None and move.target == target and move.arrived_at is not None

    def mean_since(self, since: float) -> float | None:
        """The mean of the readings since this `awake_s` time, or else the last reading."""
        recent = [value for at, value in self._readings.copy() if at >= since]
        return fmean(recent) if recent else self.value

    def was_unsettled_since(self, since: float) -> bool:
        return self.state != "steady" or self._unsettled_at >= since

    def close(self) -> None:
        """End the thread, leaving the device as it is."""
        self._closing.set()
        self._wake.set()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def _failure(self, move: _Move) -> str:
        if not move.has_settled and not move.failure:
            # Checked by the caller's thread too, because this one may hang in the driver.
            silent_s = awake_s() - max(move.stepped_at, self._answered_at)
            if silent_s > self.settings.interval_s + _SILENCE_S:
                move.failure = f"it stopped answering on its way to {self._show(move.target)}"
        if move.misses >= _MISSES:
            return f"it is set to {self._show(move.target)} but reads {self._show(self.value)}"
        return move.failure

    def _work(self) -> None:
        while not self._closing.is_set():
            self._wake.clear()
            move = self._move
            try:
                self._visit_device(move)
            except Exception as error:  # noqa: BLE001 - a lab's own driver may raise anything
                self._record_error(move, error)
            self.has_tried.set()
            is_doubtful = move is not None and 0 < move.misses < _MISSES
            is_moving = is_doubtful or self.state in ("ramping", "settling")
            self._wake.wait(_STEP_S if is_moving else self.settings.interval_s)
        self._close_device()

    def _visit_device(self, move: _Move | None) -> None:
        if not self._is_open:
            self._control.open()
            self._is_open, self.identity = True, self._control.identity
        if move is None and self.settings.is_settable:
            self._found_setpoint = self._control.setpoint()
        if move is not None and move.arrived_at is None and not self._failure(move):
            self._step(move)
        value = self._control.read()
        if move is not None:
            self._failure(move)  # record a call that hung, before `_answered_at` is reset
        now = awake_s()
        if value is not None:
            self._readings.append((now, value))
        if self._error:
            log.info("a control answers again", control=self.name)
        self._answered_at, self._error = now, ""
        if move is not None:
            if move.has_settled:
                move.misses = 0 if self._is_within_tolerance(move) else move.misses + 1
            if self.state != "steady" or move.misses:
                self._unsettled_at = now
            if move.arrived_at is not None and not move.has_settled and not move.failure:
                self._watch_settling(move, move.arrived_at, now)

    def _step(self, move: _Move) -> None:
        position, rate = move.target, self.settings.ramp_per_s
        if rate is not None:
            if move.position is None:  # ask the device: someone may have turned its knob
                move.position = self._control.setpoint()
            if move.position is None:
                raise DeviceError("its present value is unknown, so it cannot be ramped")
            reach = rate * min(awake_s() - move.stepped_at, _LONGEST_STEP_S)
            position = min(max(move.target, move.position - reach), move.position + reach)
        if self._failure(move) or move is not self._move:
            return
        move.stepped_at = awake_s()
        if position != move.position or position == move.target:
            self._control.write(position)
        move.position = position
        if position == move.target:
            move.arrived_at = awake_s()

    def _watch_settling(self, move: _Move, arrived_at: float, now: float) -> None:
        settings = self.settings
        if self._is_within_tolerance(move):
            move.in_tolerance_since = move.in_tolerance_since or now
            move.has_settled = now - move.in_tolerance_since >= settings.settle_s
        else:
            move.in_tolerance_since = None
        if (
            not move.has_settled
            and now - arrived_at > settings.settle_s + settings.settle_timeout_s
        ):
            move.failure = (
                f"it did not settle at {self._show(move.target)} within "
                f"{settings.settle_timeout_s:g} s, and read {self._show(self.value)}"
            )

    def _is_within_tolerance(self, move: _Move) -> bool:
        value = self.value
        return value is not None and abs(value - move.target) <= (self.settings.tolerance or 0.0)

    def _record_error(self, move: _Move | None, error: Exception) -> None:
        cause = str(error) if isinstance(error, AcqdError) else f"unexpected error: {error!r}"
        if not self._error:
            log.warning("a control does not answer", control=self.name, cause=cause)
        self._error = cause
        if move is not None and not move.has_settled and not move.failure:
            move.failure = f"it failed on its way to {self._show(move.target)}: {cause}"
        self._close_device()

    def _close_device(self) -> None:
        self._is_open = False
        with suppress(Exception):  # the device has gone, which its readings already show
            self._control.close()

    def _show(self, value: float | None) -> str:
        return "nothing" if value is None else f"{value:.6g} {self.settings.unit}"
