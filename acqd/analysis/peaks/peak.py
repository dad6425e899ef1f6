"""One line of a peak list, and the rules that every list follows."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from acqd.analysis import mobility
from acqd.errors import InputError
from acqd.header import DriftTube

DEFAULT_THRESHOLD = 0.005


@dataclass(frozen=True, kw_only=True)
class Peak:
    """One ion at one mobility, with its isotopes gathered. None is "not known"."""

    mz: float | None = None
    """Of the lightest isotope seen, or of the whole envelope if isotopes are not resolved."""
    charge: int | None = None
    mass_da: float | None = None
    """Of the ion, with its charge carriers."""
    drift_ms: float | None = None
    fwhm_ms: float | None = None
    frequency_hz: float | None = None
    fwhm_hz: float | None = None
    overtone: int | None = None
    area: float
    """The sum of the peak's intensities, above the baseline."""
    height: float | None = None
    resolving_power: float | None
    """Position over FWHM."""
    snr: float | None
    """Height over the baseline's standard deviation. None where that is zero."""
    k0: float | None = None
    """Reduced mobility, in cm²/Vs."""
    ccs: float | None = None
    """Collision cross section, in Å²."""
    conversion_rate_per_s: float | None = None
    saturated: bool = False
    """The detector clipped, so the area is too low and the width too great."""
    scan: float | None = None
    fwhm_scans: float | None = None
    bin: float | None = None
    """The TOF bin at which `mz` was read."""

    def with_mass(
        self, tube: DriftTube | None, mass_da: float | None = None, charge: int | None = None
    ) -> Self:
        """Fill in charge, mass and cross section, as far as they are known."""
        charge, mass_da = self.charge or charge, self.mass_da or mass_da
        if charge is None and mass_da is not None:
            charge = max(1, round(mass_da / self.mz)) if self.mz else 1
        if self.mz and charge:
            mass_da = self.mz * charge
        ccs = None
        if tube and self.k0 and mass_da and charge:
            k_m2_per_vs = self.k0 / mobility.reduced_mobility(1.0, tube)
            ccs = mobility.cross_section(k_m2_per_vs, mass_da, charge, tube)
        return replace(self, charge=charge, mass_da=mass_da, ccs=ccs)

    def as_dict(self) -> dict[str, Any]:
        """The fields that apply. `snr` and `resolving_power` are always there."""
        return {
            name: value
            for name, value in asdict(self).items()
            if value is not None or name in ("snr", "resolving_power")
        }


def signal_to_noise(height: float, noise: float) -> float | None:
    """None where the baseline is flat, to within the rounding of a decoder."""
    return height / noise if noise > 1e-9 * height else None


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise InputError(f"the threshold is a share of the largest peak, 0 to 1, not {threshold:g}")
