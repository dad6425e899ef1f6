"""Chen's instrument (Sensors 2023): a gated beam, a Faraday plate, an amplifier and an ADC."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from acqd.hal import (
    Adc,
    AdcBlock,
    AdcSettings,
    BufferOverflowError,
    DetectorSpec,
    DeviceIdentity,
    Flag,
)
from acqd.settings import Settings
from acqd_sim.bench import Floats, Played, bench
from acqd_sim.faults import AdcFault
from acqd_sim.inlet import Beam
from acqd_sim.ions import ELEMENTARY_CHARGE_C, Species, TubeSettings
from acqd_sim.stream import Signal, SimDetector, SimDetectorSettings
from acqd_sim.tube import DriftTube, Response, check_drift

_MAX_CELL_US = 5.0
_CODES = 2**16
_DRIFT_WAVES = 16
_SETTLING_TIME_CONSTANTS = 20

# The paper names the sample. The cross sections in air and the currents are plausible choices.
_SAMPLE = (
    Species(name="reactant ion", mz=55.039, ccs_a2=109, ions_per_s=1e9),
    Species(name="methyl salicylate", mz=153.055, ccs_a2=127, ions_per_s=1e9),
)
_TUBE = TubeSettings(
    length_m=0.05, field_v_per_m=35e3, pressure_torr=760, temperature_k=343.15, gas="air"
)


class AmplifierSettings(Settings):
    gain_v_per_a: float = Field(1.2e9, ge=1, le=1e13)
    """From the plate's current to the ADC's input."""
    bandwidth_hz: float = Field(8000.0, ge=100, le=1e8)
    """The −3 dB point of its single pole."""
    noise_v: float = Field(0.01, ge=0, le=100)
    """RMS white noise in each sample."""
    offset_v: float = Field(0.0, ge=-100, le=100)
    """The mean of the baseline."""
    drift_v: float = Field(0.001, ge=0, le=100)
    """RMS slow wander of the baseline."""
    drift_s: float = Field(1.0, ge=1e-3, le=1e6)
    """The wander's correlation time."""


class SimAdcSettings(SimDetectorSettings, AdcSettings):
    sample_rate_hz: float = Field(10e3, ge=1, le=1e7)
    """The sample clock, which also steps the gate."""
    range_v: float = Field(5.0, ge=1e-3, le=100)
    """The 16-bit input range, ± this."""
    depletion_mm: float = Field(0.5, ge=0, le=100)
    """A closing gate destroys the ions within this distance."""
    species: tuple[Species, ...] = Field(_SAMPLE, max_length=50)
    """The sample. By default, a reactant ion and methyl salicylate."""
    tube: TubeSettings = _TUBE
    """The drift tube."""
    amplifier: AmplifierSettings = AmplifierSettings()
    """The current amplifier."""
    faults: tuple[AdcFault, ...] = Field((), max_length=100)
    """What goes wrong, and when."""

    @property
    def cells_per_sample(self) -> int:
        """The current is followed in steps finer than a sample."""
        return math.ceil(1e6 / self.sample_rate_hz / _MAX_CELL_US)

    @field_validator("tube", mode="before")
    @classmethod
    def _complete_tube(cls, values: Any) -> Any:
        return _TUBE.model_dump() | values if isinstance(values, dict) else values

    @model_validator(mode="after")
    def _check_tube(self) -> Self:
        if self.depletion_mm / 1e3 > self.tube.length_m / 4:
            raise ValueError("depletion_mm must be at most a quarter of tube.length_m")
        check_drift(self.tube, self.species, 1 / self.sample_rate_hz / self.cells_per_sample)
        return self


class FaradaySignal(Signal[AdcBlock]):
    """Each sample is the amplifier's output at the instant of its clock edge."""

    block = AdcBlock

    def __init__(self, settings: SimAdcSettings, rng: np.random.Generator) -> None:
        super().__init__(1 / settings.sample_rate_hz)
        self._settings, self._rng = settings, rng
        tube, species, amplifier = settings.tube, settings.species, settings.amplifier
        cell_s = self.tick_s / settings.cells_per_sample
        speeds_m_per_s = np.array([tube.speed_m_per_s(ion) for ion in species])
        beam = Beam(settings.depletion_mm / 1e3 / speeds_m_per_s)
        conditions = bench(settings.bench).conditions
        self._tube = DriftTube(
            tube, species, settings.source_scale, beam, cell_s, self.tick_s, conditions
        )
        charges_c = np.array([ion.charge for ion in species]) * ELEMENTARY_CHARGE_C
        self._volts_per_ion = charges_c / cell_s * amplifier.gain_v_per_a
        decay = 2 * math.pi * amplifier.bandwidth_hz * cell_s
        kernel = np.exp(-decay * np.arange(math.ceil(_SETTLING_TIME_CONSTANTS / decay)))
        self._low_pass = Response(kernel / kernel.sum())
        self._drift_rad_per_s = rng.normal(0, 1 / amplifier.drift_s, _DRIFT_WAVES)
        self._drift_phases = rng.uniform(0, 2 * math.pi, _DRIFT_WAVES)

    def _record(self, played: Played, ticks_s: Floats, markers: NDArray[np.bool_]) -> AdcBlock:
        settings, cells = self._settings, self._settings.cells_per_sample
        windows_s = np.linspace(ticks_s[0], ticks_s[-1], len(markers) * cells + 1) - self.tick_s
        ions = self._tube.arrivals(played, windows_s)
        volts = self._low_pass((self._volts_per_ion[:, None] * ions).sum(axis=0))
        volts = volts[cells - 1 :: cells] + self._baseline_v(ticks_s[:-1])
        volts += self._rng.normal(0, settings.amplifier.noise_v, len(volts))
        step_v, top = 2 * settings.range_v / _CODES, _CODES // 2
        codes = np.clip(np.rint(volts / step_v), -top, top - 1)
        clipped = codes.min() == -top or codes.max() == top - 1
        return AdcBlock(codes * step_v, markers, Flag.SATURATED if clipped else Flag.NONE)

    def _baseline_v(self, times_s: Floats) -> Floats:
        amplifier = self._settings.amplifier
        waves = np.cos(np.outer(times_s, self._drift_rad_per_s) + self._drift_phases)
        wander: Floats = waves.sum(axis=1) * math.sqrt(2 / _DRIFT_WAVES)
        return amplifier.offset_v + amplifier.drift_v * wander

    def lose(self, block: AdcBlock, lost: NDArray[np.bool_]) -> AdcBlock:
        raise BufferOverflowError("the simulated ADC overran: samples were not read in time")

    def doubled(self, tick: AdcBlock) -> AdcBlock:
        return replace(tick, volts=np.repeat(tick.volts, 2), markers=np.append(tick.markers, False))


class SimAdc(SimDetector[SimAdcSettings, AdcBlock], Adc[SimAdcSettings]):
    settings_model = SimAdcSettings

    @property
    def spec(self) -> DetectorSpec:
        return self._paced(super().spec)

    def signal(self, rng: np.random.Generator) -> FaradaySignal:
        return FaradaySignal(self.settings, rng)

    def _open(self) -> DeviceIdentity:
        tube, scale = self.settings.tube, self.settings.source_scale
        truth = tuple(tube.truth(ion, scale) for ion in self.settings.species)
        return DeviceIdentity(model="Simulated Faraday IMS", simulated=True, known_ions=truth)
