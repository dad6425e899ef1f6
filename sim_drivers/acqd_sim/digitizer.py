"""The instrument of `tdc.py`, with a digitizer in place of its TDC."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from acqd.hal import (
    DetectorSpec,
    DeviceIdentity,
    Digitizer,
    DigitizerBlock,
    DigitizerSettings,
    Flag,
)
from acqd_sim.bench import Floats, Played
from acqd_sim.stream import Signal, SimDetector
from acqd_sim.tdc import SimTdc, SimTdcSettings
from acqd_sim.tof import Tof, scans_of, sorted_cells, split_by_ringing, without_scans

_PULSE_SHAPE = np.array([0.2, 0.6, 0.2])
"""The share of a pulse's area in the bin before its own, in its own, and in the next."""


class SimDigitizerSettings(SimTdcSettings, DigitizerSettings):
    pulse_area: float = Field(20.0, ge=0.1, le=1e6)
    """The mean area of one ion's pulse, in codes."""
    pulse_spread: float = Field(0.5, ge=0.01, le=1)
    """That area's relative standard deviation."""
    threshold: int = Field(2, ge=1, le=2**24)
    """Zero suppression drops samples below this."""


class DigitizerSignal(Signal[DigitizerBlock]):
    """Pulses add up where they overlap. There is no dead time."""

    block = DigitizerBlock

    def __init__(self, settings: SimDigitizerSettings, tof: Tof, rng: np.random.Generator) -> None:
        super().__init__(tof.period_s)
        self._settings, self._tof, self._rng = settings, tof, rng

    def _record(
        self, played: Played, ticks_s: Floats, markers: NDArray[np.bool_]
    ) -> DigitizerBlock:
        settings = self._settings
        scan, flight_ns, flags = self._tof.hits(played, ticks_s)
        cells, heights = self._samples(sorted_cells(scan, flight_ns, len(markers), settings))
        kept = np.flatnonzero(
            (heights >= settings.threshold) & (cells >= 0) & (cells < len(markers) * settings.bins)
        )
        if heights.max(initial=0) >= settings.full_scale:
            flags |= Flag.SATURATED
        scans = scans_of(cells[kept], ticks_s, markers, settings.bins, flags)
        clipped = np.minimum(heights[kept], settings.full_scale).astype(np.int32)
        return DigitizerBlock(**vars(scans), heights=clipped)

    def _samples(self, hits: NDArray[np.int64]) -> tuple[NDArray[np.int64], Floats]:
        """The cell and the height of every sample that a pulse reaches, given each pulse's cell."""
        if not len(hits):
            return np.empty(0, np.int64), np.empty(0)
        width, variance = len(_PULSE_SHAPE), self._settings.pulse_spread**2
        areas = self._rng.gamma(1 / variance, self._settings.pulse_area * variance, len(hits))
        # Close up the empty stretches between pulses, so that one short convolution serves.
        hits = hits.astype(np.int64)
        lengths = np.minimum(np.diff(hits, append=hits[-1] + width), width)
        places = np.cumsum(lengths) - lengths
        heights = np.convolve(np.bincount(places, areas), _PULSE_SHAPE)
        cells = np.repeat(hits - places - width // 2, lengths) + np.arange(len(heights))
        return cells, np.rint(heights)

    def lose(self, block: DigitizerBlock, lost: NDArray[np.bool_]) -> DigitizerBlock:
        return without_scans(block, lost)

    def doubled(self, tick: DigitizerBlock) -> DigitizerBlock:
        return split_by_ringing(tick, self._settings.bin_ns)


class SimDigitizer(
    SimDetector[SimDigitizerSettings, DigitizerBlock], Digitizer[SimDigitizerSettings]
):
    settings_model = SimDigitizerSettings

    def __init__(self, settings: SimDigitizerSettings) -> None:
        super().__init__(settings)
        self._instrument = SimTdc(settings)  # for its sample, trap and tube; it is never started

    @property
    def spec(self) -> DetectorSpec:
        return self._paced(super().spec)

    def signal(self, rng: np.random.Generator) -> DigitizerSignal:
        self._instrument.settings = self.settings
        return DigitizerSignal(self.settings, self._instrument.tof(rng), rng)

    def _open(self) -> DeviceIdentity:
        with self._instrument as instrument:
            return instrument.identity.model_copy(update={"model": "Simulated IMS-TOF digitizer"})
