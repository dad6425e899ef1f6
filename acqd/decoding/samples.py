"""Samples of a frame, from which its noise and packets are measured."""

from typing import NamedTuple

import numpy as np

from acqd.decoding.columns import Columns, occupied_bins
from acqd.jit import Doubles, Integers, kernel
from acqd.jit import unsigned as u

STRIP_BINS = 4
"""Bins that are summed: one ion's pulse on a digitizer spreads over several."""

_MOST_VALUES = 2**17
_SAMPLED_POINTS = 4000


class Sample(NamedTuple):
    values: Doubles
    """Strips × slots × phases, or segments × slots."""
    first_bins: Integers


def strongest_strips(
    columns: Columns,
    count: int,
    bins: int = STRIP_BINS,
    ceiling: float = np.inf,
    zone_bins: int = 0,
) -> Sample:
    """Sums of `bins` bins, strongest first. None has a raw value above `ceiling`.

    With `zone_bins`, they are spread over the spectrum: the second of a zone ranks as if it were
    a quarter as strong, the third a ninth, and so on.
    """
    first, end = occupied_bins(columns)
    end = max(end, first)
    totals = _by_strip(np.add, columns.total[first:end], bins)
    if ceiling < np.inf:
        totals = totals * (_by_strip(np.maximum, columns.largest[first:end], bins) <= ceiling)
    count = max(1, min(count, _MOST_VALUES // (columns.elements * columns.phases)))
    chosen = np.flatnonzero(totals > 0)
    candidates = count * (32 if zone_bins else 1)
    if len(chosen) > candidates:
        chosen = chosen[np.argpartition(totals[chosen], -candidates)[-candidates:]]
    strength = totals[chosen]
    if zone_bins:
        zones = chosen * bins // zone_bins
        order = np.lexsort((-strength, zones))
        chosen, zones = chosen[order], zones[order]
        strength = strength[order] / (np.arange(len(zones)) - zones.searchsorted(zones) + 1) ** 2
    return _strips(columns, first + bins * chosen[np.lexsort((chosen, -strength))[:count]], bins)


def scattered_strips(columns: Columns, bins: int = STRIP_BINS) -> Sample:
    """Evenly spaced among those that hold anything."""
    first, end = occupied_bins(columns)
    bounds = np.append(columns.start[first:end:bins], columns.start[end])
    occupied = first + bins * np.flatnonzero(bounds[1:] > bounds[:-1])
    count = max(1, _MOST_VALUES // (columns.elements * columns.phases))
    step = max(len(columns.points) // _SAMPLED_POINTS, -(-len(occupied) // count), 1)
    return _strips(columns, occupied[::step], bins)


def strongest_segments(strips: Sample, count: int, each: int = 1) -> Sample:
    """Strongest first. Each strip gives at most `each`, or more if there are few strips."""
    totals = strips.values.sum(axis=1)
    phases = np.argsort(-totals, axis=1, kind="stable")[
        :, : max(each, count // max(len(totals), 1))
    ]
    rows = np.repeat(np.arange(len(totals)), phases.shape[1])
    totals = totals[rows, phases.ravel()]
    order = np.argsort(-totals, kind="stable")[: min(count, np.count_nonzero(totals))]
    return Sample(
        strips.values[rows[order], :, phases.ravel()[order]], strips.first_bins[rows[order]]
    )


def _by_strip(combine: np.ufunc, values: Doubles, bins: int) -> Doubles:
    if bins > STRIP_BINS and len(values):
        return np.asarray(combine.reduceat(values, np.arange(0, len(values), bins)))
    combined = values[::bins].copy()
    for offset in range(1, min(bins, len(values))):
        part = values[offset::bins]
        combine(combined[: len(part)], part, out=combined[: len(part)])
    return combined


def _strips(columns: Columns, first_bins: Integers, bins: int) -> Sample:
    values = np.zeros((len(first_bins), columns.elements * columns.phases))
    _sum_bins(columns, first_bins.astype(np.int64), bins, values)
    return Sample(values.reshape(-1, columns.elements, columns.phases), first_bins)


@kernel
def _sum_bins(columns: Columns, first_bins: Integers, bins: int, strips: Doubles) -> None:
    for strip in range(len(first_bins)):
        end = min(first_bins[strip] + bins, len(columns.total))
        for at in range(columns.start[first_bins[strip]], columns.start[end]):
            point = columns.points[u(at)]
            strips[strip, point["scan"]] += point["value"]
