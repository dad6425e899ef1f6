"""Restores an ion that clipped the digitizer, from its isotopes and flanks that did not.

All isotopes of an ion share one drift profile, so its table of scans × bins is the product of a
profile and a spectrum. Both are fitted to the cells that are safely below the limit, and their
product stands in for the rest.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acqd.analysis.baseline import Trace
from acqd.analysis.peaks.points import Indexes

_SAFE_SHARE = 0.5
"""Values above this fraction of the clip level are suspect: some of their terms may clip."""
_FEWEST_IONS_FOR_A_PROFILE = 100.0
_FEWEST_IONS_FOR_A_SCAN = 10.0
_ROUNDS = 60
_MODEL_ERROR = 0.25
"""The relative error of the restored area. Real digitizers are not linear near their limits."""


@dataclass(frozen=True)
class Restored:
    table: Trace
    area_variance: float
    safe: Trace
    """The table with zero wherever a line's scan held a value near the limit."""


def restore(table: Trace, starts: Indexes, limit: float, ion_intensity: float) -> Restored | None:
    """`starts` are the columns at which the lines start. None if nothing can or need be done."""
    suspect = table > _SAFE_SHARE * limit
    if not suspect.any():
        return None
    # An overloaded detector recovers slowly, so the bins after a clipped one are wrong too.
    by_line = np.logical_or.reduceat(suspect, starts[:-1], axis=1)
    whole_lines = np.repeat(by_line, np.diff(starts), axis=1)
    apex = table.sum(axis=1).argmax()
    if table[apex] @ ~whole_lines[apex] >= _FEWEST_IONS_FOR_A_PROFILE * ion_intensity:
        has_others = (table * ~whole_lines).sum(axis=1) >= _FEWEST_IONS_FOR_A_SCAN * ion_intensity
        suspect = np.where(has_others[:, None], whole_lines, suspect)
    known = np.maximum(table, 0.0) * ~suspect
    by_scan, by_bin = known.sum(axis=1), known.sum(axis=0)
    if by_scan[apex] <= 0 or by_bin[table.sum(axis=0).argmax()] <= 0:
        return None
    added = np.where(suspect, _product(by_scan, by_bin, ~suspect), 0.0)
    restored = np.where(suspect, np.maximum(added, table * (table > _SAFE_SHARE * limit)), table)
    # Each scan and each bin is scaled up from the few ions that it has left.
    variance = ion_intensity * sum(
        float(np.sum(added.sum(axis=axis) ** 2 / np.maximum(left, ion_intensity)))
        for axis, left in ((1, by_scan), (0, by_bin))
    )
    variance += (_MODEL_ERROR * (restored.sum() - table.sum())) ** 2
    return Restored(restored, 2 * variance, table * ~whole_lines)


def _product(by_scan: Trace, by_bin: Trace, known: NDArray[np.bool_]) -> Trace:
    """The rank-one table whose row and column sums over the known cells match those given."""
    spectrum = by_bin
    for _ in range(_ROUNDS):
        profile = by_scan / np.maximum(known @ spectrum, 1e-300)
        spectrum = by_bin / np.maximum(profile @ known, 1e-300)
    return np.outer(profile, spectrum)
