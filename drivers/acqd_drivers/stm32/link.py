"""Requests and replies over a line that may lose, damage, split or delay them."""

import enum
import struct
import time
import zlib

import serial

from acqd.hal import DisconnectedError, UnsupportedError

PROTOCOL_VERSION = 1
_RESEND_S = 0.2

_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_CRC_BYTES = 4
_MAX_REPLY_BYTES = 1024
_HEADER = struct.Struct("<BBH")
_REPLY_BIT = 0x80


class Command(enum.IntEnum):
    IDENTIFY = 1
    LOAD = 2
    ARM = 3
    STOP = 4
    STATUS = 5
    START_INPUT = 6


class NoReplyError(DisconnectedError):
    """The port is there, but nothing answers on it."""


class Link:
    def __init__(self, port: serial.Serial, timeout_s: float) -> None:
        self._port, self._timeout_s = port, timeout_s
        self._sequence = 0
        self._unfinished = b""
        self.is_lost = False
        """The last request failed. The next is tried only once, so that shutting down is quick."""

    def close(self) -> None:
        self._port.close()

    def request(self, command: Command, arguments: bytes = b"") -> tuple[int, bytes]:
        """Have the board carry out a command, once. Returns its result code and its values."""
        self._sequence = (self._sequence + 1) % 2**16
        frame = _framed(_HEADER.pack(PROTOCOL_VERSION, command, self._sequence) + arguments)
        timeout_s = min(_RESEND_S, self._timeout_s) if self.is_lost else self._timeout_s
        self.is_lost = True
        try:
            reply = self._exchange(frame, command, time.monotonic() + timeout_s)
        except OSError as error:
            raise DisconnectedError(
                f"the STM32 gate on {self._port.port} was unplugged; check its USB cable ({error})"
            ) from error
        if reply is None:
            raise NoReplyError(
                f"the STM32 gate on {self._port.port} has stopped answering; "
                "check its USB cable and power, and press its reset button"
            )
        self.is_lost = False
        if reply[0] != PROTOCOL_VERSION:
            raise UnsupportedError(
                f"the STM32 gate on {self._port.port} speaks protocol {reply[0]}, and this acqd "
                f"speaks {PROTOCOL_VERSION}; flash the firmware that came with it (docs/stm32.md)"
            )
        return reply[_HEADER.size], reply[_HEADER.size + 1 :]

    def _exchange(self, frame: bytes, command: Command, deadline_s: float) -> bytes | None:
        resend_s = 0.0
        while True:
            # Take the time before the read, so that a pause of this process is not a timeout.
            now_s = time.monotonic()
            if resend_s <= now_s < deadline_s:
                self._port.write(frame)
                resend_s = now_s + _RESEND_S
            for message in self._read_messages():
                if _HEADER.unpack_from(message)[1:] == (command | _REPLY_BIT, self._sequence):
                    return message
            if now_s >= deadline_s:
                return None

    def _read_messages(self) -> list[bytes]:
        received = self._port.read(1)
        received += self._port.read(self._port.in_waiting)
        *frames, unfinished = (self._unfinished + received).split(_END)
        self._unfinished = unfinished[-_MAX_REPLY_BYTES:]
        return [message for frame in frames if len(message := _unframed(frame)) > _HEADER.size]


def _crc(message: bytes) -> bytes:
    return zlib.crc32(message).to_bytes(_CRC_BYTES, "little")


def _framed(message: bytes) -> bytes:
    body = (message + _crc(message)).replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END)
    return _END + body + _END


def _unframed(frame: bytes) -> bytes:
    """Empty if the frame is damaged."""
    body = frame.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    message = body[:-_CRC_BYTES]
    return message if body[-_CRC_BYTES:] == _crc(message) else b""
