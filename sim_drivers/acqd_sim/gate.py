"""The simulated gate."""

import math
import time
from pathlib import Path

import numpy as np
from pydantic import Field

from acqd.hal import (
    BufferUnderflowError,
    DeviceError,
    DeviceIdentity,
    DeviceSettings,
    DisconnectedError,
    Gate,
    GateCapabilities,
    Line,
    Program,
)
from acqd_sim.bench import Clocked, Floats, Levels, Played, bench
from acqd_sim.faults import GateFault

_MAX_DIVISOR = 2**24


class SimGateSettings(DeviceSettings):
    local_only = frozenset({"state_file"})

    bench: str = Field("default", max_length=100)
    """Connects the simulated devices that give the same name."""
    timebase_hz: float = Field(20e6, ge=1e3, le=1e9)
    """The internal clock is this divided by a whole number."""
    max_tick_hz: float = Field(1e6, ge=1, le=1e7)
    """The fastest that the gate can step."""
    max_ticks: int = Field(2**24, ge=2, le=2**24)
    """The longest program that it holds."""
    faults: tuple[GateFault, ...] = Field((), max_length=100)
    """What goes wrong, and when."""
    start_after_s: float = Field(1.0, ge=0, le=1e6)
    """The delay until the simulated external start."""
    resource: str | None = Field(None, max_length=100)
    """A name for the simulated hardware. Two daemons cannot share one."""
    state_file: str | None = None
    """A file that shows the gate's state, "playing" or "closed"."""


class _Player:
    """One program, from the moment of arming."""

    def __init__(self, program: Program, tick_hz: float) -> None:
        self._program, self._tick_hz = program, tick_hz
        self._outputs = Clocked(self._step)
        self._ticks = 0
        self._armed_s = self._reached_s = 0.0

    def play(self, edges_s: Floats, start_s: float, stop_s: float) -> Played:
        # Skip the time in which no detector ran, so that a program starts with the next stretch.
        self._armed_s += start_s - self._reached_s
        self._reached_s = stop_s
        if self._program.clock == "internal":
            ticks = np.arange(self._ticks, math.ceil((stop_s - self._armed_s) * self._tick_hz))
            edges_s = np.clip(self._armed_s + ticks / self._tick_hz, start_s, stop_s)
        return self._outputs.play(edges_s, start_s, stop_s)

    def _step(self, edges: int) -> Levels:
        self._ticks += edges
        return self._program.levels[
            np.arange(self._ticks - edges, self._ticks) % self._program.ticks
        ]


class SimGate(Gate[SimGateSettings]):
    settings_model = SimGateSettings

    def __init__(self, settings: SimGateSettings) -> None:
        super().__init__(settings)
        self._bench = bench(settings.bench)
        self._prepared: _Player | None = None
        self._player: _Player | None = None
        self._pending: list[GateFault] = []
        self._failure: DeviceError | None = None
        self._stuck_level = 0
        self._hang_s = 0.0
        self._start_at = math.inf

    @property
    def resource(self) -> str | None:
        return self.settings.resource

    @property
    def capabilities(self) -> GateCapabilities:
        settings = self.settings
        fastest_hz = min(settings.max_tick_hz, settings.timebase_hz)
        slowest_hz = settings.timebase_hz / _MAX_DIVISOR
        return GateCapabilities(~Line(0), settings.max_ticks, fastest_hz, slowest_hz)

    @property
    def has_start_input(self) -> bool:
        return True

    def play(self, edges_s: Floats, start_s: float, stop_s: float) -> Played:
        """The bench's side of the gate."""
        player = self._player
        if player is None:
            return Played.steady(self._stuck_level, start_s, stop_s)
        played = player.play(edges_s, start_s, stop_s)
        while self._pending and self._pending[0].at_s < stop_s:
            played = self._strike(self._pending.pop(0), played)
        return played

    def _strike(self, fault: GateFault, played: Played) -> Played:
        if fault.name == "hang":
            self._hang_s += fault.lasts_s
            return played
        self._player, self._pending = None, []
        at_s = max(fault.at_s, played.times_s[0])
        reached = max(1, int(np.searchsorted(played.times_s, at_s)))
        if fault.name == "unplug":
            self._failure = DisconnectedError("the simulated gate was unplugged")
            self._show("closed")
        else:
            self._failure = BufferUnderflowError("the simulated gate ran out of samples")
            self._stuck_level = int(played.levels[reached - 1])
        return Played(
            np.concatenate([played.times_s[:reached], [at_s], played.times_s[-1:]]),
            np.append(played.levels[:reached], np.uint8(self._stuck_level)),
        )

    def _open(self) -> DeviceIdentity:
        self._write_state("closed")
        self._failure = None
        self._bench.gate = self
        return DeviceIdentity(model="Simulated gate", simulated=True)

    def _close(self) -> None:
        if self._bench.gate is self:
            self._bench.gate = None

    def _load(self, program: Program) -> float:
        if self._failure:
            raise self._failure
        tick_hz, timebase_hz = program.tick_hz, self.settings.timebase_hz
        if program.clock == "internal":
            tick_hz = timebase_hz / round(timebase_hz / tick_hz)
        self._prepared = _Player(program, tick_hz)
        return tick_hz

    def _arm(self) -> None:
        self._show("playing")
        self._pending = sorted(self.settings.faults, key=lambda fault: fault.at_s)
        self._player = self._prepared

    def _watch_start_input(self) -> None:
        self._start_at = time.monotonic() + self.settings.start_after_s

    def _has_start_come(self) -> bool:
        return time.monotonic() >= self._start_at

    def _poll(self) -> None:
        if self._hang_s:
            hang_s, self._hang_s = self._hang_s, 0.0
            time.sleep(hang_s)
        if self._failure:
            raise self._failure

    def _stop(self) -> None:
        self._player, self._stuck_level, self._hang_s = None, 0, 0.0
        if not isinstance(self._failure, DisconnectedError):
            self._failure = None
        self._show("closed")

    def _show(self, state: str) -> None:
        # A gate that wakes from a hang must not overwrite the state of its replacement.
        if self._bench.gate is self:
            self._write_state(state)

    def _write_state(self, state: str) -> None:
        if self.settings.state_file is None:
            return
        draft = Path(f"{self.settings.state_file}.new")
        try:
            draft.write_text(state)
            draft.replace(self.settings.state_file)
        except (OSError, ValueError) as error:
            raise DeviceError(f"gate.state_file cannot be written: {error}") from None
