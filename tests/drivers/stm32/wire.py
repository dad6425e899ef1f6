"""The protocol as docs/stm32.md gives it, written apart from the driver."""

import binascii
import struct

IDENTIFY, LOAD, ARM, STOP, STATUS = range(1, 6)
ESCAPES = {0xC0: b"\xdb\xdc", 0xDB: b"\xdb\xdd"}


def frame(message):
    body = message + struct.pack("<I", binascii.crc32(message))
    return b"\xc0" + b"".join(ESCAPES.get(byte, bytes([byte])) for byte in body) + b"\xc0"


def request(command, sequence, arguments=b"", version=1):
    return frame(struct.pack("<BBH", version, command, sequence) + arguments)


def messages(data):
    """Every frame in the data, which must all be sound."""
    bodies = [
        part.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
        for part in data.split(b"\xc0")
        if part
    ]
    assert b"".join(frame(body[:-4]) for body in bodies) == data
    return [body[:-4] for body in bodies]
