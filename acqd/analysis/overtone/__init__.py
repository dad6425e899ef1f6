"""The peaks of an overtone scan: overtone numbers, cross sections and conversion rates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from acqd.analysis import mobility
from acqd.analysis.overtone.assign import assign_overtones, find_fundamentals
from acqd.analysis.overtone.model import Geometry
from acqd.analysis.overtone.rates import Conformer, Kinetics, fit_kinetics
from acqd.analysis.overtone.scan import Resonance, Scan
from acqd.analysis.peaks.ions import find_ions
from acqd.analysis.peaks.peak import DEFAULT_THRESHOLD, Peak, check_threshold, signal_to_noise
from acqd.errors import InputError
from acqd.frame import Intensities
from acqd.header import Header

__all__ = ["Conformer", "Kinetics", "find_overtone_peaks", "fit_conversion_rates"]

_MZ_TOLERANCE = 1.0
_FEWEST_OVERTONES_FOR_A_RATE = 3
_WORST_MISFIT = 10.0
_GREATEST_SPREAD = 0.03
"""The diffusion spread assumed without `[drift_tube]`: that of a 1+ ion in Lee's tube."""


def find_overtone_peaks(
    intensities: Intensities,
    header: Header,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    mass_da: float | None = None,
    charge: int | None = None,
    rates: bool = True,
    clipped: "Intensities | None" = None,
    saturated_bins: Sequence[tuple[int, int]] = (),
) -> list[Peak]:
    """One `Peak` for each resonance of each ion, in order of m/z and then of frequency.

    Peaks below `threshold` times the largest area are left out. `mass_da` and `charge` stand in
    where isotopes do not give them. With `rates`, the peaks of a conformer that changes shape
    carry its rate, taken as irreversible; that fit takes some seconds for each ion.
    All peaks of an ion are marked saturated if its bins are non-zero in `clipped`, or lie in one
    of the inclusive ranges of `saturated_bins`.
    """
    check_threshold(threshold)
    is_saturated = np.zeros(intensities.shape[-1], np.bool_)
    if clipped is not None:
        is_saturated |= np.asarray(clipped.sum(axis=0)) > 0
    for first, last in saturated_bins:
        is_saturated[first : last + 1] = True
    ions = _find_ions(intensities, header, threshold, mass_da, charge)
    least = threshold * max((peak.area for ion in ions for peak in ion.resonances), default=0.0)
    peaks = [
        replace(peak, saturated=bool(is_saturated[ion.bins].any()))
        for ion in ions
        if any(resonance.area >= least for resonance in ion.resonances)
        for peak in ion.peaks(rates)
        if peak.area >= least
    ]
    return sorted(peaks, key=lambda peak: (peak.bin, peak.frequency_hz))


def fit_conversion_rates(
    intensities: Intensities,
    header: Header,
    mz: float,
    *,
    charge: int | None = None,
    reversible: bool = False,
) -> Kinetics:
    """The conformers of the ion at `mz`, and the rates at which they change shape."""
    ions = _find_ions(intensities, header, 0.0, None, charge)
    near = [ion for ion in ions if abs((ion.identity.mz or np.inf) - mz) <= _MZ_TOLERANCE]
    if not near:
        raise InputError(f"the scan has no ion with peaks within {_MZ_TOLERANCE:g} of m/z {mz:g}")
    if (kinetics := near[0].kinetics(reversible)) is None:
        raise InputError(
            f"a rate needs the ion's charge, the [drift_tube] table, and a conformer with peaks at "
            f"{_FEWEST_OVERTONES_FOR_A_RATE} or more of the main overtones"
        )
    return kinetics


