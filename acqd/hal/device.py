"""The base class of gates, detectors and controls."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Self, TypeVar

from acqd.hal.errors import DeviceStateError
from acqd.header import DeviceIdentity
from acqd.settings import Settings


class DeviceSettings(Settings):
    driver: str = ""
    """The name of an installed driver."""


S = TypeVar("S", bound=DeviceSettings)


class Device(ABC, Generic[S]):
    """The base of every driver. Public methods track the state; drivers write the private hooks.

    Creating a device touches no hardware. Calls come from one thread at a time, except that
    `close` is tried from a second one once a call has hung.
    """

    settings_model: ClassVar[type[DeviceSettings]]

    def __init__(self, settings: S) -> None:
        self.settings = settings
        self._identity: DeviceIdentity | None = None

    @classmethod
    def discover(cls) -> list[DeviceIdentity]:
        """The attached devices that this driver could open."""
        return []

    @property
    def resource(self) -> str | None:
        """A name for the hardware, so that two daemons never share it. None if they may."""
        return None

    @property
    def identity(self) -> DeviceIdentity:
        return self._require_open()

    def open(self) -> None:
        """Open the device. If this raises, nothing is left to close."""
        if self._identity is not None:
            raise DeviceStateError(f"{type(self).__name__} is already open")
        self._identity = self._open()

    def close(self) -> None:
        """Stop and release the device. Closing twice is harmless."""
        if self._identity is None:
            return
        try:
            self.stop()
        finally:
            self._identity = None
            self._close()

    @abstractmethod
    def stop(self) -> None: ...

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _require_open(self) -> DeviceIdentity:
        if self._identity is None:
            raise DeviceStateError(f"{type(self).__name__} is not open")
        return self._identity

    @abstractmethod
    def _open(self) -> DeviceIdentity: ...

    @abstractmethod
    def _close(self) -> None: ...
