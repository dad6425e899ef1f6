"""Connects a simulated gate and detector: clock edges go one way, and output levels come back.

Bench time is in seconds from the start of the detector's stream.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.hal import Line

Floats: TypeAlias = NDArray[np.float64]
Levels: TypeAlias = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Played:
    """What a gate's lines did over a stretch of bench time.

    `levels[i]` holds from `times_s[i]` to `times_s[i + 1]`. The first is the level that the
    stretch inherited, and lasts no time if an edge comes right at its start.
    """

    times_s: Floats
    levels: Levels

    @classmethod
    def steady(cls, level: int, start_s: float, stop_s: float) -> Self:
        return cls(np.array([start_s, stop_s]), np.array([level], np.uint8))

    def rises_s(self, line: Line) -> Floats:
        high = (self.levels & line.value) != 0
        return self.times_s[1 + np.flatnonzero(high[1:] & ~high[:-1])]

    def only(self, lines: Line) -> Self:
        """These lines alone, with an entry for each time that they change."""
        levels = self.levels & np.uint8(lines)
        changes = np.flatnonzero(np.append(True, levels[1:] != levels[:-1]))
        return type(self)(np.append(self.times_s[changes], self.times_s[-1]), levels[changes])


class Outputs(Protocol):
    """A gate, as the bench sees it."""

    def play(self, edges_s: Floats, start_s: float, stop_s: float) -> Played:
        """The output levels from `start_s` to `stop_s`, given the detector's clock edges."""


class Clocked:
    """Makes `Outputs` from a function that returns the levels of the next `n` clock edges."""

    def __init__(self, step: Callable[[int], Levels]) -> None:
        self._step = step
        self._held = np.zeros(1, np.uint8)

    def play(self, edges_s: Floats, start_s: float, stop_s: float) -> Played:
        levels = np.concatenate([self._held, np.asarray(self._step(len(edges_s)), np.uint8)])
        self._held = levels[-1:]
        return Played(np.concatenate([[start_s], edges_s, [stop_s]]), levels)


class Bench:
    """Connects the newest gate and detector. It has no lock, so a hung device blocks no other."""

    def __init__(self) -> None:
        self.gate: Outputs | None = None
        self.clock: object = None
        self.conditions: dict[str, Callable[[], float]] = {}
        """The true `drift_v`, `pressure_torr` or `temperature_k`, where a control gives one."""

    def play(self, clock: object, edges_s: Floats, start_s: float, stop_s: float) -> Played:
        gate = self.gate
        if gate is None or clock is not self.clock:
            return Played.steady(0, start_s, stop_s)
        return gate.play(edges_s, start_s, stop_s)


_benches: dict[str, Bench] = {}


def bench(name: str = "default") -> Bench:
    """The bench of this name in this process."""
    return _benches.setdefault(name, Bench())
