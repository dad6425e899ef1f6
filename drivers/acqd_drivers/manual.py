"""A control with no interface: the operator reads the gauge and types its value."""

from typing import Self

from pydantic import model_validator

from acqd.hal import Control, ControlSettings, DeviceIdentity


class ManualSettings(ControlSettings):
    is_manual = True

    value: float | None = None
    """The value at start-up. One given with `acqd set` lasts until the daemon exits."""

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        if self.shutdown is not None or self.ramp_per_s is not None:
            raise ValueError("acqd cannot move a manual control: remove shutdown and ramp_per_s")
        if self.value is not None:
            self.check(self.value)
        return self


class ManualControl(Control[ManualSettings]):
    settings_model = ManualSettings

    def __init__(self, settings: ManualSettings) -> None:
        super().__init__(settings)
        self._value = settings.value

    def _open(self) -> DeviceIdentity:
        return DeviceIdentity(model="Typed by the operator")

    def _close(self) -> None:
        """There is no hardware to release."""

    def _read(self) -> float | None:
        return self._value

    def _write(self, value: float) -> None:
        self._value = value
