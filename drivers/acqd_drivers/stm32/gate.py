"""A NUCLEO-F429ZI that runs the firmware in drivers/firmware."""

import struct
import zlib
from contextlib import ExitStack
from typing import Literal, Self

import structlog
from pydantic import Field, field_validator, model_validator

from acqd.hal import (
    BufferUnderflowError,
    DeviceError,
    DeviceIdentity,
    DeviceNotFoundError,
    DeviceSettings,
    DisconnectedError,
    Gate,
    GateCapabilities,
    Line,
    NoClockError,
    Program,
    UnsupportedError,
)
from acqd_drivers.clock_watch import ClockWatch
from acqd_drivers.stm32 import packing, ports
from acqd_drivers.stm32.link import Command, Link, NoReplyError

log = structlog.get_logger()

_CHUNK_BYTES = 512
_MAX_DIVIDER = 2**32 - 1
_CLOCKS = {"rising": 0, "falling": 1, "internal": 2}
_IDENTITY = struct.Struct("<BB?III")
_READ_BACK = struct.Struct("<II")
_STATUS = struct.Struct("<BQ")
_START_EDGES = struct.Struct("<HH")
_START_INPUT_SINCE = (1, 1)
_REPLIES = {
    Command.IDENTIFY: _IDENTITY,
    Command.LOAD: _READ_BACK,
    Command.STATUS: _STATUS,
    Command.START_INPUT: _START_EDGES,
}
_DONE, _WRONG_PROGRAM = 0, 5
_PLAYING = 0

# By the state that the board reports.
_HALTS: dict[int, tuple[type[DeviceError], str]] = {
    1: (DeviceError, "was stopped by another program; close whatever else has its port open"),
    2: (
        DeviceError,
        "closed itself because this computer fell silent; "
        "keep it from sleeping or stalling, or raise gate.silence_s",
    ),
    3: (BufferUnderflowError, "ran out of samples; check that its clock is not too fast"),
    4: (
        BufferUnderflowError,
        "missed a clock edge; check the clock on PE7 for ringing, and that it is not too fast",
    ),
    5: (BufferUnderflowError, "had a DMA error; cycle its power"),
    6: (DisconnectedError, "was reset; check its power, and keep gate pulses from its cables"),
    7: (DisconnectedError, "was reset by its watchdog; keep gate pulses from its cables"),
    8: (
        DisconnectedError,
        "was reset by a fault or a debugger; check its power, and keep gate pulses from its cables",
    ),
}


class Stm32GateSettings(DeviceSettings):
    local_only = frozenset({"port", "serial_number"})

    port: str | None = Field(None, min_length=1, max_length=1000)
    """Such as /dev/ttyACM0 or COM5. Not needed if only one ST-LINK is attached."""
    serial_number: str | None = Field(None, min_length=1, max_length=200)
    """The USB serial number, as `acqd devices` shows it. Unlike a port's name, it never changes."""
    clock_edge: Literal["rising", "falling"] = "rising"
    """The edge that steps the gate: `rising` or `falling`."""
    start_edge: Literal["rising", "falling"] = "falling"
    """The external start's edge on PE14: `rising`, or `falling` for a closing contact."""
    silence_s: float = Field(2.0, ge=0.5, le=60)
    """The board closes the gate if acqd is silent this long."""
    reply_timeout_s: float = Field(2.0, ge=0.05, le=60)
    """A request is repeated for this long before the board counts as lost."""

    @field_validator("port")
    @classmethod
    def _check_port(cls, port: str | None) -> str | None:
        if port is not None and ("://" in port or not port.isprintable()):
            raise ValueError("must be the name of a device, such as /dev/ttyACM0 or COM5")
        return port

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if self.port is not None and self.serial_number is not None:
            raise ValueError("set port or serial_number, not both")
        return self


