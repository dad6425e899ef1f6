"""Measures the peaks of a drift profile: position, width and area, with their uncertainties.

Overlapping peaks are fitted together, by the simplest of three models that fits within the noise:
Gaussians; Gaussians with one exponential tail in common; and those on a slowly varying pedestal.
The measured intensity above the pedestal is then divided in proportion to the fitted areas, so a
peak of another shape keeps its area.

Near the best fit every result is a weighted sum of the rows. Its variance follows from those
weights and the noise's autocovariance, which takes ripple and a slow amplifier into account.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

from acqd.analysis.baseline import Trace
from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.analysis.peaks.detection import Apex, gaussian_kernel, smoothed

_EXTENT_SIGMAS = 4.0
_NARROWEST_SIGMA = 1 / math.sqrt(12)  # That of a peak that fills one row evenly.
_MOST_FITTED_TOGETHER = 10
_LONGEST_TAIL_SIGMAS = 4.0
_PEDESTAL_STEP_SIGMAS = 5.0
_BETTER_FIT = 20.0
"""The fall in chi-square that justifies a more complex model."""


@dataclass(frozen=True)
class ProfilePeak:
    """Positions and widths are in rows."""

    centre: float
    sigma: float
    height: float
    area: float
    centre_sd: float
    area_sd: float

    @property
    def fwhm(self) -> float:
        return FWHM_PER_SIGMA * self.sigma

    def rows(self, sigmas: float, length: int) -> NDArray[np.int64]:
        """The rows within `sigmas` of the centre, wrapping round a period of `length`."""
        reach = max(sigmas * self.sigma, 0.5)
        first, last = math.ceil(self.centre - reach), math.floor(self.centre + reach)
        return np.arange(first, min(last + 1, first + length)) % length

    def shifted(self, rows: int, length: int) -> Self:
        return replace(self, centre=(self.centre + rows + 0.5) % length - 0.5)


@dataclass(frozen=True)
class Noise:
    """The noise of a trace: the baseline's, and the shot noise that a peak adds."""

    autocovariance: Trace
    """The baseline's autocovariance, by lag in rows."""
    ion_intensity: float
    """Shot noise has this variance for each unit of signal."""
    level_sd: float = 0.0
    """The uncertainty of the baseline that was subtracted."""

    @property
    def sigma(self) -> float:
        return math.sqrt(self.autocovariance[0])

    def variance(self, weights: Trace, values: Trace) -> float:
        """The variance of a weighted sum of consecutive rows."""
        overlap = signal.correlate(weights, weights)[len(weights) - 1 :][: len(self.autocovariance)]
        baseline = 2 * overlap @ self.autocovariance[: len(overlap)] - overlap[0] * self.sigma**2
        shot = self.ion_intensity * weights**2 @ np.maximum(values, 0.0)
        return float(max(baseline, 0.0) + shot + (self.level_sd * weights.sum()) ** 2)


def fit_profile(
    trace: Trace, apexes: list[Apex], noise: Noise, clipped: NDArray[np.bool_] | None = None
) -> list[ProfilePeak]:
    """`trace` has its baseline at zero. Rows that `clipped` marks are replaced by the fit."""
    groups = _overlapping(apexes)
    valleys = [
        a[-1].row + int(trace[a[-1].row : b[0].row].argmin()) + 1 for a, b in pairwise(groups)
    ]
    peaks = []
    for group, (low, high) in zip(groups, pairwise([0, *valleys, len(trace)]), strict=False):
        start = max(low, math.floor(min(apex.row - 8 * apex.sigma for apex in group)))
        stop = min(high, math.ceil(max(apex.row + 16 * apex.sigma for apex in group)) + 1)
        usable = np.ones(stop - start, np.bool_) if clipped is None else ~clipped[start:stop]
        local = [apex._replace(row=apex.row - start) for apex in group]
        fit = _best_fit(trace[start:stop], local, noise, usable | (usable.sum() < 4 * len(group)))
        peaks += [replace(peak, centre=peak.centre + start) for peak in fit.peaks()]
    return [peak for peak in peaks if peak.area > 0]


def _overlapping(apexes: list[Apex]) -> list[list[Apex]]:
    """Groups of peaks to be fitted together. A long chain is cut at its widest gap."""
    gaps = [(b.row - a.row) / (a.sigma + b.sigma) for a, b in pairwise(apexes)]
    if not gaps or (max(gaps) < 1.5 * _EXTENT_SIGMAS and len(apexes) <= _MOST_FITTED_TOGETHER):
        return [apexes] if apexes else []
    cut = max(range(len(gaps)), key=lambda i: (gaps[i], -abs(2 * i - len(gaps)))) + 1
    return _overlapping(apexes[:cut]) + _overlapping(apexes[cut:])


