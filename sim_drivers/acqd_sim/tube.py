"""Tubes turn what the gate played into the ions expected at their far end."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from acqd_sim.bench import Floats, Played
from acqd_sim.inlet import Inlet
from acqd_sim.ions import Species, TubeSettings, eluting

_MAX_DRIFT_WINDOWS = 1e6
_MAX_RELATIVE_SPREAD = 0.1
_REACH_SIGMAS = 7


class Tube(Protocol):
    """A tube that starts empty. `arrivals` is called for each stretch of a stream in turn."""

    def arrivals(self, played: Played, windows_s: Floats) -> Floats:
        """Species × windows: the ions expected between each two neighbouring times.

        The windows are evenly spaced and follow on from the last call's. They span as long as
        `played`, but lag it by a fixed time.
        """


class Response:
    """Convolves an endless series, piece by piece, with a delayed kernel."""

    def __init__(self, kernel: Floats, delay: int = 0) -> None:
        self.kernel, self.delay = kernel, delay
        """Both may change between pieces, which affects only later input."""
        self._pending = np.zeros(0)

    def __call__(self, piece: Floats) -> Floats:
        end = self.delay + len(piece) + len(self.kernel) - 1
        output = np.concatenate([self._pending, np.zeros(max(end - len(self._pending), 0))])
        output[self.delay : end] += np.convolve(piece, self.kernel)
        self._pending = output[len(piece) :]
        return output[: len(piece)]


class DriftTube:
    """A uniform field, in which each species drifts and diffuses by itself.

    An ion's drift time is set by the conditions at the moment that it enters.
    """

    def __init__(
        self,
        settings: TubeSettings,
        species: Sequence[Species],
        source_scale: float,
        inlet: Inlet,
        window_s: float,
        lag_s: float,
        conditions: Mapping[str, Callable[[], float]] = {},
        transfer_s: float = 0.0,
    ) -> None:
        self._settings, self._species, self._conditions = settings, species, conditions
        self._inlet, self._window_s, self._lag_s = inlet, window_s, lag_s
        self._transfer_s = transfer_s
        self._ions_per_s = [ion.ions_per_s * source_scale for ion in species]
        self._responses = [Response(np.zeros(1)) for _ in species]
        self._tube: TubeSettings | None = None

    def arrivals(self, played: Played, windows_s: Floats) -> Floats:
        if (tube := self._settings.under(self._conditions)) != self._tube:
            self._change_to(tube)
        admitted_s = self._inlet.admit(played, windows_s + self._lag_s)
        arrivals = np.empty(admitted_s.shape)
        for row, response in enumerate(self._responses):
            entering_s = admitted_s[row]
            if (ion := self._species[row]).elution:
                entering_s = entering_s * eluting(*ion.elution_s, windows_s[1:])
            arrivals[row] = response(entering_s) * self._ions_per_s[row]
        return np.maximum(arrivals, 0.0)

    def _change_to(self, tube: TubeSettings | None) -> None:
        self._tube, window_s = tube, self._window_s
        limit_s = _MAX_DRIFT_WINDOWS * window_s / max(len(self._species), 1)
        for ion, response, crossing_s in zip(
            self._species, self._responses, self._inlet.crossings_s, strict=True
        ):
            if tube is None or tube.drift_s(ion) > limit_s or _spreads_too_far(tube, ion):
                response.kernel, response.delay = np.zeros(1), 0  # it is lost to the walls
            else:
                mean_s = tube.drift_s(ion) + self._transfer_s - crossing_s + self._lag_s
                transit = _transit(mean_s / window_s, tube.peak_sd_s(ion) / window_s)
                response.kernel, response.delay = transit


def check_drift(settings: TubeSettings, species: Sequence[Species], window_s: float) -> None:
    """Raise `ValueError` for a tube that the model does not describe or could not hold."""
    for ion in species:
        drift_s, limit_s = settings.drift_s(ion), _MAX_DRIFT_WINDOWS * window_s / len(species)
        if drift_s > limit_s:
            raise ValueError(
                f"{ion.name} would drift for {drift_s:.3g} s, and with this clock and sample the "
                f"simulator follows ions for {limit_s:.3g} s; check tube and ccs_a2"
            )
        if _spreads_too_far(settings, ion):
            raise ValueError(
                f"{ion.name} would spread over much of the tube; raise tube.field_v_per_m"
            )


def _spreads_too_far(tube: TubeSettings, ion: Species) -> bool:
    return tube.spread_s(ion) > _MAX_RELATIVE_SPREAD * tube.drift_s(ion)


def _transit(mean: float, sigma: float) -> tuple[Floats, int]:
    """The kernel and delay of ions that start evenly spread over one window. All in windows."""
    first = max(0, math.floor(mean - _REACH_SIGMAS * sigma))
    last = math.ceil(mean + _REACH_SIGMAS * sigma)
    z = (np.arange(first - 1, last + 2) - mean) / sigma
    below = np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in z])
    # Averaging over the start window and summing over the end window make a second difference
    # of the Gaussian integrated twice.
    integrated_twice = sigma * (z * below + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
    kernel = np.maximum(np.diff(integrated_twice, 2), 0.0)
    return kernel / kernel.sum(), first
