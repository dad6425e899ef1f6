"""Measures an anode's real dead time, which a wide pulse makes longer than the counter's own."""

import numpy as np
from numpy.typing import NDArray

_CLOSE_PS = 100_000
_GAPS_WANTED = 2000
"""Among this many gaps under 100 ns, the shortest is within about 0.1 ns of the dead time."""
_ALLOWANCE = 1.25


class CloseGaps:
    """Watches the gaps between one anode's pulses, until enough of them were short."""

    def __init__(self, dead_time_ps: int) -> None:
        self._dead_time_ps = dead_time_ps
        self._count, self._shortest_ps = 0, dead_time_ps + _CLOSE_PS

    @property
    def is_measuring(self) -> bool:
        return self._count < _GAPS_WANTED

    def longer_dead_time_ps(self, times_ps: NDArray[np.int64]) -> int | None:
        """Add pulse times. With enough gaps, returns the shortest if it exceeds the dead time."""
        gaps_ps = np.diff(times_ps)
        self._count += int(np.count_nonzero(gaps_ps < self._dead_time_ps + _CLOSE_PS))
        self._shortest_ps = int(gaps_ps.min(initial=self._shortest_ps))
        if self.is_measuring or self._shortest_ps <= _ALLOWANCE * self._dead_time_ps:
            return None
        return self._shortest_ps
