"""One line of a peak list."""

from dataclasses import asdict, dataclass
from typing import Any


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

    def as_dict(self) -> dict[str, Any]:
        """The fields that apply. `snr` and `resolving_power` are always there."""
        return {
            name: value
            for name, value in asdict(self).items()
            if value is not None or name in ("snr", "resolving_power")
        }
