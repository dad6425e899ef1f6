"""A segmented drift tube, through which ions are followed one by one.

Nothing here knows of frequencies or resonances. An ion drifts, diffuses and changes shape, and is
lost if it is in a gap while that gap's phase line is high.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from acqd.hal import PHASES, Line
from acqd_sim.bench import Floats, Played
from acqd_sim.ions import Species, TubeSettings

_ANY_PHASE = np.uint8(sum(PHASES))


class Conformer(Species):
    """It enters the tube with `ccs_a2`, and may change to a second shape on the way."""

    ccs_spread: float = Field(0.0, ge=0, le=0)
    """Not modelled in this tube: list each shape as a species."""
    conversion_per_s: float = Field(0.0, ge=0, le=2e4)
    """The first-order rate of changing to the second shape."""
    reverse_per_s: float = Field(0.0, ge=0, le=2e4)
    """The rate of changing back."""
    shape_change: float = Field(0.04, ge=-0.5, le=1)
    """The relative change in cross section: 0.04 is 4 % larger."""


class SegmentedTubeSettings(TubeSettings):
    """The tube as it really is. `[drift_tube]` and `[method]` say what the user believes."""

    length_m: float = Field(1.3, ge=1e-3, le=100)
    """From the source to the TOF. Any length after the segments is a plain drift region."""
    field_v_per_m: float = Field(900.0, ge=1, le=1e6)
    """The drift field."""
    pressure_torr: float = Field(2.95, ge=0.01, le=1e4)
    """The gas pressure."""
    gas: Literal["N2", "He", "air", "Ar", "CO2"] = "He"
    """The drift gas."""
    segments: int = Field(22, ge=2, le=200)
    """Each is a transmission region followed by an elimination gap."""
    transmission_cm: float = Field(5.6, ge=0.01, le=1000)
    """The length of a transmission region."""
    elimination_cm: float = Field(0.24, ge=0, le=1000)
    """The length of an elimination gap."""
    phases: int = Field(4, ge=2, le=len(PHASES))
    """The gaps are wired in turn to this many phase lines, from phase A on."""

    @property
    def segment_m(self) -> float:
        return (self.transmission_cm + self.elimination_cm) / 100

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.segments * self.segment_m > self.length_m * (1 + 1e-9):
            raise ValueError(
                "the segments do not fit in length_m; "
                f"the nearest that works is {self.segments * self.segment_m:.10g}"
            )
        return self

    def segment_spread(self, ion: Species) -> float:
        """Diffusion's standard deviation of the time to cross a segment, relative to that time."""
        return self.spread_s(ion) / self.drift_s(ion) * math.sqrt(self.length_m / self.segment_m)


