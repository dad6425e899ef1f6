"""Assigns each peak's overtone number, from its width and the other peaks of its m/z."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from acqd.analysis.overtone.model import Geometry
from acqd.analysis.overtone.scan import Resonance, Scan

_MATCH_WIDTHS = 0.5
"""A peak confirms a series if it lies within this part of its FWHM from where it should."""
_SHARPEST = 1.6
"""No real peak's resolving power exceeds this multiple of the diffusion-free value."""
_BROADEST_FUNDAMENTAL = 0.4
_MOST_SIDE_PEAK_SUPPORT = 1.5
_LEAST_SCORE = -2.0
"""Rejects an overtone that has one supporting peak, but predicts a peak five times as sharp."""
_ROOM_FOR_GAIN = 3.0
"""Transmission falls with m, so a peak is never this much taller than its lower overtones."""


def assign_overtones(
    resonances: Sequence[Resonance], scan: Scan, geometry: Geometry, spread: float
) -> list[Fraction | None]:
    """For each peak, the overtone that best matches its width and the other peaks.

    None where the scan cannot say. `spread` is that of `Geometry.spread`, or an upper limit.
    """
    overtones = geometry.overtones
    main = np.array([float(m) for m in overtones if geometry.is_main(m)])
    sharpest = {m: _SHARPEST * geometry.resolving_power(m, 0.0) for m in overtones}
    expected = {m: geometry.resolving_power(m, spread) for m in overtones}
    centres_hz, widths_hz, heights = (
        np.array([(peak.frequency_hz, peak.fwhm_hz, peak.height) for peak in resonances])
        .reshape(-1, 3)
        .T
    )

    def confirmations(peak: Resonance, overtone: Fraction) -> float:
        """How many main overtones have a peak where they should, if this peak is `overtone`."""
        series_hz = main * peak.frequency_hz / float(overtone)
        weakest_yet = np.fmin.accumulate(np.append(np.inf, scan.counts_at(series_hz)))
        tallest_allowed = _ROOM_FOR_GAIN * weakest_yet[:-1]
        if peak.height > _ROOM_FOR_GAIN * weakest_yet[np.searchsorted(main, float(overtone))]:
            return -np.inf
        closeness = 1 - np.abs(series_hz[:, None] - centres_hz) / (_MATCH_WIDTHS * widths_hz)
        closeness *= (heights <= tallest_allowed[:, None]) & (centres_hz != peak.frequency_hz)
        return float(np.maximum(closeness, 0).max(axis=1).sum())

    def assign(peak: Resonance) -> Fraction | None:
        scores = {}
        for m in overtones:
            if peak.resolving_power > sharpest[m]:
                continue
            support, sharpness = confirmations(peak, m), peak.resolving_power / expected[m]
            # Only the fundamental is so much broader than the rest that its width alone tells.
            support += 0.5 * (m == 1 and peak.is_resolved and sharpness > _BROADEST_FUNDAMENTAL)
            if not geometry.is_main(m):
                # Where it falls on another conformer's main peak, that is the stronger of the two.
                support = min(support - 0.5, _MOST_SIDE_PEAK_SUPPORT)
            # Unresolved conformers broaden a peak, so that only counts against m.
            score = support + 2 * min(np.log(sharpness), 0.0)
            if support > 0 and score > _LEAST_SCORE:
                scores[m] = score
        return max(scores, key=scores.__getitem__, default=None)

    return [assign(peak) for peak in resonances]


def find_fundamentals(
    resonances: Sequence[Resonance], overtones: Sequence[Fraction | None], geometry: Geometry
) -> dict[float, int]:
    """Each fundamental that has peaks at two or more main overtones, and at how many."""
    main = [
        (int(overtone), peak)
        for overtone, peak in zip(overtones, resonances, strict=True)
        if overtone is not None and geometry.is_main(overtone)
    ]
    members: dict[float, set[int]] = {}
    # The highest overtone is the most precise, and the least likely to be a blend.
    for m, peak in sorted(main, key=lambda pair: -pair[0]):
        reach_hz = _MATCH_WIDTHS * peak.fwhm_hz
        near = [f for f in members if abs(m * f - peak.frequency_hz) < reach_hz]
        for fundamental_hz in near or [peak.frequency_hz / m]:
            members.setdefault(fundamental_hz, set()).add(m)
    return {f: len(seen) for f, seen in members.items() if len(seen) > 1}
