"""Calibration of m/z and of cross section on ions whose values are known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acqd.analysis.mobility import GAS_MASS_DA
from acqd.analysis.peaks.detection import Trace
from acqd.analysis.peaks.peak import Peak
from acqd.errors import InputError
from acqd.header import Axes, DriftTube

_MZ_TOLERANCE = 0.1
_POSITION_TOLERANCE = 0.02


def calibrate_mz(axes: Axes, references: Sequence[tuple[float, float]]) -> Axes:
    """Refit flight time = √(m/z) / slope + intercept to pairs of shown and true m/z.

    One pair keeps the intercept. Where `axes` has no calibration, a TOF bin stands for the m/z
    shown.
    """
    if axes.bins is None:
        raise InputError("a trace has no m/z axis to calibrate")
    shown, true = np.array(references, dtype=float).T
    bin_ns = axes.bin_ns or 1.0
    if axes.mz_slope_per_us is None or axes.bin_ns is None:
        flight_us = shown * bin_ns / 1e3
    else:
        flight_us = np.sqrt(shown) / axes.mz_slope_per_us + axes.mz_intercept_us
    us_per_root, intercept_us = _line(np.sqrt(true), flight_us, axes.mz_intercept_us, "m/z")
    return axes.model_copy(
        update={
            "bin_ns": bin_ns,
            "mz_slope_per_us": 1 / us_per_root,
            "mz_intercept_us": intercept_us,
        }
    )


@dataclass(frozen=True)
class KnownCrossSection:
    """The cross section of the largest peak at an m/z, at a position, or at both."""

    ccs_a2: float
    mz: float | None = None
    position: float | None = None
    """A drift time in ms, or a drive frequency in Hz."""

    def find(self, peaks: Sequence[Peak]) -> Peak:
        matches = [peak for peak in peaks if self._matches(peak)]
        if not matches:
            wanted = [f"m/z {self.mz:g}"] if self.mz else []
            wanted += [f"position {self.position:g}"] if self.position else []
            raise InputError(f"there is no peak at {' and '.join(wanted)} to calibrate on")
        return max(matches, key=lambda peak: peak.area)

    def _matches(self, peak: Peak) -> bool:
        position = peak.frequency_hz or peak.drift_ms or math.inf
        reach = peak.fwhm_hz or peak.fwhm_ms
        return (self.mz is None or abs((peak.mz or math.inf) - self.mz) <= _MZ_TOLERANCE) and (
            self.position is None
            or abs(position - self.position) <= (reach or _POSITION_TOLERANCE * self.position) / 2
        )


def calibrate_cross_sections(
    peaks: Sequence[Peak], known: Sequence[KnownCrossSection], tube: DriftTube | None
) -> list[Peak]:
    """Single-field calibration: drift time = slope × Ω √μ / z + time spent outside the tube.

    One known ion fixes the slope alone. The tube's dimensions are not needed, and without a tube
    the gas is taken to be nitrogen. K0 is corrected with the cross section.
    """
    gas_da = GAS_MASS_DA[tube.gas if tube else "N2"]
    points = []
    for ion in known:
        peak = ion.find(peaks)
        slowness, scale = _slowness(peak), _mass_scale(peak, gas_da)
        if slowness is None or scale is None:
            raise InputError(
                f"the peak given as {ion.ccs_a2:g} Å² cannot calibrate: "
                "its drift time, mass or charge is not known"
            )
        points.append((ion.ccs_a2 * scale, slowness))
    expected, measured = np.array(points).T
    slope, intercept = _line(expected, measured, 0.0, "cross section")

    def calibrated(peak: Peak) -> Peak:
        slowness, scale = _slowness(peak), _mass_scale(peak, gas_da)
        if slowness is None or slowness <= intercept:
            return replace(peak, ccs=None, k0=None)
        ccs = (slowness - intercept) / slope / scale if scale else None
        k0 = peak.k0 * peak.ccs / ccs if peak.k0 and peak.ccs and ccs else None
        return replace(peak, ccs=ccs, k0=k0)

    return [calibrated(peak) for peak in peaks]


def _slowness(peak: Peak) -> float | None:
    """Proportional to the drift time, which an overtone peak has only through its mobility."""
    return 1 / peak.k0 if peak.k0 else peak.drift_ms


def _mass_scale(peak: Peak, gas_da: float) -> float | None:
    if not peak.mass_da or not peak.charge:
        return None
    return math.sqrt(peak.mass_da * gas_da / (peak.mass_da + gas_da)) / peak.charge


def _line(x: Trace, y: Trace, intercept: float, what: str) -> tuple[float, float]:
    """Slope and intercept. A single point keeps the intercept given."""
    if len(x) == 1:
        slope = (y[0] - intercept) / x[0]
    elif np.ptp(x) > 1e-6 * x.max() and np.ptp(y) > 0:
        slope, intercept = np.polyfit(x, y, 1)
    else:
        raise InputError(f"the {what} calibration names the same ion twice")
    if not slope > 0:
        raise InputError(
            f"the {what} calibration has larger ions arriving sooner; check its values"
        )
    return float(slope), float(intercept)
