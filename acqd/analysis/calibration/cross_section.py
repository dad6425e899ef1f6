"""Single-field calibration: drift time = slope × Ω √μ / z + the time spent outside the tube."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import PositiveFloat

from acqd.analysis.calibration.fit import LineFit, fit_line
from acqd.analysis.mobility import GAS_MASS_DA, drift_time_ms
from acqd.analysis.peaks import Peak
from acqd.errors import InputError
from acqd.header import DriftTube, Polarity
from acqd.settings import Settings

_MZ_TOLERANCE = 0.1
_POSITION_TOLERANCE = 0.02
_TOLERANCE = 0.015
_NOTABLE_CHANGE = 0.02


@dataclass(frozen=True)
class KnownCrossSection:
    """The cross section of the largest peak at an m/z, at a position, or at both."""

    ccs_a2: float
    mz: float | None = None
    position: float | None = None
    """A drift time in ms, or a drive frequency in Hz."""
    charge: int | None = None
    """Stands in if the peak's isotopes do not give it."""

    @property
    def name(self) -> str:
        wanted = [f"m/z {self.mz:.10g}"] if self.mz else []
        return " and ".join(wanted + ([f"position {self.position:g}"] if self.position else []))

    def find(self, peaks: Sequence[Peak]) -> Peak:
        matches = [peak for peak in peaks if self._matches(peak)]
        if not matches:
            raise InputError(f"there is no peak at {self.name} to calibrate on")
        return max(matches, key=lambda peak: peak.area).with_mass(None, None, self.charge)

    def _matches(self, peak: Peak) -> bool:
        position = peak.frequency_hz or peak.drift_ms or math.inf
        reach = peak.fwhm_hz or peak.fwhm_ms
        return (self.mz is None or abs((peak.mz or math.inf) - self.mz) <= _MZ_TOLERANCE) and (
            self.position is None
            or abs(position - self.position) <= (reach or _POSITION_TOLERANCE * self.position) / 2
        )


class CcsCalibration(Settings):
    slope_ms: PositiveFloat
    """Drift time per unit of Ω √μ / z, in ms per Å² √Da."""
    fixed_ms: float
    """The time spent outside the tube."""
    polarity: Polarity = "positive"
    drift_tube: DriftTube | None = None
    """The conditions of the calibration. Without them, the gas is taken to be nitrogen."""

    def calibrated_peaks(self, peaks: Sequence[Peak], tube: DriftTube | None) -> list[Peak]:
        """The peaks with calibrated cross section and K0. `tube` describes their own run."""
        own = self.drift_tube
        if own and tube and own.gas != tube.gas:
            raise InputError(f"the calibration was made in {own.gas}, and this run in {tube.gas}")
        slope_ms, gas_da = self.slope_ms * self._change(tube), _gas_da(own or tube)

        def calibrated(peak: Peak) -> Peak:
            drift_ms, scale = _drift_ms(peak, tube), _mass_scale(peak, gas_da)
            if drift_ms is None or drift_ms <= self.fixed_ms or scale is None:
                return replace(peak, ccs=None, k0=None)
            ccs = (drift_ms - self.fixed_ms) / slope_ms / scale
            return replace(
                peak, ccs=ccs, k0=peak.k0 * peak.ccs / ccs if peak.k0 and peak.ccs else None
            )

        return [calibrated(peak) for peak in peaks]

    def warnings(self, tube: DriftTube | None, polarity: Polarity) -> list[str]:
        """Warnings about applying this calibration to another run."""
        warnings = []
        if polarity != self.polarity:
            warnings.append(
                f"the calibration was made with {self.polarity} ions, and these are {polarity}"
            )
        if not tube or not self.drift_tube:
            warnings.append(
                "the calibration holds only at its own field, pressure and temperature, "
                "which cannot be checked without a drift_tube table in both"
            )
        elif abs((change := self._change(tube)) - 1) > _NOTABLE_CHANGE:
            warnings.append(
                f"this run's field, pressure and temperature change drift times by "
                f"{change - 1:+.1%}; that was allowed for, but calibrating anew is more exact"
            )
        return warnings

    def _change(self, tube: DriftTube | None) -> float:
        """The ratio of an ion's drift time in `tube` to that under the calibration's conditions."""
        if not tube or not (own := self.drift_tube):
            return 1.0
        # At a fixed cross section, K0 goes as one over the root of the temperature.
        heat = math.sqrt(tube.temperature_k / own.temperature_k)
        return heat * drift_time_ms(1.0, tube) / drift_time_ms(1.0, own)


def fit_cross_sections(
    peaks: Sequence[Peak], known: Sequence[KnownCrossSection], tube: DriftTube | None
) -> tuple[CcsCalibration, LineFit]:
    """One known ion fixes the slope alone. The tube's dimensions are not needed."""
    points = []
    for ion in known:
        peak = ion.find(peaks)
        drift_ms, scale = _drift_ms(peak, tube), _mass_scale(peak, _gas_da(tube))
        if drift_ms is None or scale is None:
            raise InputError(
                f"the peak given as {ion.ccs_a2:g} Å² cannot calibrate: "
                "its drift time, mass or charge is not known"
            )
        points.append((ion.ccs_a2, scale, drift_ms))
    true, scales, measured = np.array(points).T
    fit = fit_line(
        "cross section",
        [f"at {ion.name}" for ion in known],
        true,
        (true * scales, measured),
        to_value=lambda expected: expected / scales,
        tolerance=_TOLERANCE,
    )
    values = {"slope_ms": fit.slope, "fixed_ms": fit.intercept, "polarity": peak.polarity}
    return CcsCalibration.parse(values | {"drift_tube": tube}), fit


def calibrate_cross_sections(
    peaks: Sequence[Peak], known: Sequence[KnownCrossSection], tube: DriftTube | None
) -> list[Peak]:
    """`peaks` with the calibration that `fit_cross_sections` finds."""
    return fit_cross_sections(peaks, known, tube)[0].calibrated_peaks(peaks, tube)


def _gas_da(tube: DriftTube | None) -> float:
    return GAS_MASS_DA[tube.gas if tube else "N2"]


def _drift_ms(peak: Peak, tube: DriftTube | None) -> float | None:
    """An overtone peak has a drift time only through its mobility."""
    return peak.drift_ms or (drift_time_ms(peak.k0, tube) if peak.k0 and tube else None)


def _mass_scale(peak: Peak, gas_da: float) -> float | None:
    if not peak.mass_da or not peak.charge:
        return None
    return math.sqrt(peak.mass_da * gas_da / (peak.mass_da + gas_da)) / peak.charge
