"""The level of a trace where it has no peaks."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray

Trace: TypeAlias = NDArray[np.float64]

_SIGMA_PER_MAD = 1.4826
_MAX_ROUNDS = 30
_SHORTEST_PIECE_ROWS = 50
_SHORTEST_PIECE_SIGMAS = 14.0
"""Six peak widths. A spline with shorter pieces would follow the peaks."""
_LEAST_QUIET_SHARE = 0.75
"""A stiff baseline is accepted if it fits this fraction of the rows that the best one fits."""


def robust_sigma(residuals: Trace) -> float:
    """The standard deviation of noise about zero, unmoved by a minority of outliers."""
    return _SIGMA_PER_MAD * float(np.median(np.abs(residuals))) if len(residuals) else 0.0


def polynomial_baseline(trace: Trace, order: int) -> Trace:
    """A least-squares polynomial through the points that do not stand out from it."""
    rows = np.arange(len(trace))
    baseline = np.full(len(trace), np.median(trace))
    fitted = np.zeros(len(trace), np.bool_)
    for _ in range(_MAX_ROUNDS):
        residuals = trace - baseline
        quiet = np.abs(residuals) <= 3 * robust_sigma(residuals)
        if quiet.sum() <= 2 * (order + 1) or np.array_equal(quiet, fitted):
            break
        fitted = quiet
        # Asking for the full result stops NumPy from warning when the points are bunched.
        domain = (0, len(trace) - 1)
        polynomial, _ = Chebyshev.fit(rows[quiet], trace[quiet], order, domain=domain, full=True)
        baseline = polynomial(rows)
    return baseline


def adaptive_baseline(trace: Trace, peak_sigma: float) -> Trace:
    """The stiffest of a constant, a line and ever finer splines that follows the quiet rows.

    A flat baseline therefore leaves broad peaks whole, and a wandering one is still removed.
    """
    step = max(int(peak_sigma / 2), len(trace) // 20_000, 1)
    values = trace[: len(trace) // step * step].reshape(-1, step).mean(axis=1)
    rows = (np.arange(len(values)) + 0.5) * step - 0.5
    most_pieces = len(trace) / max(_SHORTEST_PIECE_SIGMAS * peak_sigma, _SHORTEST_PIECE_ROWS)
    shapes = [(0, 1), (1, 1)] + [(3, 2**n) for n in range(7) if 2**n <= most_pieces]
    splines = [_robust_spline(rows, values, degree, pieces) for degree, pieces in shapes]
    residuals = [values - spline(rows) for spline in splines]
    noise = min(map(_dip_sigma, residuals)) + 1e-9 * np.ptp(values)
    quiet = [np.count_nonzero(np.abs(residual) <= 2 * noise) for residual in residuals]
    good = (
        spline
        for spline, residual, count in zip(splines, residuals, quiet, strict=True)
        if count >= _LEAST_QUIET_SHARE * max(quiet) and _dip_sigma(residual) <= 1.25 * noise
    )
    return np.asarray(next(good, splines[-1])(np.arange(len(trace))))


def _dip_sigma(residuals: Trace) -> float:
    """The noise, from the side of the baseline that has no peaks."""
    return robust_sigma(residuals[residuals <= 0])


def _robust_spline(rows: Trace, values: Trace, degree: int, pieces: int) -> Callable[..., Trace]:
    """A spline, refitted to the points within its noise band until that set stops changing."""
    from scipy.interpolate import BSpline  # slow to import, and a daemon never needs it

    piece = (rows[-1] + rows[0] + 2) / pieces
    knots = np.arange(-degree, pieces + degree + 1) * piece - 1
    design = BSpline.design_matrix(rows, knots, degree).toarray()
    # A slight penalty on curvature bridges the pieces that lie wholly under peaks.
    bends = np.diff(np.eye(design.shape[1]), 2, axis=0)
    penalty = 1e-5 * len(rows) / pieces * bends.T @ bends
    # A constant starts low, so that it finds the floor even if peaks fill most of the trace.
    quiet = values <= np.quantile(values, 1.0 if degree else 0.25)
    for _ in range(_MAX_ROUNDS):
        kept = design[quiet]
        coefficients = np.linalg.lstsq(kept.T @ kept + penalty, kept.T @ values[quiet])[0]
        residuals = values - design @ coefficients
        noise = _dip_sigma(residuals[quiet])
        within = (residuals <= 2.5 * noise) & (residuals >= -4 * noise)
        if np.array_equal(within, quiet) or within.sum() < len(rows) / 8:
            break
        quiet = within
    return BSpline(knots, coefficients, degree)


def counted_background(trace: Trace, ion_intensity: float) -> float:
    """The mean of a flat background of stray ions, which may be too sparse to have a median."""
    blocks = np.array([block.mean() for block in np.array_split(trace, min(32, len(trace)))])
    one_ion = ion_intensity * len(blocks) / len(trace)
    level = float(np.quantile(blocks, 0.25))
    for _ in range(3):
        level = float(blocks[blocks <= level + 3 * np.sqrt(level * one_ion) + one_ion].mean())
    return level
