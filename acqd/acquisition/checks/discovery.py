"""Asks each installed driver for its hardware, and opens none."""

from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from acqd.errors import AcqdError
from acqd.hal import Device, DeviceIdentity
from acqd.hal.registry import driver_names, load_driver
from acqd.threads import CallThread


@dataclass(frozen=True)
class DriverDevices:
    driver: str
    devices: tuple[DeviceIdentity, ...] = ()
    error: str | None = None
    """Why the driver could not look."""


def discover_devices(timeout_s: float = 10.0) -> Iterator[DriverDevices]:
    """What each driver finds, of those that can search. Each has `timeout_s` to answer."""
    for name in driver_names():
        with closing(CallThread(name)) as thread:
            search = thread.submit(partial(_ask, name))
        if not wait([search], timeout_s).done:
            yield DriverDevices(name, error=f"no answer in {timeout_s:g} s; try a longer --timeout")
        elif found := search.result():
            yield found


def _ask(name: str) -> DriverDevices | None:
    try:
        driver = load_driver(name)
        if driver.discover.__qualname__ == Device.discover.__qualname__:
            return None
        return DriverDevices(name, tuple(driver.discover()))
    except AcqdError as error:
        return DriverDevices(name, error=str(error))
    except Exception as error:  # noqa: BLE001 - one broken driver must not hide the others
        return DriverDevices(name, error=f"the driver failed with {error!r}")
