"""Conversion rates, from how the conformers of one m/z lose intensity with m.

Each conformer has one amplitude for all its overtones, so the ideal tube's transmission has to
explain how fast it fades. Where diffusion alone cannot, the conformer is allowed to change shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from acqd.analysis.baseline import Trace
from acqd.analysis.overtone.model import Geometry, Species, transmission
from acqd.analysis.overtone.scan import Scan

_FLICKER = 0.03
"""The relative error of a strong point, from source instability and a non-ideal tube."""
_LARGEST_SHAPE_CHANGE = 0.15
_TRIAL_SHAPE_CHANGES = (-0.04, 0.04)
_TRIAL_CONVERSIONS = (0.3, 1.5, 4.0)
"""Rate × transit time. Well outside this range, either nearly no ion converts or nearly all do."""
_SIGNIFICANCE = 50.0
"""A further term must lower χ² by this multiple of the reduced χ²."""
_MOST_CONFORMERS = 8
_RIVALS = 3


@dataclass(frozen=True)
class Conformer:
    """A shape in which ions enter the tube. Rates are None where no change was detected."""

    fundamental_hz: float
    share: float
    """Its fraction of this m/z's ions, at the tube's entrance."""
    rate_per_s: float | None = None
    rate_error_per_s: float | None = None
    """One standard deviation, given that the model is right."""
    reverse_per_s: float | None = None
    shape_change: float | None = None
    """The relative change in cross section from the first shape to the second."""


@dataclass(frozen=True)
class Kinetics:
    conformers: tuple[Conformer, ...]
    misfit: float
    """Reduced χ². Far above 1, the model does not describe the scan."""


def fit_kinetics(
    scan: Scan,
    fundamentals_hz: Sequence[float],
    geometry: Geometry,
    spread: float,
    reversible: bool,
) -> Kinetics:
    """Start with a stable conformer at each fundamental. Keep the changes that the data need."""
    fit = _Fit(scan.thinned(), geometry, spread)
    mixture = [Species(fundamental_hz) for fundamental_hz in fundamentals_hz]
    mixture = [mixture[i] for i in np.argsort(-fit.solve(mixture)[0])[:_MOST_CONFORMERS]]
    mixture = fit.refine_all(mixture)
    for _ in range(len(mixture)):
        if fit.chi_squared(mixture) < fit.points(mixture) + _SIGNIFICANCE:
            break
        # A change and its mirror image look much alike, so several starts are followed up.
        starts = [
            (min(trials, key=fit.chi_squared), index)
            for index, trials in _conversions(mixture, geometry, reversible)
        ]
        starts.sort(key=lambda start: fit.chi_squared(start[0]))
        rivals = [fit.refine_and_prune(*start) for start in starts[:_RIVALS]]
        best = fit.simplest([mixture, *rivals])
        if best is mixture:
            break
        mixture = fit.refine_all(best)
    mixture = sorted(fit.prune(mixture), key=lambda species: species.fundamental_hz)
    conformers = tuple(fit.describe(mixture, index) for index in range(len(mixture)))
    return Kinetics(conformers, fit.misfit(mixture))


def _conversions(
    mixture: list[Species], geometry: Geometry, reversible: bool
) -> Iterator[tuple[int, list[list[Species]]]]:
    """Each way for a stable conformer to convert instead: its index, and trials at a few rates."""
    for index, species in enumerate(mixture):
        if species.forward_per_s:
            continue
        seen_hz = species.fundamental_hz
        changes = [seen_hz / other.fundamental_hz - 1 for other in mixture]
        ways = [(seen_hz, c) for c in changes if 0 < abs(c) < _LARGEST_SHAPE_CHANGE]
        # The other shape may have no peaks of its own, whether it comes first or second.
        for change in _TRIAL_SHAPE_CHANGES:
            ways += [(seen_hz, change), (seen_hz * (1 + change), change)]
        rates = [share * seen_hz / geometry.segments for share in _TRIAL_CONVERSIONS]
        for first_hz, change in ways:
            trials = [Species(first_hz, change, rate, reversible * rate / 2) for rate in rates]
            yield index, [_with(mixture, index, trial) for trial in trials]


def _with(mixture: list[Species], index: int, species: Species) -> list[Species]:
    return [*mixture[:index], species, *mixture[index + 1 :]]


class _Fit:
    """Amplitudes and background enter linearly, so they are solved anew for every mixture."""

    def __init__(self, scan: Scan, geometry: Geometry, spread: float) -> None:
        self._sigma = np.sqrt(scan.counts + 3 + (_FLICKER * scan.counts) ** 2)
        self._counts = scan.counts / self._sigma
        self._transmission = lru_cache(256)(
            lambda species: transmission(scan.frequency_hz, species, geometry, spread)
        )

    def solve(self, mixture: list[Species]) -> tuple[Trace, Trace]:
        """Each conformer's amplitude, and the residuals in standard deviations."""
        columns = [*map(self._transmission, mixture), np.ones(len(self._counts))]
        design = np.column_stack(columns) / self._sigma[:, None]
        amplitudes, _ = optimize.nnls(design, self._counts)
        return amplitudes[:-1], design @ amplitudes - self._counts

    def chi_squared(self, mixture: list[Species]) -> float:
        return float(np.sum(self.solve(mixture)[1] ** 2))

    def points(self, mixture: list[Species]) -> int:
        """The number of points with ions. Empty ones fit any model, and would dilute χ²."""
        fitted = self._counts + self.solve(mixture)[1]
        return int(np.count_nonzero(np.maximum(self._counts, fitted) > 2))

    def misfit(self, mixture: list[Species]) -> float:
        return self.chi_squared(mixture) / max(self.points(mixture) - 2 * len(mixture), 1)

    def simplest(self, mixtures: list[list[Species]]) -> list[Species]:
        """The mixture with the lowest χ², after a penalty for each conformer and conversion."""
        price = _SIGNIFICANCE * max(min(map(self.misfit, mixtures)), 1.0)
        return min(
            mixtures,
            key=lambda mixture: (
                self.chi_squared(mixture)
                + price * sum(2 if species.forward_per_s else 1 for species in mixture)
            ),
        )

    def prune(self, mixture: list[Species]) -> list[Species]:
        for species in list(mixture):
            if others := [other for other in mixture if other is not species]:
                mixture = self.simplest([mixture, others])
        return mixture

    def refine_all(self, mixture: list[Species]) -> list[Species]:
        for index in range(len(mixture)):
            mixture = _with(mixture, index, self._optimise(mixture, index)[0])
        return mixture

    def refine_and_prune(self, mixture: list[Species], index: int) -> list[Species]:
        return self.prune(_with(mixture, index, self._optimise(mixture, index)[0]))

    def describe(self, mixture: list[Species], index: int) -> Conformer:
        species, amplitudes = mixture[index], self.solve(mixture)[0]
        share = float(amplitudes[index] / (amplitudes.sum() or 1.0))
        stable = Conformer(species.fundamental_hz, share)
        if not species.forward_per_s:
            return stable
        jacobian = self._optimise(mixture, index)[1]
        variance = np.linalg.pinv(jacobian.T @ jacobian)[2, 2] * max(self.misfit(mixture), 1.0)
        return replace(
            stable,
            rate_per_s=species.forward_per_s,
            rate_error_per_s=species.forward_per_s * float(np.sqrt(variance)),
            reverse_per_s=species.reverse_per_s or None,
            shape_change=species.shape_change,
        )

    def _optimise(self, mixture: list[Species], index: int) -> tuple[Species, Trace]:
        """Vary the non-zero fields of one species by factors, and give the Jacobian in them."""
        start = np.trim_zeros(np.array(astuple(mixture[index])), "b")

        def varied(log_factors: Trace) -> Species:
            return Species(*(start * np.exp(log_factors - 1)).tolist())

        def residuals(log_factors: Trace) -> Trace:
            return self.solve(_with(mixture, index, varied(log_factors)))[1]

        reach = np.array([0.03, 1.0, 3.0, 5.0])[: len(start)]
        fit = optimize.least_squares(
            residuals,
            np.ones(len(start)),
            bounds=(1 - reach, 1 + reach),
            x_scale=reach,
            diff_step=reach / 300,
            ftol=3e-3,
            max_nfev=20,
        )
        return varied(fit.x), np.asarray(fit.jac)
