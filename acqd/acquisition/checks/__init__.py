"""Device discovery, and the wiring checks of `acqd check`."""

from acqd.acquisition.checks.discovery import DriverDevices, discover_devices
from acqd.acquisition.checks.findings import Finding
from acqd.acquisition.checks.procedure import check

__all__ = ["DriverDevices", "Finding", "check", "discover_devices"]
