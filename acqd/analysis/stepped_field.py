"""Cross sections without a calibrant, from one sample at several drift voltages.

An ion arrives at t = t0 + d / K0, where t0 is its time outside the tube and

    d = (L² / V) · (P / 760 Torr) · (273.15 K / T)

is the drift time that an ion of unit reduced mobility would have. So a straight line through t
against d gives K0 from its slope, and t0 from its intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from acqd.analysis import mobility
from acqd.analysis.peaks import Peak
from acqd.errors import InputError
from acqd.header import DriftTube

MIN_FIELDS = 3
"""Two points always lie on a line, so it takes a third to check it."""

_SAME_FIELD = 0.01
"""Runs whose d differ by less than this share are replicates."""
_SAME_MZ, _SAME_MZ_SHARE = 0.05, 1e-4
"""Peaks are of one m/z within the larger of these. That is less than any isotope spacing."""
_READING_ERROR = 1e-4
"""The least relative error of a point: no gauge or voltmeter repeats better than this."""
_NOTABLE_SCATTER = 1e-3
"""Scatter about the line, as a share of the time, that could move a cross section by 0.5 %."""
_CHANCE = 1e-3
"""Scatter is real if the peaks' own errors would give it less often than this."""
_NOTABLE_T0 = -0.02
"""A t0 below this fraction of the shortest arrival time is too negative to be a timing offset."""
_SEED_PEAKS, _SCORED_PEAKS = 5, 30


@dataclass(frozen=True)
class FieldStep:
    """One run: its conditions and its peaks."""

    name: str
    tube: DriftTube
    peaks: Sequence[Peak]

    @property
    def unit_drift_ms(self) -> float:
        """d: the drift time at K0 = 1 cm²/Vs."""
        return mobility.drift_time_ms(1.0, self.tube)


class FitPoint(NamedTuple):
    run: str
    drift_v: float
    unit_drift_ms: float
    arrival_ms: float
    arrival_sd_ms: float
    residual_ms: float


@dataclass(frozen=True)
class IonFit:
    """A name that ends in `_sd` is one standard deviation. It omits the gauges' calibration."""

    mz: float | None
    charge: int | None
    k0: float | None
    """In cm²/Vs. None if the ion does not arrive sooner in a higher field."""
    k0_sd: float | None
    ccs: float | None
    """In Å². It needs the ion's mass and charge."""
    ccs_sd: float | None
    t0_ms: float
    t0_sd_ms: float
    area: float
    """The mean over the runs."""
    warning: str | None
    """Why the fit is not to be trusted."""
    points: tuple[FitPoint, ...]

    def as_dict(self) -> dict[str, Any]:
        fields = vars(self) | {"points": [point._asdict() for point in self.points]}
        optional = ("mz", "charge", "warning")
        return {k: value for k, value in fields.items() if value is not None or k not in optional}


def fit_stepped_field(steps: Sequence[FieldStep]) -> tuple[list[IonFit], list[str]]:
    """A fit for each ion that is found at three fields or more, and warnings."""
    if (fields := _count_fields(steps)) < MIN_FIELDS:
        raise InputError(
            f"a stepped-field fit needs runs at {MIN_FIELDS} or more drift voltages, "
            f"and these have {fields}"
        )
    for step in steps:
        if (step.tube.length_m, step.tube.gas) != (steps[0].tube.length_m, steps[0].tube.gas):
            raise InputError(f"{steps[0].name} and {step.name} differ in tube length or gas")
    tracks = _follow_ions(steps)
    fits = [_fit(t) for t in tracks if _count_fields([step for step, _ in t]) >= MIN_FIELDS]
    warnings = []
    if too_few := len(tracks) - len(fits):
        warnings.append(f"{too_few} ions are left out: found at fewer than {MIN_FIELDS} voltages")
    return sorted(fits, key=lambda fit: (fit.mz or 0.0, -(fit.k0 or 0.0))), warnings


def _count_fields(steps: Sequence[FieldStep]) -> int:
    ordered = np.sort([step.unit_drift_ms for step in steps])
    return int(len(ordered) and 1 + np.sum(ordered[1:] > ordered[:-1] * (1 + _SAME_FIELD)))


def _follow_ions(steps: Sequence[FieldStep]) -> list[list[tuple[FieldStep, Peak]]]:
    """For each peak of the richest run, the same ion in each run that has it.

    Two peaks are one ion if each is the other's nearest, among those of its m/z, once drift times
    are scaled to the same field. There is no limit on the distance: a point that lies off the
    line must show in the fit, and not be dropped.
    """
    reference = max(steps, key=lambda step: len(step.peaks))
    t0_ms = _common_t0_ms(reference, steps)
    tracks: list[list[tuple[FieldStep, Peak]]] = [[] for _ in reference.peaks]
    for step in steps:
        if step.peaks:
            misses = _misses_ms(reference.peaks, reference, step, t0_ms)
            for row, column in enumerate(misses.argmin(axis=1)):
                if np.isfinite(misses[row, column]) and misses[:, column].argmin() == row:
                    tracks[row].append((step, step.peaks[column]))
    return tracks


