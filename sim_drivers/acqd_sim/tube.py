"""Tubes turn what the gate played into the ions expected at their far end."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from acqd_sim.bench import Floats, Played
from acqd_sim.inlet import Inlet
from acqd_sim.ions import Species, TubeSettings

_MAX_DRIFT_WINDOWS = 1e6
_MAX_RELATIVE_SPREAD = 0.1
_REACH_SIGMAS = 7


class Tube(Protocol):
    """It starts empty, and is given every stretch of a stream in turn."""

    def arrivals(self, played: Played, windows_s: Floats) -> Floats:
        """Species × windows: the ions expected between each two neighbouring times.

        The windows are evenly spaced and follow on from the last call's. They span as long as
        `played`, but lag it by a fixed time.
        """


class Response:
    """Convolves an endless series, piece by piece, with a delayed kernel."""

    def __init__(self, kernel: Floats, delay: int = 0) -> None:
        self._kernel, self._delay = kernel, delay
        self._owed = np.zeros(delay + len(kernel) - 1)

    def __call__(self, piece: Floats) -> Floats:
        output = np.concatenate([self._owed, np.zeros(len(piece))])
        output[self._delay :] += np.convolve(piece, self._kernel)
        self._owed = output[len(piece) :]
        return output[: len(piece)]


class DriftTube:
    """A uniform field, in which each species drifts and diffuses by itself."""

    def __init__(
        self,
        settings: TubeSettings,
        species: Sequence[Species],
        source_scale: float,
        inlet: Inlet,
        window_s: float,
        lag_s: float,
    ) -> None:
        self._inlet, self._lag_s = inlet, lag_s
        self._ions_per_s = [ion.ions_per_s * source_scale for ion in species]
        self._responses = [
            _transit(
                (settings.drift_s(ion) - head_start_s + lag_s) / window_s,
                settings.peak_sd_s(ion) / window_s,
            )
            for ion, head_start_s in zip(species, inlet.head_starts_s, strict=True)
        ]

    def arrivals(self, played: Played, windows_s: Floats) -> Floats:
        admitted_s = self._inlet.admit(played, windows_s + self._lag_s)
        arrivals = np.empty(admitted_s.shape)
        for row, response in enumerate(self._responses):
            arrivals[row] = response(admitted_s[row]) * self._ions_per_s[row]
        return np.maximum(arrivals, 0.0)


def check_drift(settings: TubeSettings, species: Sequence[Species], window_s: float) -> None:
    """Raise `ValueError` for a tube that the model does not describe or could not hold."""
    for ion in species:
        drift_s, limit_s = settings.drift_s(ion), _MAX_DRIFT_WINDOWS * window_s / len(species)
        if drift_s > limit_s:
            raise ValueError(
                f"{ion.name} would drift for {drift_s:.3g} s, and with this clock and sample the "
                f"simulator follows ions for {limit_s:.3g} s; check tube and ccs_a2"
            )
        if settings.spread_s(ion) > _MAX_RELATIVE_SPREAD * drift_s:
            raise ValueError(
                f"{ion.name} would spread over much of the tube; raise tube.field_v_per_m"
            )


def _transit(mean: float, sigma: float) -> Response:
    """Where ions that start evenly spread over one window end up. All in windows."""
    first = max(0, math.floor(mean - _REACH_SIGMAS * sigma))
    last = math.ceil(mean + _REACH_SIGMAS * sigma)
    z = (np.arange(first - 1, last + 2) - mean) / sigma
    below = np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in z])
    # Averaging over the start window and summing over the end window make a second difference
    # of the Gaussian integrated twice.
    integrated_twice = sigma * (z * below + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
    kernel = np.maximum(np.diff(integrated_twice, 2), 0.0)
    return Response(kernel / kernel.sum(), first)
