"""The TOF and its TDC, behind any tube."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from acqd.hal import DetectorSpec, Flag, Tdc, TdcBlock, TdcSettings
from acqd.settings import Settings
from acqd_sim.bench import Floats, Played
from acqd_sim.faults import TdcFault
from acqd_sim.ions import FWHM_PER_SIGMA, Ion, isotope_pattern
from acqd_sim.mixture import Mixture
from acqd_sim.stream import Signal, SimDetector, SimDetectorSettings
from acqd_sim.tube import Tube

_MAX_IONS_A_BLOCK = 2e6
_RINGING_NS = 50

B = TypeVar("B", bound=TdcBlock)


class TofSettings(Settings):
    """The mass spectrometer as it really is. `[mass_calibration]` is what the user believes."""

    slope_per_us: float = Field(math.sqrt(500) / 50, ge=1e-3, le=1e3)
    """Flight time = √(m/z) / slope + intercept."""
    intercept_us: float = Field(0.0, ge=0, le=1e3)
    """The delay from extraction pulse to flight."""
    period_us: float | None = Field(None, ge=1, le=1e6)
    """The pulser's real period, if it differs from `detector.period_us`."""
    resolving_power: float = Field(7000.0, ge=10, le=1e7)
    """m/z over its FWHM."""
    dark_counts_per_s: float = Field(2000.0, ge=0, le=1e8)
    """Spread evenly over all scans and bins."""
    dead_time_ns: float = Field(1.0, ge=0, le=1e4)
    """The dead time of each TDC anode."""
    anodes: int = Field(256, ge=1, le=4096)
    """The TDC's anodes. A real input has one."""

    def flight_ns(self, mz: Floats) -> Floats:
        return (np.sqrt(mz) / self.slope_per_us + self.intercept_us) * 1e3


class SimTofSettings(SimDetectorSettings, TdcSettings):
    period_us: float = Field(100.0, ge=1, le=1e6)
    """The time between TOF extraction pulses."""
    bin_ns: PositiveFloat = 1.6
    """The width of a TOF bin."""
    tof: TofSettings = TofSettings()
    """The mass spectrometer."""
    faults: tuple[TdcFault, ...] = Field((), max_length=100)
    """What goes wrong, and when."""

    @property
    def true_period_s(self) -> float:
        return (self.tof.period_us or self.period_us) / 1e6

    def check_flights(self, ions: Sequence[Ion]) -> None:
        """Raise `ValueError` if an ion would still be in flight at the next extraction."""
        for ion in ions:
            flight_us = self.tof.flight_ns(isotope_pattern(ion)[0])[-1] / 1e3
            if flight_us >= self.period_us:
                raise ValueError(
                    f"{ion.name} flies for {flight_us:.4g} µs, which is longer than period_us"
                )


class Tof:
    """Each extraction takes the ions that leave the tube within half a period of it."""

    def __init__(
        self,
        settings: SimTofSettings,
        ions: Sequence[Ion],
        tube: Tube,
        mixture: Mixture | None,
        rng: np.random.Generator,
    ) -> None:
        self.period_s = settings.true_period_s
        self._tof, self._tube, self._mixture, self._rng = settings.tof, tube, mixture, rng
        patterns = [isotope_pattern(ion) for ion in ions]
        self._shares = [shares for _, shares in patterns]
        self._mzs = np.concatenate([[], *(mz for mz, _ in patterns)])

    def hits(self, played: Played, ticks_s: Floats) -> tuple[NDArray[np.int64], Floats, Flag]:
        """The scan and flight time of everything that hits the detector."""
        rng, tof, scans = self._rng, self._tof, len(ticks_s) - 1
        expected = self._tube.arrivals(played, ticks_s - self.period_s / 2)
        dark = tof.dark_counts_per_s * self.period_s * scans
        kept = _MAX_IONS_A_BLOCK / max(expected.sum() + dark, _MAX_IONS_A_BLOCK)
        scan, mz = self._draw_species(expected * kept)
        flooded = False
        if self._mixture:
            more_scans, more_mzs, flooded = self._mixture.extracted(
                played, ticks_s, _MAX_IONS_A_BLOCK
            )
            scan, mz = np.append(scan, more_scans), np.append(mz, more_mzs)
        flight_ns = tof.flight_ns(mz)
        sd_ns = (flight_ns - tof.intercept_us * 1e3) / (2 * tof.resolving_power) / FWHM_PER_SIGMA
        flight_ns += sd_ns * rng.standard_normal(len(mz))
        strays, period_ns = rng.poisson(dark * kept), self.period_s * 1e9
        scan = np.append(scan, rng.integers(scans, size=strays))
        flight_ns = np.append(flight_ns, rng.uniform(0, period_ns, strays))
        in_scan = (flight_ns >= 0) & (flight_ns < period_ns)
        flags = Flag.OVERFLOW if flooded or kept < 1 else Flag.NONE
        return scan[in_scan], flight_ns[in_scan], flags

    def _draw_species(self, expected: Floats) -> tuple[NDArray[np.int64], Floats]:
        """The scan and m/z of each ion, given the mean number of each species in each scan."""
        rng, scans = self._rng, expected.shape[1]
        hits, first = [np.empty(0, np.int64)], 0
        for shares, per_scan in zip(self._shares, expected, strict=True):
            counts = rng.poisson(np.outer(shares, per_scan).ravel())
            hits.append(np.repeat(np.arange(first, first + len(counts)), counts))
            first += len(counts)
        peak, scan = np.divmod(np.concatenate(hits), scans)
        return scan, self._mzs[peak]


