"""One row of a peak list, and the rules that every list follows."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from acqd.analysis import mobility
from acqd.errors import InputError
from acqd.header import DriftTube, Polarity

DEFAULT_THRESHOLD = 0.005
"""The smallest area listed, relative to the largest, in a trace or a frequency scan."""
DEFAULT_FRAME_THRESHOLD = 0.001
"""The same for a TOF frame, where m/z separates weak ions from strong ones."""

_PROTON_DA = 1.007276467


@dataclass(frozen=True, kw_only=True)
class Peak:
    """One ion at one mobility, with its isotopes gathered. None is "not known".

    A name that ends in `_sd` is one standard deviation of the measurement.
    """

    mz: float | None = None
    """Of the lightest isotope seen, or of the whole envelope if isotopes are not resolved."""
    mz_sd: float | None = None
    charge: int | None = None
    """The number of charges. `polarity` gives their sign."""
    polarity: Polarity = "positive"
    mass_da: float | None = None
    """Of the ion, with its charge carriers."""
    neutral_mass_da: float | None = None
    """Of the molecule, if it was charged by gaining protons, or in negative mode by losing them."""
    drift_ms: float | None = None
    drift_sd_ms: float | None = None
    fwhm_ms: float | None = None
    frequency_hz: float | None = None
    fwhm_hz: float | None = None
    overtone: int | None = None
    area: float
    """The sum of the peak's intensities, above the baseline."""
    area_sd: float | None = None
    height: float | None = None
    resolving_power: float | None
    """Position over FWHM."""
    snr: float | None
    """Of ions, the area over its standard deviation. Of a voltage, the height over the noise."""
    k0: float | None = None
    """Reduced mobility, in cm²/Vs."""
    ccs: float | None = None
    """Collision cross section, in Å²."""
    conversion_rate_per_s: float | None = None
    saturated: bool = False
    """The detector clipped. The figures then rest on what did not clip, where there is enough."""
    mirror_scan: float | None = None
    """Set if the peak may be a mirror: the raw data fit as well with its ions at this scan."""
    mirror_ms: float | None = None
    scan: float | None = None
    scan_sd: float | None = None
    fwhm_scans: float | None = None
    bin: float | None = None
    """The TOF bin at which `mz` was read."""

    @property
    def charge_label(self) -> str:
        """As in "2+", or empty if the charge is not known."""
        return f"{self.charge}{'+' if self.polarity == 'positive' else '-'}" if self.charge else ""

    def with_mass(
        self, tube: DriftTube | None, mass_da: float | None = None, charge: int | None = None
    ) -> Self:
        """Fill in charge, mass and cross section, as far as they are known."""
        charge, mass_da = self.charge or charge, self.mass_da or mass_da
        if charge is None and mass_da is not None:
            charge = max(1, round(mass_da / self.mz)) if self.mz else 1
        neutral_da = ccs = None
        if self.mz and charge:
            mass_da = self.mz * charge
            neutral_da = mass_da - charge * _PROTON_DA * (1 if self.polarity == "positive" else -1)
        if tube and self.k0 and mass_da and charge:
            k_m2_per_vs = self.k0 / mobility.reduced_mobility(1.0, tube)
            ccs = mobility.cross_section(k_m2_per_vs, mass_da, charge, tube)
        return replace(self, charge=charge, mass_da=mass_da, neutral_mass_da=neutral_da, ccs=ccs)

    def as_dict(self) -> dict[str, Any]:
        """The fields that apply. `snr` and `resolving_power` are always there."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None or name in ("snr", "resolving_power")
        }


class PeakList(list[Peak]):
    """A list of peaks that also says how it was made."""

    def __init__(
        self, peaks: Iterable[Peak] = (), notes: Iterable[str] = (), warnings: Iterable[str] = ()
    ) -> None:
        super().__init__(peaks)
        self.notes = list(notes)
        """Choices that were made automatically, such as the peaks' direction."""
        self.warnings = list(warnings)


def signal_to_noise(signal: float, noise: float) -> float:
    """signal / noise. Single-precision rounding is added to the noise, to keep it finite."""
    return signal / math.hypot(noise, 1e-7 * signal) if signal else 0.0


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise InputError(f"the threshold is a share of the largest peak, 0 to 1, not {threshold:g}")