class Stm32Gate(Gate[Stm32GateSettings]):
    settings_model = Stm32GateSettings

    _port_name: str
    _link: Link
    _capabilities: GateCapabilities
    _timer_hz: int
    _program_bytes: int
    _arming: bytes
    _tick_hz: float
    _watch: ClockWatch
    _version: tuple[int, int]
    _ticks_polled = _earlier_starts = 0
    _may_be_playing = False

    @classmethod
    def discover(cls) -> list[DeviceIdentity]:
        """Every ST-LINK. None is opened, for it may belong to somebody's other board."""
        return [
            DeviceIdentity(model=f"ST-LINK on {port.device}", serial=port.serial_number or "")
            for port in ports.st_links()
        ]

    @property
    def resource(self) -> str | None:
        try:
            return f"serial:{ports.canonical_name(self._find_port())}"
        except DeviceNotFoundError:
            return None  # There is nothing to share, and `open` says why.

    @property
    def capabilities(self) -> GateCapabilities:
        self._require_open()
        return self._capabilities

    @property
    def has_start_input(self) -> bool:
        return True

    def ticks_played(self) -> int:
        """The clock edges that the board served since it was last armed."""
        self._require_open()
        return self._status()[1]

    def _find_port(self) -> str:
        return self.settings.port or ports.find_port(self.settings.serial_number)

    def _open(self) -> DeviceIdentity:
        self._port_name, timeout_s = self._find_port(), self.settings.reply_timeout_s
        self._link = Link(ports.open_port(self._port_name, timeout_s), timeout_s)
        with ExitStack() as undo:
            undo.callback(self._close)
            identity = self._identify()
            self._request(Command.STOP)
            undo.pop_all()
        return identity

    def _close(self) -> None:
        self._link.close()

    def _identify(self) -> DeviceIdentity:
        try:
            values = self._request(Command.IDENTIFY)
        except NoReplyError:
            raise DeviceNotFoundError(
                f"no STM32 gate answers on {self._port_name}; check that this is the right port, "
                "and flash the board with acqd's firmware (docs/stm32.md)"
            ) from None
        major, minor, has_crystal, self._timer_hz, min_divider, self._program_bytes = (
            _IDENTITY.unpack_from(values)
        )
        self._version = (major, minor)
        if not has_crystal:
            log.warning(
                "the STM32 gate's crystal clock did not start, so it can follow a detector's "
                "clock but will not make its own; check the board's 8 MHz solder bridges",
                port=self._port_name,
            )
        self._capabilities = GateCapabilities(
            lines=~Line(0),
            max_ticks=packing.most_ticks(self._program_bytes),
            max_tick_hz=self._timer_hz / min_divider,
            # The RC oscillator is a percent off, and every cross section would be too.
            min_internal_hz=self._timer_hz / _MAX_DIVIDER if has_crystal else None,
        )
        return DeviceIdentity(
            model=f"STM32 gate ({values[_IDENTITY.size :].decode(errors='replace')})",
            serial=ports.usb_serial_number(self._port_name),
            version=f"{major}.{minor}",
        )

    def _load(self, program: Program) -> float:
        codes = packing.pack(program.levels)
        if len(codes) > self._program_bytes:
            raise UnsupportedError(
                f"the program packs into {len(codes)} bytes, and the STM32 gate holds "
                f"{self._program_bytes}; up to {self._program_bytes} ticks always fit"
            )
        for offset in range(0, len(codes), _CHUNK_BYTES):
            chunk = codes[offset : offset + _CHUNK_BYTES]
            read_back = self._request(Command.LOAD, struct.pack("<I", offset) + chunk)
        crc = zlib.crc32(codes)
        if _READ_BACK.unpack_from(read_back) != (program.ticks, crc):
            raise self._error(
                DeviceError, "holds a different program from the one sent; cycle its power"
            )
        clock, divider, self._tick_hz = _CLOCKS[self.settings.clock_edge], 0, program.tick_hz
        if program.clock == "internal":
            clock, divider = _CLOCKS["internal"], round(self._timer_hz / program.tick_hz)
            self._tick_hz = self._timer_hz / divider
        silence_ms = round(self.settings.silence_s * 1e3)
        self._arming = struct.pack("<IIHB", crc, divider, silence_ms, clock)
        return self._tick_hz

    def _watch_start_input(self) -> None:
        if self._version < _START_INPUT_SINCE:
            raise self._error(
                UnsupportedError, "has firmware with no start input; flash it anew (docs/stm32.md)"
            )
        self._earlier_starts = self._count_starts()

    def _has_start_come(self) -> bool:
        return self._count_starts() != self._earlier_starts

    def _count_starts(self) -> int:
        falls, rises = _START_EDGES.unpack_from(self._request(Command.START_INPUT))
        return int(falls if self.settings.start_edge == "falling" else rises)

    def _arm(self) -> None:
        self._may_be_playing = True
        self._watch, self._ticks_polled = ClockWatch(self._tick_hz), 0
        self._request(Command.ARM, self._arming)

    def _poll(self) -> None:
        state, ticks = self._status()
        if state != _PLAYING:
            raise self._error(*_HALTS.get(state, (DeviceError, f"stopped, in state {state}")))
        has_ticked, self._ticks_polled = ticks != self._ticks_polled, ticks
        if self._watch.has_stopped(has_ticked):
            raise self._error(
                NoClockError,
                f"has had no clock edge for {self._watch.patience_s:.0f} s; "
                "check the wire from the detector's clock to PE7, and their common ground",
            )

    def _stop(self) -> None:
        # Raise a lost link only once, and only if the gate was armed. The board closes it anyway.
        must_confirm = self._may_be_playing and not self._link.is_lost
        self._may_be_playing = False
        try:
            self._request(Command.STOP)
        except DisconnectedError as error:
            if must_confirm:
                raise
            log.warning("the STM32 gate did not confirm that it is closed", reason=str(error))

    def _status(self) -> tuple[int, int]:
        state, ticks = _STATUS.unpack_from(self._request(Command.STATUS))
        return state, ticks

    def _request(self, command: Command, arguments: bytes = b"") -> bytes:
        result, values = self._link.request(command, arguments)
        if result == _WRONG_PROGRAM:
            raise self._error(
                DisconnectedError, "lost its program, so it was probably reset; check its power"
            )
        if result != _DONE:
            raise self._error(DeviceError, f"refused {command.name} with result {result}")
        if command in _REPLIES and len(values) < _REPLIES[command].size:
            raise self._error(
                DeviceError,
                f"sent too short a reply to {command.name}; "
                "flash it with acqd's firmware (docs/stm32.md)",
            )
        return values

    def _error(self, kind: type[DeviceError], what: str) -> DeviceError:
        return kind(f"the STM32 gate on {self._port_name} {what}")
