"""Cuts a detector's ticks into the gate's periods, and detects when the two fall out of step."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.frame import Flag
from acqd.hal import Block, DetectorSpec, DeviceError, NoClockError, TdcBlock

_ARMING_ALLOWANCE_US = 3e6
PERIOD_TOLERANCE = 1e-3
"""The allowed relative error of the extraction period, which scales every drift time."""
_PULSES_TO_TIME = 64
_STEADY_WITHIN = 0.05


class ExtractionTimer:
    """Measures the TOF's period from its pulses, for as long as a stream lasts."""

    def __init__(self, expected_us: float) -> None:
        self._expected_us = expected_us
        self._times_ns = np.empty(0, np.int64)

    def check(self, times_ns: NDArray[np.int64]) -> None:
        """Raises `DeviceError` if the pulses come steadily, but not at the configured period."""
        self._times_ns = np.append(self._times_ns, times_ns)
        if len(self._times_ns) < _PULSES_TO_TIME:
            return
        gaps_us, self._times_ns = np.diff(self._times_ns) / 1e3, self._times_ns[-1:]
        usual_us = np.median(gaps_us)
        steady_us = gaps_us[np.abs(gaps_us - usual_us) < _STEADY_WITHIN * usual_us]
        if len(steady_us) < 0.9 * len(gaps_us):
            return  # lost or doubled pulses, which are flagged as a slip
        period_us, jitter_us = steady_us.mean(), 5 * steady_us.std() / np.sqrt(len(steady_us))
        if abs(period_us - self._expected_us) > PERIOD_TOLERANCE * self._expected_us + jitter_us:
            raise DeviceError(
                f"extraction pulses come every {period_us:.6g} µs, but detector.period_us says "
                f"{self._expected_us:g}, so every drift time would be wrong; make the two agree"
            )


@dataclass(frozen=True)
class Period:
    block: Block
    slip: str | None = None
    """How gate and detector were out of step, if they were."""


class TickStream:
    """One stream, from the start of the detector. `read` blocks until it has a tick or a flag."""

    def __init__(self, read: Callable[[], Block], spec: DetectorSpec) -> None:
        self.spec = spec
        self.position = 0
        """Ticks taken or skipped so far."""
        self._read = read
        self._blocks: deque[Any] = deque()
        self._buffered = 0
        self._last_pulse_ns: int | None = None
        self._timer = ExtractionTimer(spec.tick_us)

    def take(self, ticks: int) -> Block:
        self._fill(ticks)
        parts, wanted = [], ticks
        while wanted:
            block = self._blocks.popleft()
            if len(block) > wanted:
                self._blocks.appendleft(block.cut(wanted, len(block)))
                block = block.cut(0, wanted)
            parts.append(block)
            wanted -= len(block)
        self._buffered -= ticks
        self.position += ticks
        taken: Block = parts[0] if len(parts) == 1 else parts[0].join(parts)
        return taken

    def take_period(self, ticks: int) -> Period:
        """From the next marker to the one after, which must come exactly `ticks` later."""
        if not self.spec.records_marker:
            return self._checked(self.take(ticks), None)
        self._find_marker(ticks)
        self._fill(ticks + 1)
        later = np.flatnonzero(self._markers()[1 : ticks + 1]) + 1
        if len(later) == 0:
            return self._checked(self.take(ticks), f"no period marker came after {ticks} ticks")
        if (length := int(later[0])) < ticks:
            slip = f"the period marker came after {length} ticks, not {ticks}"
            return self._checked(self.take(length), slip)
        return self._checked(self.take(ticks), None)

    def _find_marker(self, period_ticks: int) -> None:
        give_up = self.position + 2 * period_ticks + _ARMING_ALLOWANCE_US / self.spec.tick_us
        self._fill(1)
        while not (markers := self._markers()).any():
            self.take(len(markers))
            if self.position > give_up:
                raise NoClockError(
                    "the detector is clocked, but the gate's period marker does not reach it: "
                    "check the marker wire, and that the same clock reaches the gate"
                )
            self._fill(1)
        if first := int(markers.argmax()):
            self.take(first)

    def _checked(self, block: Block, slip: str | None) -> Period:
        if isinstance(block, TdcBlock):
            slip = self._uneven_pulses(block) or slip
        if slip is None and Flag.LOST_SYNC in block.flags:
            slip = "the detector lost count of its ticks"
        return Period(block, slip)

    def _uneven_pulses(self, block: TdcBlock) -> str | None:
        # If both gate and TDC miss a pulse, the marker stays in step but drift times shift.
        before = [] if self._last_pulse_ns is None else [self._last_pulse_ns]
        self._last_pulse_ns = int(block.times_ns[-1])
        gaps_us = np.diff(np.concatenate([np.array(before, np.int64), block.times_ns])) / 1e3
        uneven_us = gaps_us[np.abs(gaps_us / self.spec.tick_us - 1) > 0.25]
        if len(uneven_us) == 0:
            return None
        return f"extraction pulses came {uneven_us[0]:.4g} µs apart, not {self.spec.tick_us:g}"

    def _markers(self) -> NDArray[np.bool_]:
        return np.concatenate([block.markers for block in self._blocks])

    def _fill(self, ticks: int) -> None:
        while self._buffered < ticks:
            block = self._read()
            if isinstance(block, TdcBlock):
                self._timer.check(block.times_ns)
            self._blocks.append(block)
            self._buffered += len(block)
