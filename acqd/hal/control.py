"""Controls: slow values with a unit, such as a drift voltage, a pressure or a temperature."""

import math
from abc import abstractmethod
from typing import ClassVar, Self, TypeVar

from pydantic import Field, PositiveFloat, model_validator

from acqd.errors import InputError
from acqd.hal.device import Device, DeviceSettings
from acqd.hal.errors import DeviceError, UnsupportedError

_VOLTAGE_UNITS = {"v", "mv", "kv", "volt", "volts"}


class ControlSettings(DeviceSettings):
    is_manual: ClassVar[bool] = False
    """Setting it only records what the operator has read or done. Nothing moves."""
    is_simulated: ClassVar[bool] = False
    """A client's `configure` may drop a simulated control, but never a real one."""

    unit: str = Field(min_length=1, max_length=20)
    """The unit of its readings, and of the values below."""
    minimum: float | None = None
    """The lowest setpoint. A control without limits is read-only."""
    maximum: float | None = None
    """The highest setpoint."""
    ramp_per_s: PositiveFloat | None = None
    """The ramp rate, required for a voltage. Default: one step."""
    tolerance: PositiveFloat | None = None
    """How close to its setpoint it must read. Required with limits."""
    settle_s: float = Field(0.0, ge=0, le=86_400)
    """How long it must stay within the tolerance."""
    settle_timeout_s: float = Field(30.0, gt=0, le=86_400)
    """The extra time allowed for settling before it fails."""
    shutdown: float | None = None
    """The value to ramp to when acqd exits. Default: leave it."""
    shutdown_on_fault: bool = False
    """Ramp to `shutdown` after any fault too."""
    interval_s: float = Field(1.0, ge=0.05, le=60)
    """The time between readings."""

    @property
    def is_settable(self) -> bool:
        return self.is_manual or self.minimum is not None

    def check(self, value: float) -> None:
        """Raise `InputError` unless the control may be set to this."""
        if not self.is_settable:
            raise InputError("can only be read: the config gives it no minimum and maximum")
        if not math.isfinite(value):
            raise InputError(f"{value} is not a finite number")
        if self.minimum is not None and self.maximum is not None:
            limits = f"{self.minimum:.10g} to {self.maximum:.10g} {self.unit}"
            if not self.minimum <= value <= self.maximum:
                raise InputError(f"{value:.10g} is outside its limits, {limits}")

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.shutdown_on_fault and self.shutdown is None:
            raise ValueError("shutdown_on_fault needs a shutdown value")
        if self.minimum is None or self.maximum is None:
            if (self.minimum, self.maximum, self.shutdown) != (None, None, None):
                raise ValueError("a control that is set needs both minimum and maximum")
            return self
        if self.minimum >= self.maximum:
            raise ValueError("minimum must be below maximum")
        if self.shutdown is not None and not self.minimum <= self.shutdown <= self.maximum:
            raise ValueError("shutdown must lie between minimum and maximum")
        if not self.is_manual:
            if self.tolerance is None:
                raise ValueError("a control that is set needs a tolerance")
            if self.ramp_per_s is None and self.unit.strip().lower() in _VOLTAGE_UNITS:
                raise ValueError("a voltage that is set needs ramp_per_s")
        return self


C = TypeVar("C", bound=ControlSettings)


class Control(Device[C]):
    """A driver reads and writes single values. acqd does the ramping and the settling.

    Opening or closing a control never changes its output.
    """

    _last_setpoint: float | None = None

    def read(self) -> float | None:
        """The measured value. None only from a manual control that has not been given one."""
        self._require_open()
        return None if (value := self._read()) is None else _finite(value)

    def setpoint(self) -> float | None:
        """What the device is set to now, whoever set it. A ramp starts from here."""
        self._require_open()
        value = self._setpoint()
        self._last_setpoint = None if value is None else _finite(value)
        return self._last_setpoint

    def write(self, value: float) -> None:
        """Set the output in one step. Raises `InputError`, and sends nothing, beyond the limits."""
        self._require_open()
        if not self._is_returning_to_limits(value):
            self.settings.check(value)
        self._write(value)
        self._last_setpoint = value

    def stop(self) -> None:
        """A control holds its value."""

    def _is_returning_to_limits(self, value: float) -> bool:
        # A device that is found outside its limits must be able to ramp back inside them.
        last, low, high = self._last_setpoint, self.settings.minimum, self.settings.maximum
        if last is None or low is None or high is None:
            return False
        return last < value < low or high < value < last

    @abstractmethod
    def _read(self) -> float | None: ...

    def _setpoint(self) -> float | None:
        """Override this if the device can report its setpoint."""
        return self._read()

    def _write(self, value: float) -> None:
        raise UnsupportedError(f"{type(self).__name__} can only be read")


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise DeviceError(f"the device answered {value}, which is not a measurement")
    return float(value)