@dataclass(frozen=True)
class _Ion:
    """One m/z, with its isotopes gathered."""

    header: Header
    geometry: Geometry
    identity: Peak
    """The fields that all its peaks share."""
    bins: NDArray[np.int64]
    scan: Scan
    resonances: list[Resonance]
    overtones: list[Fraction | None]

    def kinetics(self, reversible: bool) -> Kinetics | None:
        tube, charge = self.header.drift_tube, self.identity.charge
        seen = find_fundamentals(self.resonances, self.overtones, self.geometry)
        if not tube or not charge or max(seen.values(), default=0) < _FEWEST_OVERTONES_FOR_A_RATE:
            return None
        spread = self.geometry.spread(charge, tube)
        return fit_kinetics(self.scan, list(seen), self.geometry, spread, reversible)

    def peaks(self, rates: bool) -> Iterator[Peak]:
        level = self.scan.baseline(self.resonances)
        kinetics = self.kinetics(reversible=False) if rates else None
        conformers = kinetics.conformers if kinetics and kinetics.misfit < _WORST_MISFIT else ()
        for resonance, overtone in zip(self.resonances, self.overtones, strict=True):
            area, area_sd = resonance.area - level * resonance.points, math.sqrt(resonance.area)
            peak = replace(
                self.identity,
                frequency_hz=resonance.frequency_hz,
                area=area,
                area_sd=area_sd,
                height=resonance.height - level,
                snr=signal_to_noise(area, area_sd),
            )
            if resonance.is_resolved:
                sharpness = resonance.resolving_power
                peak = replace(peak, fwhm_hz=resonance.fwhm_hz, resolving_power=sharpness)
            if overtone is not None:
                peak = replace(
                    self._with_mobility(peak, resonance.frequency_hz / float(overtone)),
                    overtone=int(overtone) if overtone.denominator == 1 else None,
                    conversion_rate_per_s=_rate(conformers, resonance, float(overtone)),
                )
            yield peak

    def _with_mobility(self, peak: Peak, fundamental_hz: float) -> Peak:
        if (tube := self.header.drift_tube) is None:
            return peak
        k_m2_per_vs = fundamental_hz * self.geometry.segment_m / tube.field_v_per_m
        return replace(peak, k0=mobility.reduced_mobility(k_m2_per_vs, tube)).with_mass(tube)


def _rate(conformers: tuple[Conformer, ...], resonance: Resonance, overtone: float) -> float | None:
    """The conversion rate of the conformer that resonates here, if there is exactly one."""
    rates = [
        conformer.rate_per_s
        for conformer in conformers
        if abs(overtone * conformer.fundamental_hz - resonance.frequency_hz) < resonance.fwhm_hz / 2
    ]
    return rates[0] if len(rates) == 1 else None


def _find_ions(
    intensities: Intensities,
    header: Header,
    threshold: float,
    mass_da: float | None,
    charge: int | None,
) -> list[_Ion]:
    """Strongest first."""
    axes, tube, geometry = header.axes, header.drift_tube, Geometry.of(header)
    if intensities.ndim != 2 or len(axes.frequency_hz or ()) != intensities.shape[0]:
        raise InputError("an overtone scan needs TOF bins, and a drive frequency for every row")
    frame: csc_array[Any] = csc_array(intensities, dtype=np.float64)
    if not np.all((frame.data >= 0) & np.isfinite(frame.data)):
        raise InputError("an overtone scan holds counts, and this one has values that are not")
    spectrum = csr_array(frame.sum(axis=0)[np.newaxis])
    ions = []
    for found in find_ions(spectrum, axes, threshold / 10, ion_intensity=1.0):
        scan = Scan.of_rows(np.array(axes.frequency_hz), frame[:, found.bins].sum(axis=1))
        if resonances := scan.resonances():
            mz, mz_sd = found.mz(axes)
            identity = Peak(
                bin=found.bin,
                mz=mz,
                mz_sd=mz_sd,
                charge=found.charge,
                polarity=header.sample.polarity,
                area=0.0,
                resolving_power=None,
                snr=None,
            ).with_mass(None, mass_da, charge)
            spread = geometry.spread(identity.charge or 1, tube) if tube else _GREATEST_SPREAD
            overtones = assign_overtones(resonances, scan, geometry, spread)
            ions.append(_Ion(header, geometry, identity, found.bins, scan, resonances, overtones))
    return ions
