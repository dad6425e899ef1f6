"""Complex samples: a protein digest, and chemical noise.

They have thousands of peaks with few ions in each, so their ions are drawn one by one. The cost
then follows the ion current, and not the number of species.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from acqd.settings import Settings
from acqd_sim.bench import Floats, Played
from acqd_sim.inlet import Inlet
from acqd_sim.ions import Elution, Species, TubeSettings, eluting, isotope_pattern

_TREND_A2_PER_ROOT_DA = {1: 9.6, 2: 10.5, 3: 13.0, 4: 14.3}
"""By charge: a peptide's cross section in N2 over the root of its mass. Plausible choices."""
_TREND_SCATTER = 0.04
"""The relative standard deviation of cross sections about their trend line."""
_CHARGE_SHARES = {1: 0.15, 2: 0.5, 3: 0.28, 4: 0.07}
_MASS_PER_NUCLEON_DA = 1.0005
_MASS_DEFECT_SD_DA = 0.08
"""Organic ions of one nominal mass differ by about this much."""
_LONGEST_DRIFT_S = 10.0
"""Slower ions are lost to the walls."""


class _MassRange(Settings):
    lowest_mz: float = Field(350.0, ge=50, le=1e4)
    """The lowest m/z."""
    highest_mz: float = Field(1500.0, ge=50, le=1e4)
    """The highest m/z."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.highest_mz < self.lowest_mz + 2:
            raise ValueError("highest_mz must be at least 2 above lowest_mz")
        return self


class DigestSettings(_MassRange):
    peptides: int = Field(0, ge=0, le=10_000)
    """How many, each with one charge from 1 to 4."""
    ions_per_s: float = Field(2e6, ge=0, le=1e9)
    """The total current of all peptides."""
    abundance_decades: float = Field(0.7, ge=0, le=3)
    """The standard deviation of log₁₀ abundance."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Chooses the peptides. `detector.seed` changes only the noise."""
    gradient_s: float | None = Field(None, gt=0, le=1e6)
    """Each peptide elutes at a random time up to this. Default: infusion."""
    elution_fwhm_s: float = Field(15.0, ge=1e-3, le=1e6)
    """The width of each peptide's chromatographic peak."""

    def species(self) -> list[Species]:
        rng, count = np.random.default_rng(self.seed), self.peptides
        charges = rng.choice(list(_CHARGE_SHARES), count, p=list(_CHARGE_SHARES.values()))
        # Tryptic peptides crowd the lower third of the range.
        mzs = self.lowest_mz + (self.highest_mz - self.lowest_mz) * rng.beta(1.5, 3, count)
        off_trend = rng.lognormal(0, _TREND_SCATTER, count)
        abundances = 10 ** rng.normal(0, self.abundance_decades, count)
        currents = self.ions_per_s * abundances / abundances.sum()
        peptides = [
            on_trend_line(f"peptide {i + 1}", mzs[i], charge, currents[i], off_trend[i])
            for i, charge in enumerate(charges.tolist())
        ]
        if self.gradient_s is None:
            return peptides
        return [
            ion.model_copy(update={"elution": Elution(at_s=at_s, fwhm_s=self.elution_fwhm_s)})
            for ion, at_s in zip(peptides, rng.uniform(0, self.gradient_s, count), strict=True)
        ]


class ChemicalNoiseSettings(_MassRange):
    ions_per_s: float = Field(0.0, ge=0, le=1e9)
    """Its total current, half 1+ and half 2+."""

    def species(self) -> list[Species]:
        """The typical ion of each nominal mass and charge, weaker towards high m/z."""
        if not self.ions_per_s:
            return []
        species = []
        for charge in (1, 2):
            step = _MASS_PER_NUCLEON_DA / charge
            mzs = step * np.arange(math.ceil(self.lowest_mz / step), self.highest_mz / step)
            shares = mzs**-2 / np.sum(mzs**-2)
            species += [
                on_trend_line("chemical noise", mz, charge, self.ions_per_s / 2 * share)
                for mz, share in zip(mzs, shares, strict=True)
            ]
        return species


def on_trend_line(
    name: str, mz: float, charge: int, ions_per_s: float, ccs_factor: float = 1.0
) -> Species:
    """An ion with the cross section of a typical peptide, times `ccs_factor`."""
    ccs_a2 = ccs_factor * _TREND_A2_PER_ROOT_DA[charge] * math.sqrt(mz * charge)
    return Species(name=name, mz=mz, charge=charge, ccs_a2=ccs_a2, ions_per_s=ions_per_s)


