"""Gathers spots into isotope envelopes, and gives each the charge that its isotopes support.

The strongest spot not yet taken is tried at every charge that a neighbour's spacing suggests. The
spots at that spacing and the same drift time are compared with the patterns that an organic ion of
that mass can have, with or without chlorine and bromine. A line that the pattern needs and the
data lack counts against it. The charge is reported only if no other fits nearly as well, and if
the frame is not so crowded there that unrelated spots could line up by chance.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acqd.analysis.baseline import Trace
from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.analysis.peaks import patterns
from acqd.analysis.peaks.patterns import DA_PER_HEAVY_ATOM, ISOTOPE_STEP_DA
from acqd.analysis.peaks.points import Indexes, ranges
from acqd.analysis.peaks.spots import Spots
from acqd.header import Axes

_HIGHEST_CHARGE = 40
_COMMON_CHARGES = (1, 2, 3, 4)
_REACH_MZ = 10.5
_HIDDEN_REACH_MZ = 2.2
"""How far from a spot its isotopes are looked for on the flanks of other ions."""
_SEED_SIGMAS = 5.5
_ISOTOPE_SIGMAS = 3.0
_FAINTEST_SEEN_IONS = 4.0
_FAINTEST_LINE = 0.002
"""An envelope's lines are measured down to this fraction of its tallest."""
_FOREIGN_EXCESS = 2.2
"""A line this many times as tall as the pattern's belongs to another ion."""
_CLOSEST_RIVAL = 0.7
_CHANCE_FOR_A_CHARGE, _CHANCE_FOR_AN_ENVELOPE = 0.03, 0.3
_CHANCE_OF_A_FLANK = 0.03
"""The probability that a line seen only on another's flank is just that line's tail."""
_RINGING_REACH_MZ, _RINGING_SHARE, _SKIRT_SHARE = 1.1, 0.02, 0.1
_WIDEST_SPECIES = 1 / 80
"""A feature wider than this fraction of its m/z is chemical noise."""


@dataclass(frozen=True)
class Envelope:
    """One ion's isotope lines, lightest first, including weak ones where they should be."""

    seed: int
    """Its strongest spot."""
    bins: Trace
    ions: Trace
    """A first estimate for each line."""
    spacing: int = 0
    """The charge that spaces the lines, or 0 for a single line."""
    is_charge_sure: bool = False
    is_halogenated: bool = False


def is_calibrated(axes: Axes) -> bool:
    return axes.bin_ns is not None and axes.mz_slope_per_us is not None


def root_mz_per_bin(axes: Axes) -> float:
    """The square root of m/z grows evenly with the bin."""
    return (axes.mz_slope_per_us or 0.0) * (axes.bin_ns or 0.0) / 1e3


def mz_per_bin(axes: Axes, bins: Trace) -> Trace:
    return np.asarray(2 * np.sqrt(axes.mz(bins)) * root_mz_per_bin(axes) + 1e-12)


def gather_envelopes(spots: Spots, axes: Axes, threshold: float) -> list[Envelope]:
    """Strongest first, and at least down to `threshold` times the largest."""
    seeds = np.flatnonzero(spots.significance >= _SEED_SIGMAS)
    seeds = seeds[~_is_ringing(spots, seeds, axes)]
    seeds = seeds[np.argsort(-spots.ions[seeds])]
    free = np.ones(len(spots.ions), np.bool_)
    if is_calibrated(axes):
        mz, sigma_mz = axes.mz(spots.bin), spots.sigma_bins * mz_per_bin(axes, spots.bin)
        free = (mz > 0) & (FWHM_PER_SIGMA * sigma_mz <= np.maximum(_WIDEST_SPECIES * mz, 3.0))
        reaches = np.searchsorted(mz, [mz - _REACH_MZ, mz + _REACH_MZ]).T
    envelopes, largest = [], 0.0
    for seed in seeds.tolist():
        # An envelope's tallest line holds a fifth of it, up to the mass of a small protein.
        if spots.ions[seed] < threshold * largest / 5:
            break
        if not free[seed]:
            continue
        free[seed] = False
        envelope = Envelope(seed, spots.bin[[seed]], spots.ions[[seed]])
        if is_calibrated(axes):
            around = np.arange(*reaches[seed])
            envelope = _Seed(seed, spots, around, (mz, sigma_mz), free, axes).gather() or envelope
        envelopes.append(envelope)
        largest = max(largest, envelope.ions.sum())
    return envelopes


