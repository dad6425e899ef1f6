"""A clock for timeouts, which stands still while this process is paused.

After Ctrl-Z, a debugger or heavy swapping, a timeout on `time.monotonic` would expire at once and
blame a device or a worker that has done nothing wrong.
"""

import threading
import time
from functools import cache

_TICK_S = 0.1
_PAUSE_S = 0.8
"""A longer gap between ticks is a pause, and not just a busy machine."""


class _Clock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last_s = time.monotonic()
        self._paused_s = 0.0
        threading.Thread(target=self._keep_ticking, name="clock", daemon=True).start()

    def tick(self) -> tuple[float, float]:
        """The monotonic time, and how much of it was spent paused."""
        with self._lock:
            now_s = time.monotonic()
            if (gap_s := now_s - self._last_s) > _PAUSE_S:
                self._paused_s += gap_s - _TICK_S
            self._last_s = now_s
            return now_s, self._paused_s

    def _keep_ticking(self) -> None:
        while True:
            time.sleep(_TICK_S)
            self.tick()


_clock = cache(_Clock)


def awake_s() -> float:
    """Seconds from an arbitrary start, without the pauses."""
    now_s, paused = _clock().tick()
    return now_s - paused


def paused_s() -> float:
    """How long the process has been paused, in all, since this module was first used."""
    return _clock().tick()[1]
