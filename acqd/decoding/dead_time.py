"""The ions that a TDC misses while an anode is dead after a count.

A raw value is summed over `chances`: extractions × anodes. An ion is counted only if it meets one
of the chances that are live, so each count stands for chances / live ions. Summed over a bin, that
is Coates's correction, −A·ln(1 − n / (A − b)), in a form that stays finite and is unbiased for few
chances too: a count is not held against itself.

The dead time is taken not to be prolonged by a missed ion, the anodes to share the ions evenly, and
the ion current to be steady over the sum.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats: TypeAlias = NDArray[np.float64]
Counts: TypeAlias = "csr_array[Any, tuple[int, int]]"

_MAX_DEAD_SHARE = 0.8
"""With more of the chances dead, the correction depends too much on the dead time's exact value."""
_MAX_ALL_DEAD = 0.2
"""Where every chance is dead this often, what stays lost is about a tenth of a peak's area."""
_FEWEST_COUNTS = 4
"""Fewer in one dead time prove nothing about the rate."""
_SCANS_OF_A_PEAK = 3
_NARROWEST_LINE_NS = 2.0
"""In a wider bin, all ions may have come within this time."""
_PLACES_IN_BIN = (np.arange(4) + 0.5) / 4
_MOST_POINTS_AT_ONCE = 2**20


def corrected(raw: Counts, chances: int, dead_bins: float) -> Counts:
    """The ions that really came, in whole numbers. `dead_bins` is the dead time in bins."""
    ions = csr_array(raw, copy=True)
    ions.sum_duplicates()
    rows = max(1, ions.shape[0] * _MOST_POINTS_AT_ONCE // max(ions.nnz, 1))
    missed = []
    for first in range(0, ions.shape[0], rows):
        counts = _Cumulative(ions[first : first + rows], dead_bins)
        ions_a_count = np.zeros(len(counts.values))
        for place in _PLACES_IN_BIN:
            dead = counts.before(place) - counts.before(place - dead_bins)
            dead -= min(place, dead_bins)  # the count's own part of that
            ions_a_count += chances / np.clip(chances - dead, 1, chances) / len(_PLACES_IN_BIN)
        missed.append(counts.values * (ions_a_count - 1))
    # Rounding the running total keeps the values counts, and loses no fraction of an ion.
    whole = np.diff(np.rint(np.cumsum(np.concatenate(missed))), prepend=0)
    ions.data = ions.data + whole.astype(np.int64)
    return ions


def saturated_bins(
    decoded: Counts, chances: int, packets: int, dead_ns: float, bin_ns: float, is_corrected: bool
) -> NDArray[np.intp]:
    """The bins in which dead time has cost a peak more than about a tenth of its ions.

    A decoded value is summed over all `packets`, so it tells the rate even where a raw one cannot.
    """
    dead_bins = max(dead_ns / bin_ns, min(dead_ns / _NARROWEST_LINE_NS, 1.0))
    terms = chances if is_corrected else 1
    dead_share = min(_MAX_ALL_DEAD ** (1 / terms), _MAX_DEAD_SHARE)
    # What the correction makes of that share, on average: the first terms of −ln(1 − share).
    powers = np.arange(1, min(terms, 100) + 1)
    limit = np.sum(dead_share**powers / powers) * chances * packets
    if chances * packets < 2 * _FEWEST_COUNTS:
        # One scan says too little, but a saturated peak takes every chance for several scans.
        decoded = csr_array(decoded.sum(axis=0)[np.newaxis])
        limit = _SCANS_OF_A_PEAK * chances * packets
    return _crowded_bins(decoded, dead_bins, max(limit, _FEWEST_COUNTS * min(dead_bins, 1.0)))


def blind_bins(raw: Counts, chances: int, dead_bins: float) -> NDArray[np.intp]:
    """The bins in which nearly every chance was dead, as where several packets arrive together."""
    if _MAX_DEAD_SHARE**chances > 1e-3:  # it happens to so few chances by accident
        return np.empty(0, np.intp)
    return _crowded_bins(raw, dead_bins, _MAX_DEAD_SHARE * chances)


def _crowded_bins(frame: Counts, dead_bins: float, limit: float) -> NDArray[np.intp]:
    """The bins that end a dead time which holds more than `limit`, in any scan."""
    tall = np.flatnonzero(frame.data * dead_bins > limit)
    if not len(tall):
        return np.empty(0, np.intp)
    rows = frame[np.unique(np.searchsorted(frame.indptr, tall, "right") - 1)]
    rows.sum_duplicates()
    counts = _Cumulative(rows, dead_bins)
    return np.unique(rows.indices[counts.before(1.0) - counts.before(1.0 - dead_bins) > limit])


class _Cumulative:
    """The running total of a frame's values, each spread evenly over its bin."""

    def __init__(self, frame: Counts, dead_bins: float) -> None:
        stride = frame.shape[1] + int(dead_bins) + 2  # no scan shadows the next
        scans = np.repeat(np.arange(frame.shape[0]), np.diff(frame.indptr))
        self.values: Floats = frame.data.astype(np.float64)
        self._starts = (scans * stride + frame.indices).astype(np.float64)
        totals = np.cumsum(self.values)
        self._knots = np.column_stack([self._starts, self._starts + 1]).ravel()
        self._totals = np.column_stack([totals - self.values, totals]).ravel()

    def before(self, offset: float) -> Floats:
        """For each value, the total up to `offset` bins after the start of its own bin."""
        if not len(self.values):
            return self.values
        return np.interp(self._starts + offset, self._knots, self._totals)
