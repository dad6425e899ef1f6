"""Turns NI-DAQmx's errors into the hardware layer's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from acqd.errors import MissingExtraError
from acqd.hal import (
    BufferOverflowError,
    BufferUnderflowError,
    DeviceBusyError,
    DeviceError,
    DisconnectedError,
    NoClockError,
    UnsupportedError,
    VendorLibraryError,
)

_CAUSES: tuple[tuple[set[int], type[DeviceError], str], ...] = (
    (
        {-200279},
        BufferOverflowError,
        "lost samples, because they were not read in time; check the PC's load, and its sleep mode",
    ),
    (
        {-200361, -200010, -200019},
        BufferOverflowError,
        "lost samples on the board; lower the sample rate, or give it a USB port of its own",
    ),
    (
        {-200290, -200621, -200016, -200018},
        BufferUnderflowError,
        "ran out of samples to play; check its clock input for ringing, and the load on its bus",
    ),
    (
        {-200284, -200292, -200560, -200474},
        NoClockError,
        "timed out waiting for its clock; check the clock cable and its ground",
    ),
    (
        {-50103, -200022, -89137},
        DeviceBusyError,
        "is reserved by another task; close the program that uses it, or NI MAX's test panel",
    ),
    (
        {-88705, -88708, -88709, -88710, -200045, -201003, -50405, -200220},
        DisconnectedError,
        "has been unplugged or reset; check its cable and power, and USB power saving",
    ),
    (
        {-89120, -89125, -89136},
        UnsupportedError,
        "cannot route its clock that way; check clock_terminal against Device Routes in NI MAX",
    ),
    (
        {-200077, -200081, -200170, -200332},
        UnsupportedError,
        "refuses a setting; check the channels and the rate against its specifications",
    ),
)


def import_nidaqmx() -> Any:
    try:
        import nidaqmx.stream_readers
        import nidaqmx.stream_writers
        import nidaqmx.system
    except ImportError as error:
        raise VendorLibraryError(str(MissingExtraError("an NI board", "ni"))) from error
    return nidaqmx


@contextmanager
def translated(board: str) -> Iterator[None]:
    """Whatever `nidaqmx` raises inside becomes a `DeviceError` that names `board`."""
    errors = import_nidaqmx().errors
    try:
        yield
    except errors.DaqError as error:
        detail = " ".join(str(error).split())
        for codes, kind, advice in _CAUSES:
            if error.error_code in codes:
                raise kind(f"{board} {advice} (NI-DAQmx: {detail})") from error
        raise DeviceError(f"{board} failed (NI-DAQmx: {detail})") from error
    except errors.RpcError as error:
        raise DisconnectedError(
            f"{board} is out of reach; check that the NI gRPC Device Server runs there "
            f"({error.description})"
        ) from error
    except errors.Error as error:
        raise VendorLibraryError(
            "NI's driver, NI-DAQmx, is missing or too old on this computer; install it from "
            "ni.com/downloads, or with 'python -m nidaqmx installdriver'"
        ) from error
