"""Detects that a device's clock has stopped, allowing for slow tick rates."""

import time

PATIENCE_S = 1.5
"""Shorter than the daemon's timeout, because the driver's error can name the cable to check."""


class ClockWatch:
    def __init__(self, tick_hz: float) -> None:
        self.patience_s = PATIENCE_S + 3 / tick_hz
        self._last_tick_s = time.monotonic()

    def has_stopped(self, ticked: bool) -> bool:
        """`ticked` is whether the device has counted a tick since the last call."""
        now_s = time.monotonic()
        if ticked:
            self._last_tick_s = now_s
        return now_s - self._last_tick_s > self.patience_s
