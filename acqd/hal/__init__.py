"""The hardware layer: everything that a driver needs to import."""

from acqd.frame import Flag
from acqd.hal.blocks import AdcBlock, Block, DigitizerBlock, TdcBlock
from acqd.hal.control import Control, ControlSettings
from acqd.hal.detector import (
    Adc,
    AdcSettings,
    Detector,
    DetectorSpec,
    Digitizer,
    DigitizerSettings,
    Tdc,
    TdcSettings,
)
from acqd.hal.device import Device, DeviceSettings
from acqd.hal.errors import (
    BufferOverflowError,
    BufferUnderflowError,
    DeviceBusyError,
    DeviceError,
    DeviceNotFoundError,
    DeviceStateError,
    DisconnectedError,
    NoClockError,
    UnsupportedError,
    VendorLibraryError,
)
from acqd.hal.gate import Gate, GateCapabilities
from acqd.hal.program import PHASES, Line, Program
from acqd.header import DeviceIdentity, KnownIon

__all__ = [
    "PHASES",
    "Adc",
    "AdcBlock",
    "AdcSettings",
    "Block",
    "BufferOverflowError",
    "BufferUnderflowError",
    "Control",
    "ControlSettings",
    "Detector",
    "DetectorSpec",
    "Device",
    "DeviceBusyError",
    "DeviceError",
    "DeviceIdentity",
    "DeviceNotFoundError",
    "DeviceSettings",
    "DeviceStateError",
    "Digitizer",
    "DigitizerBlock",
    "DigitizerSettings",
    "DisconnectedError",
    "Flag",
    "Gate",
    "GateCapabilities",
    "KnownIon",
    "Line",
    "NoClockError",
    "Program",
    "Tdc",
    "TdcBlock",
    "TdcSettings",
    "UnsupportedError",
    "VendorLibraryError",
]
