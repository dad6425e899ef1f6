"""Ions, and how they move through a gas."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, Self

import numpy as np
from pydantic import Field

from acqd.hal import KnownIon
from acqd.settings import Settings
from acqd_sim.bench import Floats

ELEMENTARY_CHARGE_C = 1.602176634e-19
BOLTZMANN_J_PER_K = 1.380649e-23
DALTON_KG = 1.66053906660e-27
PASCAL_PER_TORR = 101325 / 760
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
ISOTOPE_SPACING_DA = 1.0029
"""Between neighbouring isotope peaks of a peptide, on average."""

_GAS_MASS_DA = {"N2": 28.0134, "He": 4.002602, "air": 28.9647, "Ar": 39.948, "CO2": 44.0095}

# Atoms one and two daltons heavy, per dalton of the average residue, C4.94 H7.76 N1.36 O1.48 S0.04.
_PLUS_ONE_PER_DA = 5.42e-4
_PLUS_TWO_PER_DA = 4.4e-5


class Ion(Settings):
    name: str = Field(max_length=100)
    """What to call it."""
    mz: float = Field(ge=1, le=1e5)
    """Monoisotopic."""
    charge: int = Field(1, ge=1, le=100)
    """In elementary charges."""
    ions_per_s: float = Field(ge=0, le=1e12)
    """Detectable ions that reach the trap or gate."""


class Elution(Settings):
    at_s: float = Field(ge=0, le=1e6)
    """The apex, since the start of the run."""
    fwhm_s: float = Field(ge=1e-3, le=1e6)
    """The width of the Gaussian peak."""


class Species(Ion):
    ccs_a2: float = Field(ge=10, le=1e5)
    """Collision cross section in the tube's gas."""
    ccs_spread: float = Field(0.0, ge=0, le=0.15)
    """The cross section's relative standard deviation, for a broad peak such as a protein's."""
    elution: Elution | None = None
    """A chromatographic peak, with `ions_per_s` at its apex. Default: steady."""

    @property
    def elution_s(self) -> tuple[float, float]:
        """The apex and standard deviation of its chromatographic peak, which may be endless."""
        peak = self.elution
        return (0.0, math.inf) if peak is None else (peak.at_s, peak.fwhm_s / FWHM_PER_SIGMA)


def eluting(apex_s: Floats | float, sd_s: Floats | float, time_s: Floats | float) -> Floats:
    """The share of its highest current that a species has at this time."""
    return np.asarray(np.exp(-0.5 * ((time_s - apex_s) / sd_s) ** 2))


class TubeSettings(Settings):
    """The tube as it really is. `[drift_tube]` is what the user believes."""

    length_m: float = Field(2.1, ge=1e-3, le=100)
    """From the gate to the detector."""
    field_v_per_m: float = Field(2000.0, ge=1, le=1e6)
    """The drift field."""
    pressure_torr: float = Field(4.0, ge=0.01, le=1e4)
    """The gas pressure."""
    temperature_k: float = Field(300.0, ge=10, le=2000)
    """The gas temperature."""
    gas: Literal["N2", "He", "air", "Ar", "CO2"] = "N2"
    """The drift gas."""

    def under(self, conditions: Mapping[str, Callable[[], float]]) -> Self | None:
        """The tube as a bench's controls have it now. None if no ion can drift through it."""
        now = {name: value() for name, value in dict(conditions).items()}
        if "drift_v" in now:
            now["field_v_per_m"] = abs(now.pop("drift_v")) / self.length_m
        if min(now.values(), default=1) < 1e-6:
            return None
        return self.model_copy(update=now) if now else self

    def mobility_m2_per_vs(self, ion: Species) -> float:
        """The Mason-Schamp equation."""
        thermal_j = BOLTZMANN_J_PER_K * self.temperature_k
        density_per_m3 = self.pressure_torr * PASCAL_PER_TORR / thermal_j
        reduced_kg = DALTON_KG / (1 / (ion.mz * ion.charge) + 1 / _GAS_MASS_DA[self.gas])
        charge_c = ion.charge * ELEMENTARY_CHARGE_C
        collisions = density_per_m3 * ion.ccs_a2 * 1e-20
        return 3 / 16 * charge_c / collisions * math.sqrt(2 * math.pi / (reduced_kg * thermal_j))

    def speed_m_per_s(self, ion: Species) -> float:
        return self.mobility_m2_per_vs(ion) * self.field_v_per_m

    def drift_s(self, ion: Species) -> float:
        return self.length_m / self.speed_m_per_s(ion)

    def spread_s(self, ion: Species) -> float:
        """The standard deviation that diffusion gives the drift time."""
        thermal_v = BOLTZMANN_J_PER_K * self.temperature_k / (ion.charge * ELEMENTARY_CHARGE_C)
        diffusion_m2_per_s = thermal_v * self.mobility_m2_per_vs(ion)
        return math.sqrt(2 * diffusion_m2_per_s * self.drift_s(ion)) / self.speed_m_per_s(ion)

    def peak_sd_s(self, ion: Species) -> float:
        """The standard deviation of the drift time, from diffusion and the spread of shapes."""
        return math.hypot(self.spread_s(ion), ion.ccs_spread * self.drift_s(ion))

    def truth(self, ion: Species, source_scale: float, transfer_ms: float = 0.0) -> KnownIon:
        to_standard = self.pressure_torr / 760 * 273.15 / self.temperature_k
        return KnownIon(
            name=ion.name,
            mz=ion.mz,
            charge=ion.charge,
            drift_ms=self.drift_s(ion) * 1e3 + transfer_ms,
            k0_cm2_per_vs=self.mobility_m2_per_vs(ion) * 1e4 * to_standard,
            ccs_a2=ion.ccs_a2,
            ions_per_s=ion.ions_per_s * source_scale,
        )


def isotope_pattern(ion: Ion) -> tuple[Floats, Floats]:
    """The m/z and the share of each isotope peak of an average peptide of this mass."""
    one, two = (ion.mz * ion.charge * rate for rate in (_PLUS_ONE_PER_DA, _PLUS_TWO_PER_DA))
    peaks = math.ceil(one + 2 * two + 6 * math.sqrt(one + 4 * two)) + 2
    # Heavy atoms are rare and independent, so the extra mass is a sum of two Poisson variables.
    turn = np.exp(-2j * np.pi * np.arange(2 * peaks) / (2 * peaks))
    shares = np.fft.ifft(np.exp(one * (turn - 1) + two * (turn**2 - 1))).real[:peaks]
    kept = np.flatnonzero(shares > 1e-5)
    return ion.mz + kept * ISOTOPE_SPACING_DA / ion.charge, shares[kept] / shares[kept].sum()
