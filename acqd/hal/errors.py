"""Device errors, named for what went wrong. Each message says what to check."""

from acqd.errors import AcqdError


class DeviceError(AcqdError):
    """A device failed. The run ends, and the gate is closed."""


class VendorLibraryError(DeviceError):
    """The vendor's package or driver is not installed."""


class DeviceNotFoundError(DeviceError):
    """Nothing is attached under the configured name."""


class DeviceBusyError(DeviceError):
    """Another program holds the device or one of its routes."""


class DisconnectedError(DeviceError):
    """The device was there, and has been unplugged or reset."""


class DeviceStateError(DeviceError):
    """A call came in the wrong order. Nothing has changed."""


class UnsupportedError(DeviceError):
    """The device cannot do what is asked. The message gives the nearest value that would work."""


class NoClockError(DeviceError):
    """Triggers, sample clocks or period markers do not arrive."""


class BufferOverflowError(DeviceError):
    """A detector lost data and cannot go on. If it can, it sets `Flag.OVERFLOW` instead."""


class BufferUnderflowError(DeviceError):
    """A gate ran out of samples, so it no longer plays its program."""