def _is_ringing(spots: Spots, seeds: Indexes, axes: Axes) -> NDArray[np.bool_]:
    """Whether each is no more than the skirt or the ringing of a far stronger line beside it."""
    bins = spots.bin[seeds]
    reach = (
        _RINGING_REACH_MZ / mz_per_bin(axes, bins) if is_calibrated(axes) else 10 * spots.blur[1]
    )
    weak, strong = ranges(*np.searchsorted(bins, [bins - reach, bins + reach]))
    weak_spot, strong = seeds[weak], seeds[strong]
    is_shapeless = spots.sigma_bins[weak_spot] > 2 * spots.sigma_bins[strong]
    rings = (np.abs(spots.scan[weak_spot] - spots.scan[strong]) < 2 * spots.sigma_scans[strong]) & (
        spots.ions[weak_spot]
        < np.where(is_shapeless, _SKIRT_SHARE, _RINGING_SHARE) * spots.ions[strong]
    )
    return np.bincount(weak[rings], minlength=len(seeds)) > 0


@dataclass(frozen=True)
class _Match:
    """The best pattern at one charge. Its arrays run over the steps either side of the seed."""

    charge: int
    score: float
    """The ions that the pattern explains, minus twice those that it predicts in vain."""
    is_halogenated: bool
    bins: Trace
    """Where the lines should be."""
    expected: Trace
    seen: Trace
    """The ions on each line that fit the pattern. 0 at the seed."""
    spots: Indexes
    """The spot on each line, or −1."""
    covered: NDArray[np.bool_]
    """Whether there is enough signal for each line, even if it overlaps another ion's."""
    tolerances_mz: Trace


