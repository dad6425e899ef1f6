"""Asks each installed driver for its hardware, and opens none."""

from collections.abc import Iterator
from dataclasses import dataclass

from acqd.errors import AcqdError
from acqd.hal import Device, DeviceIdentity
from acqd.hal.registry import driver_names, load_driver


@dataclass(frozen=True)
class DriverDevices:
    driver: str
    devices: tuple[DeviceIdentity, ...] = ()
    error: str | None = None
    """Why the driver could not look."""


def discover_devices() -> Iterator[DriverDevices]:
    """What each driver finds, of those that can search."""
    for name in driver_names():
        try:
            driver = load_driver(name)
            if driver.discover.__qualname__ != Device.discover.__qualname__:
                yield DriverDevices(name, tuple(driver.discover()))
        except AcqdError as error:
            yield DriverDevices(name, error=str(error))
        except Exception as error:  # noqa: BLE001 - one broken driver must not hide the others
            yield DriverDevices(name, error=f"the driver failed with {error!r}")