def sorted_cells(
    scan: NDArray[np.int64], flight_ns: Floats, scans: int, settings: TdcSettings
) -> NDArray[Any]:
    """scan × bins + bin of each hit that falls within the bins, ascending."""
    bins = (flight_ns / settings.bin_ns).astype(np.int64)
    cells = (scan * settings.bins + bins)[bins < settings.bins]
    # Narrow integers sort twice as fast.
    return np.sort(cells.astype(np.min_scalar_type(scans * settings.bins)))


def scans_of(
    cells: NDArray[Any], ticks_s: Floats, markers: NDArray[np.bool_], bins: int, flags: Flag
) -> TdcBlock:
    times_ns = np.rint(ticks_s[:-1] * 1e9).astype(np.int64)
    offsets = np.searchsorted(cells, np.arange(len(markers) + 1) * bins)
    return TdcBlock(times_ns, markers, offsets, (cells % bins).astype(np.int32), flags)


class TofSignal(Signal[TdcBlock]):
    """What a TDC counts of the TOF's ions."""

    block = TdcBlock

    def __init__(self, settings: SimTofSettings, tof: Tof, rng: np.random.Generator) -> None:
        super().__init__(tof.period_s)
        self._settings, self._tof, self._rng = settings, tof, rng

    def _record(self, played: Played, ticks_s: Floats, markers: NDArray[np.bool_]) -> TdcBlock:
        scan, flight_ns, flags = self._tof.hits(played, ticks_s)
        cells = sorted_cells(*self._count(scan, flight_ns), len(markers), self._settings)
        return scans_of(cells, ticks_s, markers, self._settings.bins, flags)

    def _count(
        self, scan: NDArray[np.int64], flight_ns: Floats
    ) -> tuple[NDArray[np.int64], Floats]:
        """The hits that do not fall in the dead time of their anode."""
        tof = self._settings.tof
        dead_ps = round(tof.dead_time_ns * 1e3)
        if not dead_ps or not len(scan):
            return scan, flight_ns
        # Lay every anode's scans end to end on one time line, a dead time apart.
        stride_ps = math.ceil(self.tick_s * 1e12) + dead_ps
        lane = scan * tof.anodes + self._rng.integers(tof.anodes, size=len(scan))
        hits_ps = np.sort(lane * stride_ps + (flight_ns * 1e3).astype(np.int64))
        lane, flight_ps = np.divmod(hits_ps[counted(hits_ps, dead_ps)], stride_ps)
        return lane // tof.anodes, flight_ps / 1e3

    def lose(self, block: TdcBlock, lost: NDArray[np.bool_]) -> TdcBlock:
        return without_scans(block, lost)

    def doubled(self, tick: TdcBlock) -> TdcBlock:
        return split_by_ringing(tick, self._settings.bin_ns)


def without_scans(block: B, lost: NDArray[np.bool_]) -> B:
    """The block with these scans emptied, and flagged."""
    points = np.diff(block.offsets)
    kept = np.repeat(~lost, points)
    values = {key: vars(block)[key][kept] for key in ("bins", "heights") if key in vars(block)}
    offsets = np.append(0, np.cumsum(points * ~lost))
    return replace(block, offsets=offsets, flags=block.flags | Flag.OVERFLOW, **values)


def split_by_ringing(scan: B, bin_ns: float) -> B:
    """The two scans that a detector sees when an extraction pulse rings."""
    early = round(_RINGING_NS / bin_ns)
    return replace(
        scan,
        times_ns=scan.times_ns[0] + np.array([0, _RINGING_NS]),
        markers=np.append(scan.markers, False),
        offsets=np.array([0, np.searchsorted(scan.bins, early), len(scan.bins)]),
        bins=np.where(scan.bins < early, scan.bins, scan.bins - early),
    )


def counted(hits: NDArray[np.int64], dead_time: int) -> NDArray[np.bool_]:
    """Which of these ascending hits a counter sees. A missed hit does not prolong the dead time."""
    seen = np.concatenate([[True], np.diff(hits) >= dead_time, [True]])
    latest = np.flatnonzero(seen[:-1] & ~seen[1:])
    while len(latest):
        following = np.searchsorted(hits, hits[latest] + dead_time)
        latest = following[~seen[following]]
        seen[latest] = True
    return seen[:-1]


S = TypeVar("S", bound=SimTofSettings)


class SimTof(SimDetector[S, TdcBlock], Tdc[S]):
    """A simulated TDC. A subclass says which ions there are, and which tube they go through."""

    @property
    @abstractmethod
    def ions(self) -> Sequence[Ion]:
        """One for each row that the tube gives."""

    @abstractmethod
    def tube(self, rng: np.random.Generator) -> Tube:
        """An empty tube for a new stream. Its windows are scans, half a period early."""

    def mixture(self, rng: np.random.Generator) -> Mixture | None:
        """Further ions for a new stream, too many kinds to give each a row of the tube."""
        return None

    @property
    def spec(self) -> DetectorSpec:
        tof, spec = self.settings.tof, self._paced(super().spec)
        return replace(spec, dead_time_ns=tof.dead_time_ns or None, anodes=tof.anodes)

    def tof(self, rng: np.random.Generator) -> Tof:
        return Tof(self.settings, self.ions, self.tube(rng), self.mixture(rng), rng)

    def signal(self, rng: np.random.Generator) -> TofSignal:
        return TofSignal(self.settings, self.tof(rng), rng)
