"""Detectors: a TDC or a digitizer behind a TOF, or an ADC behind a Faraday plate.

Their clock steps the gate.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Generic, Literal, Self, TypeVar

from pydantic import Field, PositiveFloat, model_validator

from acqd.frame import MAX_BINS
from acqd.hal.blocks import AdcBlock, DigitizerBlock, TdcBlock
from acqd.hal.device import Device, DeviceSettings, S
from acqd.hal.errors import DeviceStateError

B = TypeVar("B", DigitizerBlock, TdcBlock, AdcBlock)


@dataclass(frozen=True)
class DetectorSpec:
    """What a method and the daemon need to know about a detector."""

    kind: Literal["tdc", "digitizer", "adc"]
    tick_us: float
    bins: int | None = None
    bin_ns: float | None = None
    makes_clock: bool = False
    """True if the detector makes the clock, which starts with it. The gate is then armed first."""
    records_marker: bool = True
    """Without the marker, periods are counted from the first tick. That needs `makes_clock`."""
    real_time: bool = True
    """Whether data is lost while it goes unread. False for a source that waits for its reader."""
    dead_time_ns: float | None = None
    """How long a TDC's anode misses ions after a count. If None, nothing is corrected."""
    anodes: int = 1
    """A TDC's channels, which share the ions evenly, each with a dead time of its own."""
    full_scale: int | None = None
    """The height at which a digitizer's samples clip."""

    @property
    def has_tof(self) -> bool:
        return self.kind != "adc"


class Detector(Device[S], Generic[S, B]):
    _running = False

    @property
    @abstractmethod
    def spec(self) -> DetectorSpec:
        """Valid while the detector is open."""

    def start(self) -> None:
        """Begin a new stream. Nothing from before this call is delivered."""
        self._require_open()
        if self._running:
            raise DeviceStateError("the detector is already running")
        self._running = True
        self._start()

    def read(self, timeout_s: float) -> B:
        """The ticks completed since the last read. Empty if none came within the timeout."""
        if not self._running:
            raise DeviceStateError("start the detector before reading it")
        return self._read(timeout_s)

    def stop(self) -> None:
        """End the stream. Harmless in any state."""
        if self._running:
            self._running = False
            self._stop()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _read(self, timeout_s: float) -> B: ...

    @abstractmethod
    def _stop(self) -> None:
        """Also called after a `_start` that failed part-way."""


class TdcSettings(DeviceSettings):
    period_us: float = Field(ge=1, le=1e6)
    """The time between TOF extraction pulses."""
    bin_ns: PositiveFloat
    """The width of a TOF bin."""

    @property
    def bins(self) -> int:
        return round(self.period_us * 1e3 / self.bin_ns)

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        if not 1 <= self.period_us * 1e3 / self.bin_ns <= MAX_BINS:
            raise ValueError(f"period_us and bin_ns must give 1 to {MAX_BINS} bins a scan")
        return self


class DigitizerSettings(TdcSettings):
    full_scale: int = Field(255, ge=1, le=2**24)
    """The clipping level, in codes above the baseline."""


class AdcSettings(DeviceSettings):
    sample_rate_hz: float = Field(ge=1, le=1e7)
    """The sample clock, which also steps the gate."""


TdcS = TypeVar("TdcS", bound=TdcSettings)
DigitizerS = TypeVar("DigitizerS", bound=DigitizerSettings)
AdcS = TypeVar("AdcS", bound=AdcSettings)


class Tdc(Detector[TdcS, TdcBlock]):
    @property
    def spec(self) -> DetectorSpec:
        settings = self.settings
        return DetectorSpec("tdc", settings.period_us, settings.bins, settings.bin_ns)


class Digitizer(Detector[DigitizerS, DigitizerBlock]):
    """It sets `Flag.SATURATED` on a block in which any height reaches `full_scale`."""

    @property
    def spec(self) -> DetectorSpec:
        settings = self.settings
        tof = settings.period_us, settings.bins, settings.bin_ns
        return DetectorSpec("digitizer", *tof, full_scale=settings.full_scale)


class Adc(Detector[AdcS, AdcBlock]):
    @property
    def spec(self) -> DetectorSpec:
        return DetectorSpec("adc", 1e6 / self.settings.sample_rate_hz, makes_clock=True)
