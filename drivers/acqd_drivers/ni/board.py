"""One NI board, in this computer or behind an NI gRPC Device Server."""

import re
import socket
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from acqd.hal import (
    DeviceIdentity,
    DeviceNotFoundError,
    DeviceSettings,
    UnsupportedError,
    VendorLibraryError,
)
from acqd_drivers.ni.errors import import_nidaqmx, translated

Subsystem = Literal["ai", "ao"]
Terminal = Annotated[str, Field(pattern=r"^\w+(/\w+)?$")]


class NiSettings(DeviceSettings):
    local_only: ClassVar[frozenset[str]] = frozenset({"device", "server"})

    device: str = Field("Dev1", pattern=r"^[\w-]+$")
    """The board's name in NI MAX, as `acqd devices` shows it."""
    server: str | None = Field(None, pattern=r"^([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}$")
    """HOST:PORT of an NI gRPC Device Server. Not encrypted."""

    def resource(self, subsystem: Subsystem) -> str:
        """The lock's name. Inputs and outputs lock separately, so one board can do both."""
        return f"ni:{self.server or 'local'}/{self.device}/{subsystem}".lower()


def discover(subsystem: Subsystem) -> list[DeviceIdentity]:
    """The boards in this computer that have such channels."""
    with translated("NI-DAQmx"):
        system = import_nidaqmx().system.System.local()
        return [_identify(system, board) for board in system.devices if _channels(board, subsystem)]


def _channels(device: Any, subsystem: Subsystem) -> list[str]:
    return list(getattr(device, f"{subsystem}_physical_chans").channel_names)


def _identify(system: Any, device: Any) -> DeviceIdentity:
    return DeviceIdentity(
        model=f"NI {device.product_type} ({device.name})",
        serial=f"{device.serial_num:X}",
        version="NI-DAQmx " + ".".join(map(str, system.driver_version)),
        simulated=device.is_simulated,
    )


class Board:
    """The analog inputs or outputs of one board. Use it inside `errors()`."""

    def __init__(self, settings: NiSettings, subsystem: Subsystem) -> None:
        self._settings = settings
        self._subsystem = subsystem
        self._connection: Any = None
        self.device: Any = None
        self.name = f"NI {settings.device}" + (f" at {settings.server}" if settings.server else "")

    def errors(self) -> AbstractContextManager[None]:
        return translated(self.name)

    def connect(self) -> DeviceIdentity:
        if self._settings.server:
            self._connection = _connect(self._settings.server)
        system = import_nidaqmx().system.System(self._session(""))
        attached = system.devices.device_names
        for name in attached:
            if name.lower() == self._settings.device.lower():
                self.device = system.devices[name]
                return _identify(system, self.device)
        found = f"NI-DAQmx sees only {', '.join(attached)}" if attached else "NI-DAQmx sees none"
        raise DeviceNotFoundError(
            f"there is no board {self.name}: {found}; check its cable, and its name in NI MAX"
        )

    def disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = self.device = None

    def channel(self, number: int) -> str:
        return f"{self.device.name}/{self._subsystem}{number}"

    def terminal(self, name: str) -> str:
        return f"/{self.device.name}/{name}"

    def require_channels(self, numbers: Iterable[int]) -> None:
        present = _channels(self.device, self._subsystem)
        for number in numbers:
            if self.channel(number) not in present:
                has = f"0 to {len(present) - 1}" if present else "none; is it the right board?"
                raise UnsupportedError(
                    f"{self.name}, a {self.device.product_type}, has no channel "
                    f"{self._subsystem}{number}: it has {has}"
                )

    def new_task(self, purpose: str = "") -> Any:
        """A new task. The caller must close it before asking for another with the same purpose."""
        nidaqmx = import_nidaqmx()
        if self._connection is None:
            return nidaqmx.Task()
        # A server keeps the task of a client that crashed, still running. Under a name that only
        # this computer uses, it can be found again and cleared.
        owner = f"acqd {socket.gethostname()} {self.device.name} {self._subsystem}{purpose}"
        name = re.sub(r"\W", "_", owner)
        nidaqmx.Task(name, grpc_options=self._session(name)).close()
        return nidaqmx.Task(name, grpc_options=self._session(name))

    def _session(self, name: str) -> Any:
        if self._connection is None:
            return None
        return import_nidaqmx().GrpcSessionOptions(self._connection, name)


def _connect(server: str) -> Any:
    try:
        import grpc
        import nidaqmx._grpc_interpreter  # noqa: F401
    except ImportError as error:
        raise VendorLibraryError(
            "an NI gRPC Device Server needs more packages: pip install 'nidaqmx[grpc]'"
        ) from error
    options = {"grpc.max_receive_message_length": -1, "grpc.enable_http_proxy": 0}
    return grpc.insecure_channel(server, list(options.items()))
