"""Low-field ion motion in a drift tube: mobility, cross section and peak width."""

import math

from scipy.constants import Boltzmann, atomic_mass, elementary_charge, torr, zero_Celsius

from acqd.header import DriftTube

GAS_MASS_DA = {"N2": 28.0134, "He": 4.002602, "air": 28.9647, "Ar": 39.948, "CO2": 44.0095}
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def mobility_from_drift(drift_ms: float, tube: DriftTube) -> float:
    """K in m²/Vs, of an ion that spends all of `drift_ms` in the tube."""
    return tube.length_m / (tube.field_v_per_m * drift_ms / 1e3)


def reduced_mobility(mobility_m2_per_vs: float, tube: DriftTube) -> float:
    """K0 in cm²/Vs: the mobility at 760 Torr and 273.15 K."""
    return 1e4 * mobility_m2_per_vs * tube.pressure_torr / 760 * zero_Celsius / tube.temperature_k


def drift_time_ms(k0_cm2_per_vs: float, tube: DriftTube) -> float:
    return reduced_mobility(mobility_from_drift(1.0, tube), tube) / k0_cm2_per_vs


def cross_section(mobility_m2_per_vs: float, mass_da: float, charge: int, tube: DriftTube) -> float:
    """Ω in Å², by the Mason-Schamp equation."""
    gas_da = GAS_MASS_DA[tube.gas]
    reduced_kg = atomic_mass * mass_da * gas_da / (mass_da + gas_da)
    thermal_j = Boltzmann * tube.temperature_k
    density_per_m3 = tube.pressure_torr * torr / thermal_j
    per_density = 3 / 16 * abs(charge) * elementary_charge / density_per_m3
    return 1e20 * per_density * math.sqrt(math.tau / (reduced_kg * thermal_j)) / mobility_m2_per_vs


def peak_width_ms(drift_ms: float, open_ms: float, charge: int, tube: DriftTube) -> float:
    """The FWHM that the gate opening and diffusion give."""
    energy_j = abs(charge) * elementary_charge * tube.field_v_per_m * tube.length_m
    diffusion_limit = math.sqrt(energy_j / (16 * Boltzmann * tube.temperature_k * math.log(2)))
    return math.hypot(open_ms, drift_ms / diffusion_limit)