class MixturePeaks(NamedTuple):
    """Gaussian peaks in m/z and drift time, as they reach the TOF. One entry for each."""

    mz: Floats
    mz_sd: Floats
    drift_s: Floats
    drift_sd_s: Floats
    ions_per_s: Floats
    apex_s: Floats
    elution_sd_s: Floats

    @classmethod
    def of(cls, peptides: Sequence[Species], noise: Sequence[Species], tube: TubeSettings) -> Self:
        rows = []
        for ion in peptides:
            transit = tube.drift_s(ion), tube.peak_sd_s(ion)
            rows += [
                (mz, 0.0, *transit, share * ion.ions_per_s, *ion.elution_s)
                for mz, share in zip(*isotope_pattern(ion), strict=True)
            ]
        for ion in noise:
            mz_sd, drift_s = _MASS_DEFECT_SD_DA / ion.charge, tube.drift_s(ion)
            drift_sd_s = math.hypot(tube.spread_s(ion), _TREND_SCATTER * drift_s)
            rows.append((ion.mz, mz_sd, drift_s, drift_sd_s, ion.ions_per_s, *ion.elution_s))
        return cls(*np.reshape(rows, (-1, 7)).T.copy())


class Mixture:
    """The ions of a complex sample in a drift tube, which starts empty."""

    def __init__(
        self,
        peaks: MixturePeaks,
        source_scale: float,
        inlet: Inlet,
        rng: np.random.Generator,
        tube: TubeSettings,
        conditions: Mapping[str, Callable[[], float]],
        transfer_s: float,
    ) -> None:
        self._tube, self._conditions, self._transfer_s = tube, conditions, transfer_s
        self._peaks, self._inlet, self._rng = peaks, inlet, rng
        self._ions_per_s = peaks.ions_per_s * source_scale
        # Of the ions in the tube: the scan that will extract each, counted from the next one.
        self._scans = np.empty(0, np.int32)
        self._mzs = np.empty(0, np.float32)

    def extracted(
        self, played: Played, ticks_s: Floats, max_ions: float
    ) -> tuple[NDArray[np.int64], Floats, bool]:
        """The scan and m/z of each ion that the next scans extract.

        At most about `max_ions` enter the tube in one call. The flag says that more should have.
        """
        peaks, rng, scan_s = self._peaks, self._rng, ticks_s[1] - ticks_s[0]
        admitted_s = np.maximum(self._inlet.admit(played, ticks_s)[0], 0.0)
        slowing = self._slowing()
        expected = (
            self._ions_per_s * admitted_s.sum() * (peaks.drift_s * slowing < _LONGEST_DRIFT_S)
        )
        expected *= eluting(peaks.apex_s, peaks.elution_sd_s, ticks_s.mean())
        kept = max_ions / max(expected.sum(), max_ions)
        counts = rng.poisson(expected * kept)
        if ions := int(counts.sum()):
            entering = rng.multinomial(ions, admitted_s / admitted_s.sum())
            scans = np.repeat(np.arange(len(entering), dtype=np.float64), entering)
            rng.shuffle(scans)
            scans += rng.random(ions, np.float32)
            arrival_s, sd_s = peaks.drift_s * slowing + self._transfer_s, peaks.drift_sd_s * slowing
            scans += _scatter(arrival_s / scan_s, sd_s / scan_s, counts, rng)
            self._scans = np.append(self._scans, np.rint(scans).clip(0).astype(np.int32))
            self._mzs = np.append(self._mzs, _scatter(peaks.mz, peaks.mz_sd, counts, rng))
        due = self._scans < len(admitted_s)
        extracted = self._scans[due].astype(np.int64), self._mzs[due].astype(np.float64), kept < 1
        self._scans, self._mzs = self._scans[~due] - len(admitted_s), self._mzs[~due]
        return extracted

    def _slowing(self) -> float:
        """Drift times now, over those in the configured tube. Widths are scaled alike."""
        now = self._tube.under(self._conditions)
        ion = on_trend_line("any ion", mz=500, charge=1, ions_per_s=0)
        return math.inf if now is None else now.drift_s(ion) / self._tube.drift_s(ion)


def _scatter(
    means: Floats, sds: Floats, counts: NDArray[np.int64], rng: np.random.Generator
) -> NDArray[np.float32]:
    """`counts[i]` values from each normal distribution. Single precision is enough, and faster."""
    values = rng.standard_normal(int(counts.sum()), np.float32)
    values *= np.repeat(sds.astype(np.float32), counts)
    values += np.repeat(means.astype(np.float32), counts)
    return values
