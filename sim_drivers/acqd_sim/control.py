"""Simulated supplies and gauges. What they measure acts on the ions of the bench's drift tube."""

import math
import time
from typing import Literal

import numpy as np
from pydantic import Field

from acqd.hal import Control, ControlSettings, DeviceIdentity, DisconnectedError
from acqd.settings import Settings
from acqd_sim.bench import bench

_WANDER_WAVES = 8


class ControlFault(Settings):
    name: Literal["hang", "unplug", "trip"]
    """A `hang` blocks each call, `unplug` fails it, and a `trip` sets the output to zero."""
    at_s: float = Field(0.0, ge=0)
    """When it strikes, counted from the control's first opening."""
    for_s: float = Field(3600.0, gt=0, le=86_400)
    """How long a `hang` or an `unplug` lasts."""


class SimControlSettings(ControlSettings):
    is_simulated = True

    bench: str = Field("default", max_length=100)
    """Connects the simulated devices that give the same name."""
    acts_on: Literal["drift_v", "pressure_torr", "temperature_k"] | None = None
    """The drift-tube condition that it sets, in place of the value in `detector.tube`."""
    starts_at: float = 0.0
    """Its initial value."""
    lag_s: float = Field(0.0, ge=0, le=1e4)
    """The time constant with which it follows its setpoint."""
    wander: float = Field(0.0, ge=0)
    """RMS slow wander of the true value."""
    wander_s: float = Field(60.0, ge=0.01)
    """The wander's correlation time."""
    noise: float = Field(0.0, ge=0)
    """RMS noise of a reading."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds the wander and the noise."""
    faults: tuple[ControlFault, ...] = Field((), max_length=100)
    """What goes wrong, and when."""


class SimControl(Control[SimControlSettings]):
    settings_model = SimControlSettings

    def __init__(self, settings: SimControlSettings) -> None:
        super().__init__(settings)
        self._rng = np.random.default_rng(settings.seed)
        self._wander_rad_per_s = self._rng.normal(0, 1 / settings.wander_s, _WANDER_WAVES)
        self._wander_phases = self._rng.uniform(0, math.tau, _WANDER_WAVES)
        self._created_at = time.monotonic()
        # When it was last set, its level then, and its setpoint since.
        self._setting = (self._created_at, settings.starts_at, settings.starts_at)
        self._trips_s = sorted(fault.at_s for fault in settings.faults if fault.name == "trip")

    def true_value(self) -> float:
        """The present value, without the reading's noise."""
        age_s = time.monotonic() - self._created_at
        waves = np.cos(self._wander_rad_per_s * age_s + self._wander_phases).sum()
        return self._level() + self.settings.wander * float(waves) * math.sqrt(2 / _WANDER_WAVES)

    def _level(self) -> float:
        (set_at, level, setpoint), lag_s = self._setting, self.settings.lag_s
        left = math.exp((set_at - time.monotonic()) / lag_s) if lag_s else 0.0
        return setpoint + (level - setpoint) * left

    def _open(self) -> DeviceIdentity:
        self._suffer_faults()
        if self.settings.acts_on:
            bench(self.settings.bench).conditions[self.settings.acts_on] = self.true_value
        return DeviceIdentity(model="Simulated control", simulated=True)

    def _close(self) -> None:
        conditions, name = bench(self.settings.bench).conditions, self.settings.acts_on
        # Pulling out a gauge's cable does not change the gas.
        if name and conditions.get(name) == self.true_value and not self._lasting("unplug"):
            del conditions[name]

    def _read(self) -> float:
        self._suffer_faults()
        return self.true_value() + self._rng.normal(0, self.settings.noise)

    def _setpoint(self) -> float:
        self._suffer_faults()
        return self._setting[2]

    def _write(self, value: float) -> None:
        self._suffer_faults()
        self._setting = (time.monotonic(), self._level(), value)

    def _suffer_faults(self) -> None:
        if self._trips_s and self._trips_s[0] <= time.monotonic() - self._created_at:
            self._trips_s.pop(0)
            self._setting = (time.monotonic(), 0.0, 0.0)
        if hang_s := self._lasting("hang"):
            time.sleep(hang_s)
        if self._lasting("unplug"):
            raise DisconnectedError("the simulated control was unplugged")

    def _lasting(self, name: str) -> float:
        """How many more seconds a fault of this name lasts. Zero if none is in progress."""
        age_s = time.monotonic() - self._created_at
        begun = [f for f in self.settings.faults if f.name == name and f.at_s <= age_s]
        return max([0.0, *(fault.at_s + fault.for_s - age_s for fault in begun)])
