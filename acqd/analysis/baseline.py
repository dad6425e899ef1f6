"""The level of a trace where it has no peaks."""

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray

_SIGMA_PER_MAD = 1.4826
_MAX_ROUNDS = 30


def robust_sigma(residuals: NDArray[np.float64]) -> float:
    """The standard deviation of noise about zero, unmoved by a minority of outliers."""
    return _SIGMA_PER_MAD * float(np.median(np.abs(residuals)))


def polynomial_baseline(trace: NDArray[np.float64], order: int) -> NDArray[np.float64]:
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