class _Seed:
    """One spot and its surroundings. `gather` clears `free` for the spots that it takes."""

    def __init__(
        self,
        seed: int,
        spots: Spots,
        around: Indexes,
        masses: tuple[Trace, Trace],
        free: NDArray[np.bool_],
        axes: Axes,
    ) -> None:
        mz, sigma_mz = masses
        self._seed, self._spots, self._free = seed, spots, free
        self._mz, self._sigma_mz = float(mz[seed]), float(sigma_mz[seed])
        self._ions, self._root_per_bin = float(spots.ions[seed]), root_mz_per_bin(axes)

        apart = np.abs(spots.scan[around] - spots.scan[seed]) / spots.sigma_scans[seed]
        around, apart = around[apart < 5], apart[apart < 5]
        ions, gaps = spots.ions[around], mz[around] - self._mz
        # Three standard deviations of the distance between two centres, in line widths.
        slack = 3 * np.sqrt(2 / ions + 2 / self._ions)
        together = (apart <= np.minimum(0.6 + slack, 2)) & free[around]
        self._near, self._gaps = around[together], gaps[together]
        """The free spots at the seed's drift time, and their distances in m/z."""
        self._tolerances = np.abs(sigma_mz[self._near] - self._sigma_mz) / 2
        self._tolerances += self._sigma_mz * (0.3 + slack[together])
        is_large = (ions > self._ions / 10) & (np.abs(gaps) < _HIDDEN_REACH_MZ)
        self._large = around[is_large]
        self._may_be_hidden = bool(
            np.count_nonzero(is_large & ~free[around] & (ions > self._ions / 2)) > 1
        )

    def gather(self) -> Envelope | None:
        """None if the spot stands alone."""
        if not (charges := self._charges()):
            return None
        row = self._row()
        matches = sorted((self._match(z, *row) for z in charges), key=lambda match: -match.score)
        best = matches[0]
        if best.score <= 0 or (chance := self._chance(best)) > _CHANCE_FOR_AN_ENVELOPE:
            return None
        is_clear = (best.spots < 0) | (self._spots.significance[best.spots] >= _ISOTOPE_SIGMAS)
        is_sure = (
            chance < _CHANCE_FOR_A_CHARGE
            and best.seen[is_clear].any()
            and not self._has_lines_between(best, *row[:2])
            and not self._is_blended(best)
            and np.count_nonzero(best.seen) >= (1 if best.charge in _COMMON_CHARGES else 2)
            and all(
                # A divisor of the charge explains some of the same lines, and is no rival.
                other.score / best.score < (_CLOSEST_RIVAL if best.charge % other.charge else 0.9)
                for other in matches[1:]
            )
        )
        return self._take(best, bool(is_sure))

    def _charges(self) -> list[int]:
        """The charges to try: a neighbour lies one isotope step away, or two for a halogen."""
        votes = Counter(_COMMON_CHARGES if self._may_be_hidden else ())
        ratios = (self._spots.ions[self._near] + _FAINTEST_SEEN_IONS) / self._ions
        close = np.abs(self._gaps) < _HIDDEN_REACH_MZ
        neighbours = np.abs(self._gaps[close]), self._tolerances[close] + 0.005, ratios[close]
        adjacent = set(votes)
        for gap, tolerance, ratio in zip(*map(np.ndarray.tolist, neighbours), strict=True):
            if abs(gap - 2) <= tolerance + 0.005 and ratio > 0.2:
                adjacent.add(1)
            for steps in (1, 2):
                slack = min(tolerance, 0.3 * gap / steps)
                lowest = math.ceil(steps * ISOTOPE_STEP_DA / (gap + slack + 1e-9))
                highest = math.floor(steps * ISOTOPE_STEP_DA / (gap - slack + 1e-9))
                for charge in range(lowest, min(highest, _HIGHEST_CHARGE) + 1):
                    least = 0.2 * min(self._mz * charge / DA_PER_HEAVY_ATOM, 1.5)
                    if ratio >= least**steps:
                        votes[charge] += 1
                        adjacent.update([charge] if steps == 1 else [])
        return [
            charge
            for charge in sorted(adjacent)
            if (charge in _COMMON_CHARGES or votes[charge] > 1)
            and ISOTOPE_STEP_DA / charge > 2 * self._sigma_mz
        ]

    def _bins(self, gaps_mz: Trace) -> Trace:
        roots = np.sqrt(np.maximum(self._mz + gaps_mz, 0.0)) - math.sqrt(self._mz)
        return np.asarray(self._spots.bin[self._seed] + roots / self._root_per_bin)

    def _row(self) -> tuple[Trace, Trace, Trace]:
        """Bins at the seed's drift time, the ions there, and those clear on another's flank."""
        spots, scan, floor = (
            self._spots,
            self._spots.scan[self._seed],
            self._spots.floor[self._seed],
        )
        first, last = self._bins(np.array([-_HIDDEN_REACH_MZ, _HIDDEN_REACH_MZ]))
        bins = np.arange(round(first), last + 1, max(int(spots.blur[1] / 2), 1), dtype=float)
        level = spots.level(scan, bins) - floor
        if not self._may_be_hidden:
            return bins, level, np.zeros_like(level)
        large = self._large
        widths = np.maximum(1.2 * spots.sigma_bins[large], spots.blur[1])
        distances = ((spots.bin[large] - bins[:, None]) / widths) ** 2
        distances += (
            (spots.scan[large] - scan) / np.maximum(spots.sigma_scans[large], spots.blur[0])
        ) ** 2
        flanks = np.exp(-distances / 2) @ spots.ions[large]
        rest, noise = level - flanks, np.sqrt(2 * (level + floor) + 1)
        return (
            bins,
            level,
            rest * ((rest > 0.4 * flanks + 2.5 * noise) & (distances.min(axis=1) < 25)),
        )

    def _match(self, charge: int, row_bins: Trace, level: Trace, on_flanks: Trace) -> _Match:
        mass_da, step, tallest = self._mz * charge, ISOTOPE_STEP_DA / charge, self._ions
        may_have_halogens = charge <= 2 and mass_da < patterns.HEAVIEST_HALOGENATED_DA
        reach = patterns.steps_either_side(mass_da)
        steps = np.rint(self._gaps / step).astype(np.intp)
        per_step = (0.001 + may_have_halogens * patterns.HALOGEN_DEFECT_DA / 2) / charge
        tolerances = np.minimum(self._tolerances + per_step * np.abs(steps), 0.3 * step)
        on_line = (np.abs(self._gaps - steps * step) <= tolerances) & (np.abs(steps) <= reach)
        order = np.flatnonzero(on_line & (steps != 0))
        order = order[np.argsort(self._spots.ions[self._near[order]])]  # the strongest goes last
        found, allowed = np.full(2 * reach + 1, -1), np.zeros(2 * reach + 1)
        found[steps[order] + reach], allowed[steps[order] + reach] = (
            self._near[order],
            tolerances[order],
        )

        bins = self._bins(np.linspace(-reach * step, reach * step, 2 * reach + 1))
        ions = np.where(
            found >= 0, self._spots.ions[found], np.interp(bins, row_bins, on_flanks, 0, 0)
        )
        room = np.maximum(ions, np.interp(bins, row_bins, level, 0, 0))
        ions[reach], room[reach] = 0.0, tallest
        may_have_halogens &= max(ions[reach - 2], ions[reach + 2]) > 0.2 * tallest
        shapes, has_halogens = patterns.isotope_patterns(mass_da, bool(may_have_halogens))
        expected = tallest * shapes
        noise = np.sqrt(1.5 * expected * (1 + shapes))
        own = (ions > 0) & (ions <= _FOREIGN_EXCESS * expected + 2 * noise)
        lacking = np.maximum(expected - 1.5 * noise - (room + _FAINTEST_SEEN_IONS * (found < 0)), 0)
        scores = (own * np.minimum(ions, expected) - 2 * lacking).sum(axis=1)
        # Halogens are the rarer explanation, so they must be clearly the better one.
        scores -= has_halogens * (0.08 * tallest + 2 * math.sqrt(tallest))
        best = int(scores.argmax())
        return _Match(
            charge,
            float(scores[best]),
            bool(has_halogens[best]),
            bins,
            expected[best],
            ions * own[best],
            np.where(own[best], found, -1),
            room >= expected[best] / 2,
            allowed,
        )

    def _has_lines_between(self, match: _Match, row_bins: Trace, level: Trace) -> bool:
        """Whether there is signal between the lines, which suggests a multiple of this charge."""
        reach = len(match.bins) // 2
        if self._may_be_hidden or ISOTOPE_STEP_DA / match.charge < 7 * self._sigma_mz:
            return False
        side = reach + (1 if match.seen[reach + 1] >= match.seen[reach - 1] else -1)
        between = np.interp((match.bins[reach] + match.bins[side]) / 2, row_bins, level)
        heavy_atoms = 2 * self._mz * match.charge / DA_PER_HEAVY_ATOM
        return bool(between > 0.4 * min(heavy_atoms, 1.0) * self._ions + 2)

    def _is_blended(self, match: _Match) -> bool:
        """Whether a main line is so wide that it may be two lines of a higher charge."""
        spots, reach = self._spots, len(match.bins) // 2
        main = np.append(
            match.spots[(match.spots >= 0) & (match.seen > self._ions / 2)], self._seed
        )
        step = match.bins[reach + 1] - match.bins[reach]
        return bool(spots.sigma_bins[main].max() > max(2 * spots.blur[1], step / 4))

    def _chance(self, match: _Match) -> float:
        """Roughly the probability that unrelated spots would fit some charge as well."""
        seen = match.seen > 0
        others = self._spots.ions[self._near[(self._near[:, None] != match.spots).all(axis=1)]]
        alike = (np.abs(np.log(others[:, None] / match.seen[seen])) < 1).sum(axis=0) + 0.2
        each = np.minimum(alike * match.tolerances_mz[seen] / _REACH_MZ, 1.0)
        each[match.spots[seen] < 0] = _CHANCE_OF_A_FLANK
        return float(each.prod()) * 2 * max(match.charge, len(_COMMON_CHARGES))

    def _weaker_spot(self, bin_: float, than: int, least_ratio: float) -> int:
        spots, near = self._spots, self._near
        ratios = spots.ions[near] / spots.ions[than]
        is_there = np.abs(spots.bin[near] - bin_) < 1.5 * spots.sigma_bins[self._seed]
        found = near[is_there & (least_ratio <= ratios) & (ratios < 1)]
        return int(found[0]) if len(found) else -1

    def _take(self, match: _Match, is_sure: bool) -> Envelope:
        spots, reach, found = self._spots, len(match.spots) // 2, match.spots.copy()
        found[reach] = self._seed
        needed = match.expected >= _FAINTEST_LINE * self._ions
        first = np.flatnonzero(needed & ((found >= 0) | (match.seen > 0)))[0]
        # A lighter line may be faint, or hidden. The measurement will tell whether it is there.
        if self._mz * match.charge > 0.7 * DA_PER_HEAVY_ATOM:
            first = max(min(first, np.flatnonzero(needed & match.covered)[0]) - 1, 0)
        last = np.flatnonzero(needed)[-1]
        # Whatever is on the next line out, and weaker than the line before, is the same ion's.
        for outward, ratio in ((1, 0.0), (-1, 0.3 * DA_PER_HEAVY_ATOM / (self._mz * match.charge))):
            for i in range(reach + outward, (first - 1, last + 2)[outward > 0], outward):
                if i < len(found) and found[i] < 0 <= found[i - outward]:
                    found[i] = self._weaker_spot(match.bins[i], found[i - outward], ratio)
        last = max(last, np.flatnonzero(found >= 0)[-1])
        lines = slice(first, last + 1)
        found = found[lines]
        # A line of two conformers is one spot or two, as its valley decides. Both are taken.
        offsets = np.abs(spots.bin[self._near, None] - spots.bin[found[found >= 0]])
        self._free[
            self._near[offsets.min(axis=1, initial=np.inf) < spots.sigma_bins[self._seed] / 2]
        ] = False
        ions = np.where(found >= 0, spots.ions[found], np.maximum(match.expected[lines], 1.0))
        bins = np.where((found >= 0) & (ions > 30), spots.bin[found], match.bins[lines])
        return Envelope(self._seed, bins, ions, match.charge, is_sure, match.is_halogenated)