def _best_fit(values: Trace, group: list[Apex], noise: Noise, usable: NDArray[np.bool_]) -> "_Fit":
    best = _Fit(values, group, noise, usable, tail=False, pedestal=False)
    for tail, pedestal in ((True, False), (True, True)):
        if best.chi_square < best.cells + 3 * math.sqrt(2 * best.cells):
            break
        fit = _Fit(values, group, noise, usable, tail=tail, pedestal=pedestal)
        if fit.chi_square < min(best.chi_square - _BETTER_FIT, 0.7 * best.chi_square):
            best = fit
    return best


class _Fit:
    """One model, fitted. Its parameters are heights, centres, sigmas, tail and pedestal."""

    def __init__(
        self,
        values: Trace,
        group: list[Apex],
        noise: Noise,
        usable: NDArray[np.bool_],
        *,
        tail: bool,
        pedestal: bool,
    ) -> None:
        self._values, self._noise, self._usable, self._has_tail = values, noise, usable, tail
        self._rows, self._count = np.arange(len(values)), len(group)
        centres, sigmas, heights = np.array(group, dtype=float).T
        self._scale, self._sigma = heights.max(), float(sigmas[heights.argmax()])
        knots = max(round(len(values) / (_PEDESTAL_STEP_SIGMAS * self._sigma)), 1) + 1
        knot_rows = np.linspace(0, len(values) - 1, knots)
        hats = [np.interp(self._rows, knot_rows, unit) for unit in np.eye(knots)]
        self._hats = np.reshape(hats if pedestal else [], (-1, len(values)))

        slack = np.minimum(sigmas, np.diff(centres).min(initial=np.inf) / 2) + 0.25
        longest = _LONGEST_TAIL_SIGMAS * self._sigma
        lead = tail * self._sigma  # a tail delays the apex
        limits = [
            *((height, 0, 50) for height in heights / self._scale),
            *((c, c - s - lead, c + s) for c, s in zip(centres, slack, strict=True)),
            *((max(s, 0.3), max(s / 4, _NARROWEST_SIGMA), 2.5 * s + 0.5) for s in sigmas),
            *[(longest / 8, longest / 200, longest)] * tail,
            *[(0.01, 0, 2)] * len(self._hats),
        ]
        start, low, high = np.array(limits).T

        def misses(parameters: Trace) -> Trace:
            return np.asarray(self._model(parameters) - values / self._scale)[usable]

        def slopes(parameters: Trace) -> Trace:
            return self._jacobian(parameters)[usable]

        self._parameters: Trace = optimize.least_squares(
            misses,
            start,
            slopes,
            bounds=(low, high),
            x_scale="jac",
            ftol=1e-5,
            max_nfev=40,
        ).x
        self._residuals = (values - self._scale * self._model(self._parameters)) * usable
        self.cells, self.chi_square = self._misfit()

    def _misfit(self) -> tuple[float, float]:
        """The number of independent stretches, and chi-square over them."""
        kernel = gaussian_kernel(max(self._sigma / 2, 0.3))
        gain = float(kernel @ kernel)
        level = np.maximum(smoothed(self._values, kernel), 0.0)
        variance = self._noise.variance(kernel, 0 * kernel) + (2e-3 * self._scale) ** 2
        variance = variance + self._noise.ion_intensity * gain * (
            level + self._noise.ion_intensity * gain
        )
        return gain * len(level), gain * float(
            np.sum(smoothed(self._residuals, kernel) ** 2 / variance)
        )

    def _tailed(self, shapes: Trace, parameters: Trace, stretch: float = 1.0) -> Trace:
        if not self._has_tail:
            return shapes
        decay = math.exp(-1 / (stretch * parameters[3 * self._count]))
        return np.asarray(signal.lfilter([1 - decay], [1, -decay], shapes))

    def _gaussians(self, parameters: Trace) -> tuple[Trace, Trace, Trace]:
        """Each Gaussian, and its derivatives by height and by centre and width."""
        heights, centres, sigmas = parameters[: 3 * self._count].reshape(3, -1, 1)
        offsets = (self._rows - centres) / sigmas
        by_height = np.exp(-0.5 * offsets**2)
        by_centre = heights * by_height * offsets / sigmas
        return heights * by_height, by_height, np.concatenate([by_centre, by_centre * offsets])

    def _pedestal(self, parameters: Trace) -> Trace:
        return parameters[len(parameters) - len(self._hats) :] @ self._hats

    def _model(self, parameters: Trace) -> Trace:
        peaks = self._tailed(self._gaussians(parameters)[0].sum(axis=0), parameters)
        return peaks + self._pedestal(parameters)

    def _jacobian(self, parameters: Trace) -> Trace:
        gaussians, *derivatives = self._gaussians(parameters)
        columns = [self._tailed(np.concatenate(derivatives), parameters)]
        if self._has_tail:
            longer, usual = (self._tailed(gaussians.sum(axis=0), parameters, s) for s in (1.001, 1))
            columns.append((longer - usual)[np.newaxis] / (0.001 * parameters[3 * self._count]))
        return np.concatenate([*columns, self._hats]).T

    def peaks(self) -> list[ProfilePeak]:
        count, parameters = self._count, self._parameters
        heights, centres, sigmas = parameters[: 3 * count].reshape(3, -1)
        shapes = self._scale * self._tailed(self._gaussians(parameters)[0], parameters)
        fitted = shapes.sum(axis=0)
        # How each parameter responds to each row.
        jacobian = self._jacobian(parameters) * self._usable[:, None]
        response = np.linalg.pinv(jacobian, rcond=1e-8) / self._scale

        tops = shapes.max(axis=1, keepdims=True)
        inside = (shapes > math.exp(-0.5 * _EXTENT_SIGMAS**2) * tops).any(axis=0)
        total = float((fitted + self._residuals)[inside].sum())
        # Clipped rows and the pedestal enter the total through the fit.
        total_weights = (inside & self._usable).astype(float)
        via_fit = self._jacobian(parameters)[inside & ~self._usable].sum(axis=0)
        via_fit[len(parameters) - len(self._hats) :] -= self._hats @ inside
        total_weights += self._scale * via_fit @ response

        sizes = heights * sigmas + 1e-12
        shares = sizes / sizes.sum()
        size_weights = (
            sigmas[:, None] * response[:count] + heights[:, None] * response[2 * count : 3 * count]
        )
        share_weights = (size_weights - np.outer(shares, size_weights.sum(axis=0))) / sizes.sum()
        pedestal = self._scale * self._pedestal(parameters)
        # If the fit is worse than the noise explains, scale up the variances that depend on it.
        doubt = max(self.chi_square / (self.cells + 3 * math.sqrt(2 * self.cells)), 1.0)
        peaks = []
        for i, shape in enumerate(shapes):
            centre, sigma = float(centres[i]), float(sigmas[i])
            if self._has_tail:
                centre, sigma = _apex_and_sigma(shape)
            if len(self._hats) or (self._has_tail and doubt > 2):
                centre = _measured_apex(shape + pedestal + self._residuals, centre, sigma)
            area_variance = (
                self._noise.variance(shares[i] * total_weights + total * share_weights[i], fitted)
                + (doubt - 1) * self._noise.variance(total * share_weights[i], fitted)
                # Some of the pedestal may be this peak's own foot.
                + min(pedestal[shape > 0.1 * shape.max()].sum(), 1.5 * shape.sum()) ** 2 / 16
            )
            centre_variance = doubt * self._noise.variance(response[count + i], fitted)
            area, sds = float(shares[i] * total), np.sqrt([centre_variance, area_variance]).tolist()
            peaks.append(ProfilePeak(centre, sigma, float(shape.max()), area, *sds))
        return peaks


