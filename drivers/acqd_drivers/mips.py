"""One DC bias or high-voltage channel of a MIPS controller (GAA Custom Electronics), over USB."""

import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Literal

import serial
from pydantic import Field, field_validator

from acqd.hal import (
    Control,
    ControlSettings,
    DeviceError,
    DeviceIdentity,
    DeviceNotFoundError,
    DisconnectedError,
)
from acqd_drivers.shared_link import CommandRefusedError, SharedLink
from acqd_drivers.stm32.ports import canonical_name

_ACK, _NAK = "\x06", "\x15"
_XON_XOFF = b"\x11\x13"
_READ_SLICE_S = 0.02
_MAX_REPLY_BYTES = 4096
_LINE = re.compile(rb"[\r\n]*([^\r\n]+)[\r\n]")
_COMMANDS = {"dc-bias": ("SDCB", "GDCB", "GDCBV"), "high-voltage": ("SHV", "GHV", "GHVV")}
"""To set a channel, to get its setpoint, and to get its measured value."""


class MipsSettings(ControlSettings):
    unit: Literal["V"] = "V"
    port: str = Field(min_length=1, max_length=1000)
    """Such as /dev/ttyACM0 or COM5. Several controls may share it."""
    output: Literal["dc-bias", "high-voltage"] = "dc-bias"
    """The kind of module."""
    channel: int = Field(ge=1, le=999)
    """From 1, as on the front panel."""
    baud_rate: int = Field(115_200, ge=300)
    """It has no effect over USB. 1,200 is refused, because it erases the controller's firmware."""
    timeout_s: float = Field(1.0, ge=0.05, le=60)
    """How long to wait for a reply."""

    @field_validator("baud_rate")
    @classmethod
    def _check_baud_rate(cls, baud_rate: int) -> int:
        if baud_rate == 1200:
            raise ValueError("opening an Arduino Due at 1200 baud erases its firmware")
        return baud_rate


class _Controller:
    def __init__(self, settings: MipsSettings) -> None:
        self._name, self._timeout_s = f"the MIPS on {settings.port}", settings.timeout_s
        self._received = b""
        try:
            self._port = serial.Serial(
                settings.port,
                settings.baud_rate,
                timeout=_READ_SLICE_S,
                write_timeout=settings.timeout_s,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            raise DeviceNotFoundError(
                f"cannot open {self._name}; check its cable, and that no other program has the "
                f"port open ({error})"
            ) from error
        with ExitStack() as undo:
            undo.callback(self.close)
            self.identity = self._identify()
            undo.pop_all()

    def close(self) -> None:
        self._port.close()

    def command(self, text: str) -> str:
        """The value in the reply, which is empty unless the command is a query."""
        deadline = self._send(text)
        reply = self._read_line(deadline)
        if reply.startswith(_NAK):
            code = "unknown" if text == "GERR" else self.command("GERR")
            raise CommandRefusedError(f"{self._name} refused {text}, with error code {code}")
        if not reply.startswith(_ACK):
            raise DeviceError(f"{self._name} answered {reply!r:.80} to {text}")
        return reply[1:].strip()

    def _identify(self) -> DeviceIdentity:
        # Another program may have left it muted or echoing, or have left replies unread.
        deadline = self._send("MUTE,OFF\nECHO,FALSE\nGVER")
        while not (version := self._read_line(deadline).removeprefix(_ACK)).startswith("Version"):
            pass
        try:
            name = self.command("GNAME")
        except CommandRefusedError:  # older firmware
            name = ""
        return DeviceIdentity(model="MIPS controller", serial=name, version=version)

    def _send(self, text: str) -> float:
        """Returns the time by which the reply is due."""
        with self._unplugging():
            self._port.read(self._port.in_waiting)  # discard unsolicited output
            self._received = b""
            self._port.write(f"{text}\n".encode("ascii"))
        return time.monotonic() + self._timeout_s

    def _read_line(self, deadline: float) -> str:
        while not (line := _LINE.match(self._received)):
            is_late = time.monotonic() > deadline  # before the read, in case we were paused
            with self._unplugging():
                arrived = self._port.read(max(self._port.in_waiting, 1))
            self._received += arrived.translate(None, _XON_XOFF)
            if len(self._received) > _MAX_REPLY_BYTES or (
                is_late and not _LINE.match(self._received)
            ):
                raise DisconnectedError(f"{self._name} does not answer; check its power and port")
        self._received = self._received[line.end() :]
        return line[1].decode("ascii", errors="replace")

    @contextmanager
    def _unplugging(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DisconnectedError(f"{self._name} was unplugged ({error})") from error


_links: defaultdict[str, SharedLink[_Controller]] = defaultdict(SharedLink)


class MipsControl(Control[MipsSettings]):
    settings_model = MipsSettings

    def __init__(self, settings: MipsSettings) -> None:
        super().__init__(settings)
        self._link = _links[self.resource]
        self._set, self._get, self._measure = _COMMANDS[settings.output]

    @property
    def resource(self) -> str:
        return f"serial:{canonical_name(self.settings.port)}"

    def _open(self) -> DeviceIdentity:
        with self._link.use(self, self._connect) as controller:
            return controller.identity

    def _close(self) -> None:
        self._link.leave(self)

    def _read(self) -> float:
        return self._query(self._measure)

    def _setpoint(self) -> float:
        return self._query(self._get)

    def _write(self, value: float) -> None:
        text = f"{self._set},{self.settings.channel},{value:.2f}"
        with self._link.use(self, self._connect) as controller:
            if reply := controller.command(text):
                raise DeviceError(f"the MIPS answered {reply!r:.80} to {text}")

    def _query(self, command: str) -> float:
        text = f"{command},{self.settings.channel}"
        with self._link.use(self, self._connect) as controller:
            reply = controller.command(text)
            try:
                return float(reply)
            except ValueError:
                raise DeviceError(f"the MIPS answered {reply!r:.80} to {text}") from None

    def _connect(self) -> _Controller:
        return _Controller(self.settings)
