"""A gate's output lines, and the periodic program that drives them."""

import enum
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


class Line(enum.IntFlag):
    """A gate's outputs. With all of them low, the gate is closed."""

    GATE = 1
    MARKER = 2
    PHASE_A = 4
    PHASE_B = 8
    PHASE_C = 16
    PHASE_D = 32


PHASES = (Line.PHASE_A, Line.PHASE_B, Line.PHASE_C, Line.PHASE_D)


@dataclass(frozen=True, eq=False)
class Program:
    """One period of output, repeated until the gate is stopped.

    Clock edge k after arming puts out `levels[k % len(levels)]`, which holds until the next edge.
    """

    levels: NDArray[np.uint8]
    """The `Line` bits of each tick."""
    tick_hz: float
    """The rate to make on the internal clock, or the rate to expect from the detector."""
    clock: Literal["detector", "internal"] = "detector"

    @property
    def ticks(self) -> int:
        return len(self.levels)

    @property
    def lines(self) -> Line:
        """The outputs that are ever high."""
        return Line(int(np.bitwise_or.reduce(self.levels)))

    @classmethod
    def gating(cls, is_open: NDArray[np.bool_], tick_hz: float) -> "Program":
        """A pattern on the detector's clock, with the period marker on its first tick."""
        levels = is_open.astype(np.uint8) * np.uint8(Line.GATE)
        levels[0] |= np.uint8(Line.MARKER)
        return cls(levels, tick_hz)
