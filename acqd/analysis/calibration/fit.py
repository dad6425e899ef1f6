"""The straight line behind both calibrations, with its residuals and its check for an outlier."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acqd.analysis.baseline import Trace
from acqd.errors import InputError

_FEWEST_TO_NAME_AN_OUTLIER = 4
_OUTLIER_FACTOR = 4.0
"""Without an outlier, the worst residual of the rest is at least this many times smaller."""


@dataclass(frozen=True)
class Calibrant:
    name: str
    true: float
    calibrated: float
    """Its measured value, after calibration."""
    is_used: bool

    @property
    def residual(self) -> float:
        """The relative error after calibration."""
        return self.calibrated / self.true - 1


@dataclass(frozen=True)
class LineFit:
    """measured = slope × expected + intercept."""

    quantity: str
    slope: float
    intercept: float
    calibrants: tuple[Calibrant, ...]
    tolerance: float
    """The largest relative residual that gives no warning."""

    @property
    def relative_sd(self) -> float:
        """The relative standard deviation of a calibrated value. 0 with one or two calibrants."""
        residuals = np.array([c.residual for c in self.calibrants if c.is_used])
        return float(np.sqrt(residuals @ residuals / max(len(residuals) - 2, 1)))

    def format_residual(self, residual: float) -> str:
        if self.quantity == "m/z":
            return f"{round(1e6 * residual, 1) + 0:+.1f} ppm"
        return f"{round(100 * residual, 2) + 0:+.2f} %"

    @property
    def warnings(self) -> list[str]:
        warnings = [
            f"the {self.quantity} calibrant {c.name} does not fit the others: it is off by "
            f"{self.format_residual(c.residual)}, and was left out"
            for c in self.calibrants
            if not c.is_used
        ]
        worst = max((c for c in self.calibrants if c.is_used), key=lambda c: abs(c.residual))
        if abs(worst.residual) > self.tolerance:
            warnings.append(
                f"the {self.quantity} calibrants do not fit one line: {worst.name} is off by "
                f"{self.format_residual(worst.residual)}, but the fault may be another's; "
                "check their values, or add more"
            )
        return warnings


def fit_line(
    quantity: str,
    names: Sequence[str],
    true: Trace,
    points: tuple[Trace, Trace],
    *,
    to_value: Callable[[Trace], Trace],
    tolerance: float,
    intercept: float = 0.0,
) -> LineFit:
    """`points` are the expected and measured values. A single one keeps the `intercept` given.

    `to_value` turns each calibrant's expected value back into the unit of `true`.
    """
    expected, measured = points
    if len(np.unique(measured)) < len(measured) or len(np.unique(expected)) < min(len(true), 2):
        raise InputError(f"the {quantity} calibration names the same ion twice")

    def fitted(used: list[int]) -> LineFit:
        slope, offset = (measured[0] - intercept) / expected[0], intercept
        if len(used) > 1:
            spread = expected[used] - expected[used].mean()
            slope = spread @ measured[used] / max(spread @ spread, 1e-300)
            offset = measured[used].mean() - slope * expected[used].mean()
        values = to_value((measured - offset) / (slope or 1.0))
        calibrants = (
            Calibrant(name, float(true[i]), float(values[i]), i in used)
            for i, name in enumerate(names)
        )
        return LineFit(quantity, float(slope), float(offset), tuple(calibrants), tolerance)

    def worst(fit: LineFit) -> float:
        return max(abs(c.residual) for c in fit.calibrants if c.is_used)

    used = list(range(len(true)))
    best = fitted(used)
    while len(used) >= _FEWEST_TO_NAME_AN_OUTLIER:
        fits = {out: fitted([i for i in used if i != out]) for out in used}
        out, fit = min(fits.items(), key=lambda pair: worst(pair[1]))
        miss = abs(fit.calibrants[out].residual)
        if miss <= max(tolerance, 2 * _OUTLIER_FACTOR * worst(fit)) and (
            worst(best) <= max(tolerance, _OUTLIER_FACTOR * worst(fit))
        ):
            break
        best = fit
        used.remove(out)
    if not best.slope > 0:
        raise InputError(
            f"the {quantity} calibration has larger ions arriving sooner; check its values"
        )
    return best
