"""What an ideal overtone tube transmits, for assigning peaks and fitting rates.

Time is counted in ticks of the drive. An ion at overtone m takes m ticks to cross a segment.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import constants, fft

from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.errors import InputError
from acqd.header import DriftTube, Header

_HIGHEST_OVERTONE = 200
_CELLS_PER_TICK = 48


@dataclass(frozen=True)
class Geometry:
    phases: int
    segments: int
    segment_m: float
    gap_fraction: float
    """The elimination gap's length over the segment's."""

    @classmethod
    def of(cls, header: Header) -> Self:
        method = header.method or {}
        try:
            gap_cm = float(method["elimination_cm"])
            segment_cm = float(method["transmission_cm"]) + gap_cm
            phases, segments = int(method["phases"]), int(method["segments"])
        except (KeyError, TypeError, ValueError):
            raise InputError("this recording does not describe an overtone drift tube") from None
        return cls(phases, segments, segment_cm / 100, gap_cm / segment_cm)

    @cached_property
    def overtones(self) -> list[Fraction]:
        """The overtones that transmit any ions.

        Each gap fires a tick after the last, so an ion meets it m − 1 ticks later in its cycle.
        Where that is a whole cycle, m = 1, 1 + φ, … Where it is p/q of one, the ion dodges q
        firings a cycle, which makes the narrower side peaks such as m = 3 and m = 7/3.
        """
        overtones = {
            1 + Fraction(self.phases * p, q)
            for q in range(1, self.phases)
            for p in range(_HIGHEST_OVERTONE * q // self.phases)
        }
        return sorted(m for m in overtones if self.window_ticks(m) > 0)

    def is_main(self, overtone: Fraction) -> bool:
        return (overtone - 1) % self.phases == 0

    def window_ticks(self, overtone: Fraction) -> float:
        """How long a stretch of a resonant beam gets through, without diffusion."""
        firings = ((overtone - 1) / self.phases).denominator
        return self.phases / firings - 1 - float(overtone) * self.gap_fraction

    def resolving_power(self, overtone: Fraction, spread: float) -> float:
        """An estimate. Off resonance, the beam's phase slips at every gap but the first."""
        slips = self.segments - 1
        window = self.window_ticks(overtone) / (float(overtone) * slips)
        return float(1 / np.hypot(window, FWHM_PER_SIGMA * spread / np.sqrt(slips)))

    def spread(self, charge: int, tube: DriftTube) -> float:
        """Diffusion's standard deviation of the time to cross a segment, relative to that time."""
        energy_j = abs(charge) * constants.e * tube.field_v_per_m * self.segment_m
        return float(np.sqrt(2 * constants.k * tube.temperature_k / energy_j))


@dataclass(frozen=True)
class Species:
    """An ion that enters the tube in one shape, and may change to a second and back."""

    fundamental_hz: float
    shape_change: float = 0.0
    """The relative change in cross section from the first shape to the second."""
    forward_per_s: float = 0.0
    reverse_per_s: float = 0.0


def transmission(
    frequency_hz: NDArray[np.float64], species: Species, geometry: Geometry, spread: float
) -> NDArray[np.float64]:
    """The fraction of a steady beam that passes every gap, in either shape."""
    overtones = frequency_hz / species.fundamental_hz
    lowest, highest = np.sort([overtones, overtones * (1 + species.shape_change)], axis=0)
    # Most frequencies are too far from every resonance for any ion to pass, and need no work.
    in_reach = np.zeros(len(overtones), np.bool_)
    for m in geometry.overtones:
        slack = geometry.window_ticks(m) / (geometry.segments - 1)
        slack += 4 * spread * float(m) / np.sqrt(geometry.segments - 1)
        in_reach |= (lowest < float(m) + slack) & (highest > float(m) - slack)
    passed = np.zeros(len(overtones))
    passed[in_reach] = _propagate(frequency_hz[in_reach], species, geometry, spread)
    return passed


def _propagate(
    frequency_hz: NDArray[np.float64], species: Species, geometry: Geometry, spread: float
) -> NDArray[np.float64]:
    """Carry the beam through the segments.

    It is a density over the moment in the drive's cycle at which ions reach a gap. A segment
    delays, blurs and mixes the two shapes, which is a product for each harmonic of that density.
    """
    cells = geometry.phases * _CELLS_PER_TICK
    segment_s = np.array([1, 1 + species.shape_change]) / species.fundamental_hz
    ticks = segment_s[:, None, None] * frequency_hz[:, None]
    angular = 2 * np.pi * np.arange(cells // 2 + 1) / geometry.phases
    conversions = segment_s * (species.forward_per_s, species.reverse_per_s)
    exponents = -1j * angular * (ticks - 1) - (angular * ticks * spread) ** 2 / 2
    segment = _exponential(exponents - conversions[:, None, None], conversions)

    since_firing = np.arange(cells) / _CELLS_PER_TICK
    last_safe = geometry.phases - ticks * geometry.gap_fraction
    safe = np.clip((last_safe - since_firing) * _CELLS_PER_TICK, 0, 1) * (since_firing >= 1)

    # Single precision is ample, and twice as fast.
    shapes = 2 if species.forward_per_s else 1
    step = segment[:shapes, :shapes].astype(np.complex64)
    mask = safe[:shapes].astype(np.float32)
    density = np.zeros_like(mask)
    density[0] = 1
    for _ in range(geometry.segments):
        density = fft.irfft((step * fft.rfft(density)).sum(axis=1), cells) * mask
    return np.asarray(np.maximum(density.mean(axis=-1).sum(axis=0), 0.0))


def _exponential(
    diagonal: NDArray[np.complex128], conversions: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """exp([[a, reverse], [forward, b]]) for arrays a and b. scipy's expm is far slower on them."""
    forward, reverse = conversions
    mean, half = (diagonal[0] + diagonal[1]) / 2, (diagonal[0] - diagonal[1]) / 2
    root = np.sqrt(half**2 + forward * reverse + 1e-14)
    upper, lower = np.exp(mean + root), np.exp(mean - root)
    even, odd = (upper + lower) / 2, (upper - lower) / (2 * root)
    return np.array([[even + odd * half, odd * reverse], [odd * forward, even - odd * half]])
