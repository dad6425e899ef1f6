"""A recording's metadata: axes, sample, drift tube, devices and config."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, PositiveFloat

from acqd.errors import InputError
from acqd.frame import MAX_BINS, MAX_SCANS
from acqd.settings import Settings

Verdict: TypeAlias = Literal["complete", "stopped", "aborted", "fault", "interrupted"]
Polarity: TypeAlias = Literal["positive", "negative"]


class Sample(Settings):
    name: str = ""
    """What is in the source."""
    operator: str = ""
    """Who measures it."""
    notes: str = ""
    """Free text."""
    polarity: Polarity = "positive"
    """The sign of the ions' charge: `positive` or `negative`."""


class DriftTube(Settings):
    """The conditions that turn a drift time or a frequency into a mobility."""

    length_m: PositiveFloat
    """From the gate to the detector."""
    field_v_per_m: PositiveFloat
    """The drift field."""
    pressure_torr: PositiveFloat
    """The gas pressure."""
    temperature_k: PositiveFloat
    """The gas temperature."""
    gas: Literal["N2", "He", "air", "Ar", "CO2"] = "N2"
    """The drift gas."""
    lowest_k0_cm2_per_vs: PositiveFloat | None = None
    """The slowest ion's reduced mobility. A method too short for it gives a warning."""


@dataclass(frozen=True)
class Axis:
    """What the rows, or the columns, of a frame stand for."""

    key: Literal["drift_ms", "frequency_hz", "scan", "mz", "bin"]
    """The quantity, by the name that it has in a peak and in a CSV file."""
    label: str
    """For a plot, with the unit."""
    at: Callable[[ArrayLike], NDArray[np.float64]]
    """The value at each index, which may be fractional."""
    is_stepped: bool = False
    """Each index is a setting of its own, and the settings need not be evenly spaced."""


def _index(indices: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(indices, dtype=np.float64)


class Axes(Settings):
    """The meaning of a frame's rows and columns. None is "does not apply" or "not known"."""

    scans: int = Field(ge=1, le=MAX_SCANS)
    """Rows of a raw frame."""
    bins: int | None = Field(None, ge=1, le=MAX_BINS)
    """Columns of a frame; None for a trace."""
    unit: Literal["counts", "pulse heights", "volts"] = "counts"
    """The nature of the values: ions counted one by one, a digitizer's codes, or a voltage."""
    scan_us: PositiveFloat | None = None
    drift_zero_us: float = 0.0
    """The middle of the gate opening, from which drift times count."""
    frequency_hz: tuple[PositiveFloat, ...] | None = None
    """In a frequency scan, the drive frequency that the gate really made for each row."""
    sweep_hz: tuple[float, float] | None = None
    """In a two-gate Fourier recording, the gate frequencies of the first and last raw rows."""
    bin_ns: PositiveFloat | None = None
    mz_slope_per_us: PositiveFloat | None = None
    mz_intercept_us: float = 0.0
    """m/z = (slope × (bin × bin width − intercept))²."""
    clip_level: PositiveFloat | None = None
    """The value at which one raw frame saturates."""
    dead_time_ns: PositiveFloat | None = None
    """Of a TDC: how long an anode misses ions after a count."""
    anodes: int = Field(1, ge=1)
    extractions: int = Field(1, ge=1)
    """TOF scans summed into each row of a whole raw frame."""

    @property
    def rows(self) -> Axis:
        """The row axis of a decoded frame."""
        if self.frequency_hz:
            return Axis("frequency_hz", "Drive frequency (Hz)", self._drive_hz, is_stepped=True)
        if self.scan_us:
            return Axis("drift_ms", "Drift time (ms)", self.drift_ms)
        return Axis("scan", "Scan", _index)

    @property
    def encoded_rows(self) -> Axis:
        """The row axis of a raw frame."""
        if self.sweep_hz:
            first, last = self.sweep_hz
            step = (last - first) / max(self.scans - 1, 1)
            return Axis("frequency_hz", "Gate frequency (Hz)", lambda i: first + step * _index(i))
        rows = self.rows
        return replace(rows, label="Arrival time (ms)") if rows.key == "drift_ms" else rows

    @property
    def columns(self) -> Axis:
        """The column axis. A trace has none."""
        if self.bin_ns and self.mz_slope_per_us:
            return Axis("mz", "m/z", self.mz)
        return Axis("bin", "TOF bin", _index)

    @property
    def intensity_label(self) -> str:
        labels = {"pulse heights": "Summed pulse height", "volts": "Summed signal (V)"}
        return labels.get(self.unit, "Counts")

    def _drive_hz(self, rows: ArrayLike) -> NDArray[np.float64]:
        frequencies = self.frequency_hz or ()
        return np.interp(_index(rows), np.arange(len(frequencies)), frequencies)

    def drift_ms(self, scans: ArrayLike) -> NDArray[np.float64]:
        if self.scan_us is None or self.frequency_hz:
            raise InputError("this recording has no drift-time axis")
        drift_us = np.asarray(scans, dtype=float) * self.scan_us - self.drift_zero_us
        return np.asarray(drift_us / 1e3)

    def mz(self, bins: ArrayLike) -> NDArray[np.float64]:
        if self.bin_ns is None or self.mz_slope_per_us is None:
            raise InputError("this recording has no m/z calibration")
        flight_us = np.asarray(bins, dtype=float) * self.bin_ns / 1e3 - self.mz_intercept_us
        mz: NDArray[np.float64] = (self.mz_slope_per_us * np.maximum(flight_us, 0.0)) ** 2
        return mz


class KnownIon(Settings):
    """An ion that a simulator put in. `mz` is monoisotopic."""

    name: str
    mz: float | None = None
    charge: int = 1
    drift_ms: float | None = None
    k0_cm2_per_vs: float | None = None
    ccs_a2: float | None = None
    ions_per_s: float | None = None
    """What the source delivers, before any trap or gate."""


class DeviceIdentity(Settings):
    model: str
    serial: str = ""
    version: str = ""
    """Of its firmware or vendor library."""
    simulated: bool = False
    known_ions: tuple[KnownIon, ...] = ()


class SeriesPlace(Settings):
    """A run's place in the series that made it."""

    id: str
    name: str
    position: int
    """From 1, in the order in which the runs were made."""
    runs: int
    seed: int | None = None
    """The shuffle's seed. None if the series was not shuffled."""
    values: dict[str, Any] = Field(default_factory=dict)
    """What the series set for this run, by control or dotted config key."""


class Header(Settings):
    run_id: str = Field(default_factory=lambda: uuid4().hex)
    started: datetime = Field(default_factory=lambda: datetime.now(UTC))
    axes: Axes
    method: dict[str, Any] | None = None
    """The `[method]` table that decodes the raw frames; None if the recording does not say."""
    sample: Sample = Sample()
    drift_tube: DriftTube | None = None
    config: dict[str, Any] | None = None
    """Every setting of the acquisition, defaults included."""
    devices: dict[str, DeviceIdentity] = Field(default_factory=dict)
    """By role: `gate`, `detector`, and `controls.NAME`."""
    series: SeriesPlace | None = None
    source: str | None = None
    """The name of the file that this one was made from."""
    uimf_parameters: dict[int, dict[str, int | float | str]] = Field(default_factory=dict)
    """Only in a recording made from UIMF: its parameters by frame, the global ones under 0."""