def _vertex(values: Trace, row: int) -> float:
    """The top of the parabola through a row and its neighbours."""
    if not 0 < row < len(values) - 1:
        return float(row)
    before, top, after = values[row - 1 : row + 2]
    bend = 2 * top - before - after
    return row + (float(np.clip((after - before) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0)


def _apex_and_sigma(shape: Trace) -> tuple[float, float]:
    """The top of a skewed shape, and the sigma of a Gaussian of the same FWHM."""
    top = int(shape.argmax())
    padded = np.pad(shape / (shape[top] or 1.0), 1)
    padded[top + 1] = 1.0
    fwhm = signal.peak_widths(padded, [top + 1])[0][0]
    if fwhm < 4 and padded[top] > 0 and padded[top + 2] > 0:
        # Straight lines between so few rows are too wide. A Gaussian through three is not.
        logs = np.log(padded[top : top + 3])
        return top - 1 + _vertex(logs, 1), 1 / math.sqrt(max(-logs[0] - logs[2], 0.1))
    return _vertex(shape, top), float(fwhm) / FWHM_PER_SIGMA


def _measured_apex(values: Trace, centre: float, sigma: float) -> float:
    """The top of the data themselves, if it is near `centre`: for where the model is rough."""
    level = smoothed(values, gaussian_kernel(max(sigma / 3, 0.3)))
    start, stop = max(round(centre - sigma), 0), min(round(centre + sigma) + 1, len(level))
    top = start + int(level[start:stop].argmax())
    return _vertex(level, top) if start < top < stop - 1 else centre