class _Ions(NamedTuple):
    time_s: Floats
    """When each reaches the end of the stretch of tube that it is in."""
    shape: NDArray[np.intp]
    """Twice its species' index, plus one while it has the second shape."""
    change_s: Floats
    """When it will next change shape."""

    def pick(self, which: NDArray[np.bool_]) -> Self:
        rows = np.flatnonzero(which)
        return type(self)(self.time_s[rows], self.shape[rows], self.change_s[rows])

    def plus(self, others: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


class _Gaps:
    """The gaps on one phase line. With no phase on there is no drift field, and nothing passes."""

    def __init__(self, line: Line) -> None:
        self._line = np.uint8(line)
        self._shut_s = self._reopened_s = np.array([-np.inf])

    def follow(self, played: Played) -> None:
        shut = (played.levels & self._line != 0) | (played.levels & _ANY_PHASE == 0)
        shut &= np.diff(played.times_s) > 0
        self._shut_s = np.append(self._shut_s[-1], played.times_s[:-1][shut])
        self._reopened_s = np.append(self._reopened_s[-1], played.times_s[1:][shut])

    def open_throughout(self, entry_s: Floats, exit_s: Floats) -> NDArray[np.bool_]:
        return self._reopened_s[np.searchsorted(self._shut_s, exit_s) - 1] <= entry_s


class SegmentedTube:
    """Follows `paths_per_s` ions of each species. Each stands for its share of the beam."""

    def __init__(
        self,
        settings: SegmentedTubeSettings,
        species: Sequence[Conformer],
        source_scale: float,
        paths_per_s: float,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._paths_per_s, self._rng = settings, paths_per_s, rng
        self._ions_per_path = np.array([ion.ions_per_s for ion in species])
        self._ions_per_path *= source_scale / paths_per_s
        self._segment_s = np.array(
            [
                settings.segment_m / settings.speed_m_per_s(ion) * size
                for ion in species
                for size in (1, 1 + ion.shape_change)
            ]
        )
        self._gap_s = self._segment_s * settings.elimination_cm / 100 / settings.segment_m
        self._spread = np.repeat([settings.segment_spread(ion) for ion in species], 2)
        rates = [rate for ion in species for rate in (ion.conversion_per_s, ion.reverse_per_s)]
        self._lifetime_s = np.array([1 / rate if rate else np.inf for rate in rates])
        self._gaps = [_Gaps(line) for line in PHASES[: settings.phases]]
        nobody = _Ions(np.empty(0), np.empty(0, np.intp), np.empty(0))
        self._under_way = [nobody] * (settings.segments + 1)

    def arrivals(self, played: Played, windows_s: Floats) -> Floats:
        settings = self._settings
        start_s, stop_s = played.times_s[0], played.times_s[-1]
        for gaps in self._gaps:
            gaps.follow(played)
        ions = self._launch(start_s, stop_s)
        for segment in range(settings.segments):
            ions = self._due(segment, self._drift(ions, 1.0), stop_s)
            gaps = self._gaps[segment % settings.phases]
            entry_s = ions.time_s - self._gap_s[ions.shape]
            ions = ions.pick(gaps.open_throughout(entry_s, ions.time_s))
        rest = max(settings.length_m / settings.segment_m - settings.segments, 0.0)
        ions = self._due(settings.segments, self._drift(ions, rest), windows_s[-1])

        paths = np.zeros((len(self._ions_per_path), len(windows_s) - 1))
        np.add.at(paths, (ions.shape // 2, np.searchsorted(windows_s[1:], ions.time_s)), 1.0)
        return np.asarray(paths * self._ions_per_path[:, None])

    def _launch(self, start_s: float, stop_s: float) -> _Ions:
        """New ions, evenly spaced in time, since the TOF adds the shot noise."""
        count = len(self._ions_per_path)
        first, last = (math.ceil(at_s * self._paths_per_s) for at_s in (start_s, stop_s))
        slots = np.repeat(np.arange(first, last), count)
        time_s = (slots + self._rng.random(len(slots))) / self._paths_per_s
        shape = np.tile(2 * np.arange(count), last - first)
        return _Ions(time_s, shape, time_s + self._lifetimes_s(shape))

    def _drift(self, ions: _Ions, segments: float) -> _Ions:
        """Carry the ions this many segments further. Their arrays are reused."""
        time_s, shape, change_s = ions
        diffusion = self._spread[shape] * self._rng.standard_normal(len(shape))
        time_s += self._segment_s[shape] * np.maximum(segments + segments**0.5 * diffusion, 0.0)
        changing = np.flatnonzero(change_s < time_s)
        while len(changing):
            # Speed and diffusion both go as the mobility, so the rest of the way just rescales.
            old, at_s = shape[changing], change_s[changing]
            slowing = self._segment_s[old ^ 1] / self._segment_s[old]
            time_s[changing] = at_s + (time_s[changing] - at_s) * slowing
            shape[changing] = old ^ 1
            change_s[changing] = at_s + self._lifetimes_s(old ^ 1)
            changing = changing[change_s[changing] < time_s[changing]]
        return ions

    def _lifetimes_s(self, shape: NDArray[np.intp]) -> Floats:
        draws = self._rng.standard_exponential(len(shape)) + 1e-300  # 0 × inf would be NaN
        return np.asarray(self._lifetime_s[shape] * draws)

    def _due(self, stretch: int, entering: _Ions, until_s: float) -> _Ions:
        """The ions that leave this part of the tube in time. The others wait for the next call."""
        ions = self._under_way[stretch].plus(entering)
        due = ions.time_s < until_s
        self._under_way[stretch] = ions.pick(~due)
        return ions.pick(due)
