"""Finds drivers, acqd's own and a lab's alike, through the `acqd.drivers` entry-point group."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from acqd.errors import InputError, suggest
from acqd.hal.device import Device
from acqd.hal.errors import VendorLibraryError

GROUP = "acqd.drivers"


def driver_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


@cache  # listing the entry points is slow, and a plan may hold thousands of configs
def load_driver(name: str) -> type[Device[Any]]:
    installed = entry_points(group=GROUP)
    if name not in installed.names:
        raise InputError(f"no driver '{name}' is installed; {suggest(name, installed.names)}")
    try:
        driver: type[Device[Any]] = installed[name].load()
    except ImportError as error:
        raise VendorLibraryError(f"driver '{name}' cannot be imported: {error}") from error
    return driver
