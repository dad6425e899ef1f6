"""What the gate lets into the tube: slices of a steady beam, or the contents of a trap.

Amounts are in seconds of the source's current, so one number serves every species.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np
from pydantic import Field

from acqd.hal import Line
from acqd.settings import Settings
from acqd_sim.bench import Floats, Played


class TrapSettings(Settings):
    enabled: bool = True
    """Without the trap, the gate chops a steady beam."""
    saturation_ms: float = Field(2.0, ge=1e-3, le=1e4)
    """The time to fill, whatever the sample."""
    gated_entrance: bool = False
    """For fixed fill: ions enter only while the gate's PHASE_A line is high."""
    release_us: float = Field(100.0, ge=1, le=1e5)
    """The time to empty. A shorter opening leaves ions behind."""


class Inlet(Protocol):
    crossings_s: Floats
    """For each species, the time that it takes to cross the depletion region."""

    def admit(self, played: Played, cells_s: Floats) -> Floats:
        """Species × cells: what enters between each two neighbouring times."""


class Beam:
    """A closing gate destroys the ions that have not yet crossed its depletion region."""

    def __init__(self, crossings_s: Floats) -> None:
        self.crossings_s = crossings_s
        self._opened_s = 0.0

    def admit(self, played: Played, cells_s: Floats) -> Floats:
        gate = played.only(Line.GATE)
        is_open = gate.levels != 0
        opens_s, closes_s = gate.times_s[:-1][is_open], gate.times_s[1:][is_open]
        admitted = np.zeros((len(self.crossings_s), len(cells_s) - 1))
        if not len(opens_s):
            return admitted
        if is_open[0]:
            opens_s[0] = self._opened_s
        self._opened_s = opens_s[-1]
        for row, crossing_s in zip(admitted, self.crossings_s, strict=True):
            through_s = np.minimum(opens_s + crossing_s, closes_s)
            times_s = np.column_stack([through_s, closes_s]).ravel()
            totals = np.repeat(np.append(0.0, np.cumsum(closes_s - through_s)), 2)[1:-1]
            row[:] = np.diff(np.interp(cells_s, times_s, totals))
        return admitted


class Trap:
    """An ion trap. It fills while the gate is closed, and loses the beam while open or full."""

    def __init__(self, settings: TrapSettings, species: int) -> None:
        self.crossings_s = np.zeros(species)
        self._capacity_s = settings.saturation_ms / 1e3
        self._release_s = settings.release_us / 1e6
        self._entrance = Line.PHASE_A if settings.gated_entrance else Line(0)
        # The source was on before the run, with every line low.
        self._stored_s = 0.0 if settings.gated_entrance else self._capacity_s
        self._outflow = self._stored_s / self._release_s

    def admit(self, played: Played, cells_s: Floats) -> Floats:
        lines = played.only(Line.GATE | self._entrance)
        bounds_s = lines.times_s.tolist()
        times_s, totals = [bounds_s[0]], [0.0]
        for level, (start_s, stop_s) in zip(lines.levels.tolist(), pairwise(bounds_s), strict=True):
            if level & Line.GATE.value:
                if self._stored_s > 0:
                    released_s = min(self._stored_s, self._outflow * (stop_s - start_s))
                    self._stored_s -= released_s
                    times_s += [start_s, min(stop_s, start_s + released_s / self._outflow)]
                    totals += [totals[-1], totals[-1] + released_s]
            elif level == self._entrance:
                self._stored_s = min(self._stored_s + (stop_s - start_s), self._capacity_s)
                self._outflow = self._stored_s / self._release_s
        admitted = np.diff(np.interp(cells_s, times_s, totals))
        return np.broadcast_to(admitted, (len(self.crossings_s), len(admitted)))
