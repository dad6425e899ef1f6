"""Multiplexed frames drawn one ion at a time, with their truth, for testing and timing decoders.

These are the samples that labs bring: broad proteins, chemical noise, weak isotopes, isomers and
crowded digests. Their packets are unequal, and a decoder is not told so.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import maximum_filter, uniform_filter
from scipy.sparse import csr_array

Array = NDArray[np.float64]

PEAK_SIGMA_SCANS = 1.3
PEAK_SIGMA_BINS = 1.6
MEAN_PULSE = 40.0
"""One ion's mean height on a digitizer. Heights have a gamma distribution of shape 2."""
ISOTOPE_BINS = 58.0
"""The isotope spacing of a 1+ ion near m/z 600, in bins of 1 ns."""
FEATURE_BOX = (7, 9)
"""Scans × bins that hold a sharp peak."""


class Ions(NamedTuple):
    """The drift time and the TOF bin of each."""

    scan: Array
    bin: Array

    @classmethod
    def join(cls, *groups: Self) -> Self:
        return cls(*(np.concatenate(axis) for axis in zip(*groups, strict=True)))


@dataclass(frozen=True)
class Scene:
    """An instrument, and a source of samples for it. The same seed gives the same frames."""

    bits: NDArray[np.uint8]
    phases: int
    rng: np.random.Generator
    short_fill: float = 0.75
    """The size of a packet that follows another directly, so that the trap had less time."""

    @property
    def scans(self) -> int:
        return len(self.bits) * self.phases

    @property
    def weights(self) -> Array:
        sizes = np.where(np.roll(self.bits, 1), self.short_fill, 1.0)[self.bits == 1]
        return np.asarray(sizes / sizes.mean())

    def peak(
        self,
        ions: float,
        scan: float,
        bin_: float,
        sigma_scans: float = PEAK_SIGMA_SCANS,
        sigma_bins: float = PEAK_SIGMA_BINS,
    ) -> Ions:
        count = self.rng.poisson(ions)
        return Ions(
            self.rng.normal(scan, sigma_scans, count), self.rng.normal(bin_, sigma_bins, count)
        )

    def peptide(self, ions: float, scan: float, bin_: float, charge: int = 2) -> Ions:
        """A peak with the isotopes of a peptide at m/z 600: charge / 3 heavy atoms on average."""
        scans, bins = self.peak(ions, scan, bin_)
        return Ions(scans, bins + self.rng.poisson(charge / 3, len(bins)) * ISOTOPE_BINS / charge)

    def band(self, ions_a_bin: float, scan: float, sigma_scans: float, bins: int) -> Ions:
        """Chemical noise: something at every m/z, over a range of drift times."""
        count = self.rng.poisson(ions_a_bin * bins)
        return Ions(
            self.rng.normal(scan, sigma_scans, count), self.rng.uniform(-0.5, bins - 0.5, count)
        )

    def strays(self, ions: float, bins: int) -> Ions:
        count = self.rng.poisson(ions)
        return Ions(
            self.rng.uniform(0, self.scans, count), self.rng.uniform(-0.5, bins - 0.5, count)
        )

    def digest(self, species: int, ions: float, first_bin: int, end_bin: int) -> Ions:
        """Log-normal abundances, on the trend lines of charges 1 to 4."""
        charges = self.rng.choice([1, 2, 3, 4], species, p=[0.12, 0.45, 0.33, 0.1])
        places, amounts = self.rng.random(species), self.rng.lognormal(0, 1.5, species)
        trend = (0.28 + 0.18 * places) * (0.8 + 0.45 / charges) * self.rng.normal(1, 0.05, species)
        bins = first_bin + places * (end_bin - first_bin)
        rows = zip(ions * amounts / amounts.sum(), self.scans * trend, bins, charges, strict=True)
        return Ions.join(*(self.peptide(*row) for row in rows))

    def record(self, bins: int, *groups: Ions, digitizer: bool = False) -> tuple[Any, Any]:
        """The raw frame and the true one, as csr arrays."""
        scans, columns = np.rint(Ions.join(*groups)).astype(np.int64)
        is_seen = (columns >= 0) & (columns < bins)
        scans, columns = scans[is_seen], columns[is_seen]
        heights = np.ones(len(scans), np.int64)
        if digitizer:
            heights = np.ceil(self.rng.gamma(2, MEAN_PULSE / 2, len(scans))).astype(np.int64)
        shares = self.weights / self.weights.sum()
        delays = self.phases * self.rng.choice(np.flatnonzero(self.bits), len(scans), p=shares)
        raw, true = (
            csr_array((heights, (arrivals % self.scans, columns)), (self.scans, bins))
            for arrivals in (scans + delays, scans)
        )
        return raw, true


def weak_features(decoded: Any, true: Any, ion_intensity: float = 1.0) -> tuple[float, float]:
    """The share of true features of 30 to 100 ions that lose half their area, and the share of
    decoded features of 30 ions or more that are over two thirds false."""

    def boxes(frame: Any) -> tuple[Array, NDArray[np.bool_]]:
        ions = frame.astype(np.float32).toarray() * (np.prod(FEATURE_BOX) / ion_intensity)
        areas = uniform_filter(ions, FEATURE_BOX, mode="wrap")
        return areas, (areas >= 30) & (
            areas == maximum_filter(areas, [size + 2 for size in FEATURE_BOX])
        )

    (found, is_claimed), (real, is_feature) = boxes(decoded), boxes(true)
    is_weak = is_feature & (real < 100)
    return float(np.mean(found[is_weak] < real[is_weak] / 2)), float(
        np.mean(real[is_claimed] < found[is_claimed] / 3)
    )


def area(trace: ArrayLike, scan: float, reach: float) -> float:
    """The sum within `reach` scans of `scan`, wrapping round."""
    values = np.asarray(trace)
    distance = (np.arange(len(values)) - scan + len(values) / 2) % len(values) - len(values) / 2
    return float(values[np.abs(distance) <= reach].sum())


def ghost(trace: ArrayLike, reach: int) -> float:
    """The largest magnitude further than `reach` scans from the apex, over the apex."""
    values = np.asarray(trace)
    return float(
        np.abs(np.roll(values, reach - values.argmax())[2 * reach + 1 :]).max() / values.max()
    )
