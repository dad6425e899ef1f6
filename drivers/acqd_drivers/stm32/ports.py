"""Finds and opens the board's serial port."""

import errno
import os

import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from acqd.hal import DeviceBusyError, DeviceError, DeviceNotFoundError

BAUD = 460_800
_READ_SLICE_S = 0.02

_ST_VENDOR = 0x0483
_ST_LINKS_WITH_A_PORT = {0x374B, 0x3752, 0x374E, 0x374F, 0x3753, 0x3754, 0x3757}


def st_links() -> list[ListPortInfo]:
    """Asks the operating system, and opens nothing."""
    return [
        port
        for port in list_ports.comports()
        if port.vid == _ST_VENDOR and port.pid in _ST_LINKS_WITH_A_PORT
    ]


def find_port(serial_number: str | None) -> str:
    """The port with this USB serial number or, without one, the only ST-LINK's."""
    if serial_number is None:
        found, wanted = st_links(), "an ST-LINK serial port"
    else:
        found = [
            port
            for port in list_ports.comports()
            if (port.serial_number or "").casefold() == serial_number.casefold()
        ]
        wanted = f"the USB serial number {serial_number}"
    if not found:
        others = f" (attached: {_listed(attached)})" if (attached := st_links()) else ""
        raise DeviceNotFoundError(
            f"no STM32 board with {wanted} is attached{others}; plug in the NUCLEO-F429ZI by its "
            "ST-LINK USB socket, or set gate.port or gate.serial_number"
        )
    if len(found) > 1:
        raise DeviceNotFoundError(
            f"the STM32 gate could be any of {_listed(found)}; "
            "choose one with gate.serial_number or gate.port"
        )
    return found[0].device


def usb_serial_number(name: str) -> str:
    """Empty for a port that has none."""
    numbers = {canonical_name(port.device): port.serial_number for port in list_ports.comports()}
    return numbers.get(canonical_name(name)) or ""


def canonical_name(name: str) -> str:
    """One name for a port, whether given as a /dev/serial link or in Windows's long form."""
    return name.upper().removeprefix("\\\\.\\") if os.name == "nt" else os.path.realpath(name)


def open_port(name: str, write_timeout_s: float) -> serial.Serial:
    try:
        return serial.Serial(
            name, BAUD, timeout=_READ_SLICE_S, write_timeout=write_timeout_s, exclusive=True
        )
    except (OSError, ValueError) as error:
        raise _explained(name, error) from error


def _explained(name: str, error: Exception) -> DeviceError:
    code = getattr(error, "errno", None)
    # On Windows pyserial gives no code, only the cause's name, and "access denied" means in use.
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError(" in str(error):
        return DeviceBusyError(
            f"the STM32 gate's port {name} is in use; stop the other acqd or serial terminal"
        )
    if code == errno.EACCES:
        return DeviceError(
            f"this user may not open the STM32 gate's port {name}; "
            "install 99-acqd-stm32.rules and join the group acqd-devices"
        )
    if code == errno.ENOENT or "FileNotFoundError(" in str(error):
        return DeviceNotFoundError(
            f"the STM32 gate's port {name} does not exist; check the USB cable and gate.port"
        )
    return DeviceNotFoundError(
        f"{name} does not work as the STM32 gate's serial port; check gate.port ({error})"
    )


def _listed(ports: list[ListPortInfo]) -> str:
    return ", ".join(f"{port.device} with serial number {port.serial_number}" for port in ports)
