"""Calibration of m/z: flight time = √(m/z) / slope + intercept."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from acqd.analysis.calibration.fit import LineFit, fit_line
from acqd.analysis.peaks import Peak
from acqd.errors import InputError
from acqd.header import Axes
from acqd.settings import Settings

_TOLERANCE = 30e-6
_UNKNOWN_BIN_NS = 1.0


class MzCalibration(Settings):
    slope_per_us: PositiveFloat
    intercept_us: float
    relative_sd: NonNegativeFloat = 0.0
    """The scatter of the calibrants about the line."""
    bin_ns: PositiveFloat | None = None
    """Of the run that it was made on. The intercept includes half a bin."""

    def calibrated_axes(self, axes: Axes) -> Axes:
        _require_bins(axes)
        bin_ns = axes.bin_ns or self.bin_ns or _UNKNOWN_BIN_NS
        return axes.model_copy(
            update={
                "bin_ns": bin_ns,
                "mz_slope_per_us": self.slope_per_us,
                "mz_intercept_us": self.intercept_us + ((self.bin_ns or bin_ns) - bin_ns) / 2e3,
            }
        )

    def with_its_error(self, peak: Peak) -> Peak:
        return replace(peak, mz_sd=math.hypot(peak.mz_sd or 0, self.relative_sd * (peak.mz or 0)))


def fit_mz(axes: Axes, references: Sequence[tuple[float, float]]) -> tuple[MzCalibration, LineFit]:
    """Fit the calibration to pairs of shown and true m/z. One pair keeps the intercept.

    Where `axes` has no calibration, a TOF bin stands for the m/z shown.
    """
    _require_bins(axes)
    shown, true = np.array(references, dtype=float).T
    bin_ns = axes.bin_ns or _UNKNOWN_BIN_NS
    bin_us = bin_ns / 1e3
    if axes.mz_slope_per_us is None or axes.bin_ns is None:
        flight_us = shown * bin_us
    else:
        flight_us = np.sqrt(shown) / axes.mz_slope_per_us + axes.mz_intercept_us
    fit = fit_line(
        "m/z",
        [f"{mz:.10g}" for mz in true],
        true,
        (np.sqrt(true), flight_us),
        to_value=np.square,
        # A line is placed to a fraction of a bin at best.
        tolerance=max(_TOLERANCE, 0.5 * bin_us / float(np.median(flight_us))),
        intercept=axes.mz_intercept_us,
    )
    values = {"slope_per_us": 1 / fit.slope, "intercept_us": fit.intercept, "bin_ns": bin_ns}
    return MzCalibration.parse(values | {"relative_sd": fit.relative_sd}), fit


def calibrate_mz(axes: Axes, references: Sequence[tuple[float, float]]) -> Axes:
    """`axes` with the calibration that `fit_mz` finds."""
    return fit_mz(axes, references)[0].calibrated_axes(axes)


def _require_bins(axes: Axes) -> None:
    if axes.bins is None:
        raise InputError("a trace has no m/z axis to calibrate")
