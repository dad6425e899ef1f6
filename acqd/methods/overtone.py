"""Overtone mobility: a multi-phase drive, stepped over frequencies, filters a continuous beam.

Lee et al., J. Phys. Chem. B 2010, 114 (38).
"""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from acqd.analysis.mobility import drift_time_ms
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.hal import PHASES, DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.methods.base import Method, Plan, Step, whole_ticks
from acqd.settings import Settings

MAX_FREQUENCIES = 20_000
_FEWEST_CYCLES_IN_A_DWELL = 4


class FrequencyRange(Settings):
    start_hz: PositiveFloat
    """The first frequency."""
    stop_hz: PositiveFloat
    """The last frequency, if the steps land on it."""
    step_hz: PositiveFloat
    """The spacing of the frequencies."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        span_hz = self.stop_hz - self.start_hz
        if span_hz < 0:
            raise ValueError(f"stop_hz, {self.stop_hz:g}, is below start_hz, {self.start_hz:g}")
        if span_hz / self.step_hz >= MAX_FREQUENCIES:
            raise ValueError(
                f"step_hz gives more than {MAX_FREQUENCIES} frequencies; "
                f"the nearest that works is {1.001 * span_hz / (MAX_FREQUENCIES - 1):.4g}"
            )
        return self

    def frequencies(self) -> list[float]:
        steps = math.floor((self.stop_hz - self.start_hz) / self.step_hz + 1e-9)
        return [round(self.start_hz + step * self.step_hz, 9) for step in range(steps + 1)]


class Overtone(Method):
    """One frame is one scan of the frequencies, from the lowest up, with a row for each."""

    name: Literal["overtone"] = "overtone"
    frequencies_hz: tuple[PositiveFloat, ...] = Field((), max_length=MAX_FREQUENCIES)
    """Single frequencies to scan. At frequency f, the next phase takes over every 1/f."""
    ranges: tuple[FrequencyRange, ...] = Field((), max_length=200)
    """Evenly spaced frequencies to scan, as well as `frequencies_hz`."""
    max_frequency_hz: PositiveFloat = 55_000.0
    """The limit of the high-voltage switches. Faster scans are refused."""
    settling_ms: float = Field(25.0, gt=0, le=1e6)
    """Discarded at each frequency. The slowest ion must cross the tube in this time."""
    dwell_ms: float = Field(25.0, gt=0, le=1e6)
    """Recorded at each frequency."""
    phases: int = Field(4, ge=2, le=len(PHASES))
    """Phase lines that take turns, from phase A on."""
    segments: int = Field(22, ge=2, le=200)
    """Segments in the tube, each a transmission region and an elimination gap."""
    transmission_cm: float = Field(5.6, ge=0.01, le=1000)
    """The length of a transmission region."""
    elimination_cm: float = Field(0.24, ge=0, le=1000)
    """The length of an elimination gap."""

    @model_validator(mode="after")
    def _check_frequencies(self) -> Self:
        frequencies = self.frequencies()
        if not frequencies:
            raise ValueError("there is nothing to scan; give frequencies_hz or ranges")
        if len(frequencies) > MAX_FREQUENCIES:
            raise ValueError(
                f"the scan has {len(frequencies)} frequencies; "
                f"the nearest that works is {MAX_FREQUENCIES}"
            )
        if frequencies[-1] > self.max_frequency_hz:
            raise ValueError(
                f"the scan reaches {frequencies[-1]:g} Hz, beyond max_frequency_hz; "
                f"the nearest that works is {self.max_frequency_hz:g} Hz"
            )
        return self

    def frequencies(self) -> list[float]:
        """The requested frequency of each row. `Axes.frequency_hz` has the real ones."""
        return sorted(set(self.frequencies_hz).union(*(span.frequencies() for span in self.ranges)))

    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        if not detector.has_tof:
            raise InputError(
                "method.name: 'overtone' records m/z at each frequency, so it needs a TOF; with "
                "an ADC, any other method works"
            )
        tick_ms = detector.tick_us / 1e3
        dwell_ticks = whole_ticks("dwell_ms", self.dwell_ms, tick_ms)
        settling_ticks = whole_ticks("settling_ms", self.settling_ms, tick_ms)
        # No marker: scans are not summed by period, and the phases use all four NI outputs.
        levels = np.array(PHASES[: self.phases], np.uint8)
        steps = tuple(
            Step(Program(levels, frequency_hz, "internal"), 1, dwell_ticks, settling_ticks)
            for frequency_hz in self.frequencies()
        )
        return Plan(steps, warnings=tuple(self._warnings(tube, steps[0].program.tick_hz)))

    def decode(self, raw: Intensities, axes: Axes) -> Result:
        return Result(raw, "none")

    def decoded_scans(self, axes: Axes) -> int:
        return axes.scans

    @property
    def conserves_total(self) -> bool:
        return True

    def _warnings(self, tube: DriftTube | None, lowest_hz: float) -> list[str]:
        warnings = []
        steady_ms = _FEWEST_CYCLES_IN_A_DWELL * self.phases / lowest_hz * 1e3
        if self.dwell_ms < steady_ms:
            warnings.append(
                f"method.dwell_ms: at {lowest_hz:g} Hz the beam comes in so few pulses that "
                f"intensities will ripple; dwell for at least {steady_ms:.3g} ms"
            )
        if tube is not None and tube.lowest_k0_cm2_per_vs is not None:
            transit_ms = drift_time_ms(tube.lowest_k0_cm2_per_vs, tube)
            if self.settling_ms < transit_ms:
                warnings.append(
                    f"method.settling_ms: the slowest ion needs {transit_ms:.3g} ms to cross the "
                    f"tube, so after {self.settling_ms:g} ms its intensity has not settled"
                )
        return warnings
