"""The ion gate: it plays a program, one tick per clock edge."""

from abc import abstractmethod
from dataclasses import dataclass

from acqd.hal.device import Device, S
from acqd.hal.errors import DeviceStateError, UnsupportedError
from acqd.hal.program import Line, Program


@dataclass(frozen=True)
class GateCapabilities:
    lines: Line
    max_ticks: int
    max_tick_hz: float
    min_internal_hz: float | None
    """None if the gate has no clock of its own."""

    def check(self, program: Program) -> None:
        """Raise `UnsupportedError` unless the program can be played."""
        if missing := program.lines & ~self.lines:
            raise UnsupportedError(
                f"the program drives {missing.name}, but the gate has only {self.lines.name}"
            )
        if not 2 <= program.ticks <= self.max_ticks:
            raise UnsupportedError(
                f"the program has {program.ticks} ticks; the gate plays 2 to {self.max_ticks}, "
                f"so the nearest that works is {min(max(program.ticks, 2), self.max_ticks)}"
            )
        if program.tick_hz > self.max_tick_hz:
            raise UnsupportedError(
                f"the gate cannot step at {program.tick_hz:g} Hz; "
                f"the nearest that works is {self.max_tick_hz:g} Hz"
            )
        if program.clock == "internal":
            if self.min_internal_hz is None:
                raise UnsupportedError("the program needs an internal clock, and the gate has none")
            if program.tick_hz < self.min_internal_hz:
                raise UnsupportedError(
                    f"the gate cannot step at {program.tick_hz:g} Hz; "
                    f"the nearest that works is {self.min_internal_hz:g} Hz"
                )


class Gate(Device[S]):
    """`_open` and `_stop` both leave every line at its closed level, whatever came before."""

    _loaded = False
    _armed = False

    @property
    @abstractmethod
    def capabilities(self) -> GateCapabilities:
        """Valid while the gate is open."""

    @property
    def has_start_input(self) -> bool:
        """Whether a run can wait for an external start. Known from the settings alone."""
        return False

    def load(self, program: Program) -> float:
        """Prepare a program, with the gate still closed. Returns its real tick rate."""
        self._require_open()
        if self._armed:
            raise DeviceStateError("stop the gate before loading a program")
        self.capabilities.check(program)
        self._loaded = False
        tick_hz = self._load(program)
        self._loaded = True
        return tick_hz

    def arm(self) -> None:
        """Play the loaded program from its first tick, starting at the next clock edge."""
        self._require_open()
        if self._armed or not self._loaded:
            raise DeviceStateError("load a program before arming the gate, and arm it once")
        self._armed = True
        self._arm()

    def watch_start_input(self) -> None:
        """Begin to look for an external start. Call it after `load` and before `arm`."""
        self._require_open()
        if not self.has_start_input:
            raise UnsupportedError("the gate has no input for an external start")
        self._watch_start_input()

    def has_start_come(self) -> bool:
        """Whether the input has become active since `watch_start_input`. `stop` ends the watch."""
        self._require_open()
        return self._has_start_come()

    def poll(self) -> None:
        """Raise if the gate has stopped playing. Called several times a second while armed."""
        if self._armed:
            self._poll()

    def stop(self) -> None:
        """Close the gate and forget the program. Harmless in any state."""
        self._armed = self._loaded = False
        if self._identity is not None:
            self._stop()

    def _watch_start_input(self) -> None:
        """Only a gate that `has_start_input` overrides this, and `_has_start_come`."""
        raise NotImplementedError

    def _has_start_come(self) -> bool:
        raise NotImplementedError

    @abstractmethod
    def _load(self, program: Program) -> float: ...

    @abstractmethod
    def _arm(self) -> None: ...

    @abstractmethod
    def _poll(self) -> None: ...

    @abstractmethod
    def _stop(self) -> None: ...