def _misses_ms(
    peaks: Sequence[Peak], reference: FieldStep, step: FieldStep, t0_ms: float
) -> np.ndarray[Any, Any]:
    """Reference peaks × the step's peaks: the distance from predicted to measured arrival time."""
    scale = step.unit_drift_ms / reference.unit_drift_ms
    predicted_ms = t0_ms + (_column(peaks, "drift_ms") - t0_ms) * scale
    misses = np.abs(predicted_ms[:, None] - _column(step.peaks, "drift_ms"))
    mzs, charges = _column(peaks, "mz")[:, None], _column(peaks, "charge")[:, None]
    # A comparison with NaN, which is "not known", is false and so rules nothing out.
    differs = np.abs(mzs - _column(step.peaks, "mz")) > np.maximum(_SAME_MZ, _SAME_MZ_SHARE * mzs)
    differs |= np.abs(charges - _column(step.peaks, "charge")) > 0
    return np.where(differs, np.inf, misses)


def _common_t0_ms(reference: FieldStep, steps: Sequence[FieldStep]) -> float:
    """A rough t0 for all ions: the candidate from pairs of strong peaks that matches the most."""
    others = [step for step in steps if step.peaks and _count_fields([step, reference]) > 1]
    if not others:
        return 0.0
    far = max(others, key=lambda step: abs(np.log(step.unit_drift_ms / reference.unit_drift_ms)))
    strong = sorted(reference.peaks, key=lambda peak: -peak.area)[:_SCORED_PEAKS]
    scale, guesses = far.unit_drift_ms / reference.unit_drift_ms, [0.0]
    for seed in strong[:_SEED_PEAKS]:
        alike = np.isfinite(_misses_ms([seed], reference, far, 0.0)[0])
        seed_ms = _column([seed], "drift_ms")[0]
        t0s_ms = (_column(far.peaks, "drift_ms")[alike] - seed_ms * scale) / (1 - scale)
        guesses += [t0_ms for t0_ms in t0s_ms if abs(t0_ms) < seed_ms / 2]
    widths_ms = np.nan_to_num(_column(strong, "fwhm_ms"), nan=1.0)

    def matches(t0_ms: float) -> float:
        nearest = [_misses_ms(strong, reference, step, t0_ms).min(axis=1) for step in others]
        return float(np.exp(-((np.array(nearest) / widths_ms) ** 2)).sum())

    return max(guesses, key=matches)


def _fit(track: Sequence[tuple[FieldStep, Peak]]) -> IonFit:
    steps, peaks = [step for step, _ in track], [peak for _, peak in track]
    unit_ms = np.array([step.unit_drift_ms for step in steps])
    arrival_ms = _column(peaks, "drift_ms")
    sd_ms = np.hypot(np.nan_to_num(_column(peaks, "drift_sd_ms")), _READING_ERROR * arrival_ms)
    (slope, t0_ms), covariance = np.polyfit(unit_ms, arrival_ms, 1, w=1 / sd_ms, cov="unscaled")
    residual_ms, freedom = arrival_ms - t0_ms - slope * unit_ms, len(track) - 2
    chi_square = float(np.sum((residual_ms / sd_ms) ** 2))
    slope_sd, t0_sd_ms = np.sqrt(np.diag(covariance) * max(1.0, chi_square / freedom))

    scatter = np.sqrt(np.sum((residual_ms / arrival_ms) ** 2) / freedom)
    warning = None
    if slope <= 0:
        warning = "not a drifting ion: it is no faster in a higher field"
    elif scatter > _NOTABLE_SCATTER and chdtrc(freedom, chi_square) < _CHANCE:
        warning = f"not linear: the points scatter by {100 * scatter:.2f} % about the fit"
    elif t0_ms + 3 * t0_sd_ms < _NOTABLE_T0 * arrival_ms.min():
        warning = f"t0 is negative, {t0_ms:.2f} ms: is the voltage read across the tube alone?"

    known = max(peaks, key=lambda peak: (peak.mass_da is not None, peak.area))
    k0 = k0_sd = ccs = ccs_sd = None
    if slope > 0:
        k0, k0_sd = float(1 / slope), float(slope_sd / slope**2)
        if known.mass_da and known.charge:
            mean_k = fmean(step.tube.temperature_k for step in steps)
            tube = steps[0].tube.model_copy(update={"temperature_k": mean_k})
            k_m2_per_vs = k0 / mobility.reduced_mobility(1.0, tube)
            ccs = mobility.cross_section(k_m2_per_vs, known.mass_da, known.charge, tube)
            ccs_sd = ccs * k0_sd / k0
    figures = np.column_stack([unit_ms, arrival_ms, sd_ms, residual_ms]).tolist()
    points = [
        FitPoint(step.name, step.tube.field_v_per_m * step.tube.length_m, *row)
        for step, row in zip(steps, figures, strict=True)
    ]
    return IonFit(
        mz=known.mz,
        charge=known.charge,
        k0=k0,
        k0_sd=k0_sd,
        ccs=ccs,
        ccs_sd=ccs_sd,
        t0_ms=float(t0_ms),
        t0_sd_ms=float(t0_sd_ms),
        area=fmean(peak.area for peak in peaks),
        warning=warning,
        points=tuple(sorted(points, key=lambda point: point.drift_v)),
    )


def _column(peaks: Sequence[Peak], field: str) -> np.ndarray[Any, Any]:
    """NaN where it is not known."""
    return np.array([getattr(peak, field) for peak in peaks], dtype=float)
