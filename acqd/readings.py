"""The controls' readings that are stored with each frame, and the conditions that they give.

A frame's facts hold `readings`, a value by control name. They may also hold the lists `stale`
(controls that were not answering) and `unsettled` (controls that were away from their setpoint).
"""

import re
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any, TypeAlias

from typing_extensions import TypedDict

from acqd.header import DriftTube

Facts: TypeAlias = Mapping[str, Any]

CONTROL_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
READING_FACTS = ("readings", "stale", "unsettled")

TUBE_CONTROLS = {"drift_v": "V", "pressure_torr": "Torr", "temperature_k": "K"}
"""The names and units of the controls whose readings replace the values in `[drift_tube]`."""

_NOTABLE_CHANGE = 0.01
"""A relative change of this size shifts a peak by about its own width."""


class ReadingSummary(TypedDict):
    """One control over several frames. Stale readings count only if there are no others."""

    mean: float | None
    minimum: float | None
    maximum: float | None
    stale_frames: int
    unsettled_frames: int


def summarize_readings(frames: Iterable[Facts]) -> dict[str, ReadingSummary]:
    frames = list(frames)
    names = {name: None for f in frames for name in (*f.get("readings", ()), *f.get("stale", ()))}
    summaries: dict[str, ReadingSummary] = {}
    for name in names:
        read = [facts for facts in frames if name in facts.get("readings", ())]
        fresh = [facts for facts in read if name not in facts.get("stale", ())]
        values = [facts["readings"][name] for facts in fresh or read]
        summaries[name] = {
            "mean": fmean(values) if values else None,
            "minimum": min(values, default=None),
            "maximum": max(values, default=None),
            "stale_frames": sum(name in facts.get("stale", ()) for facts in frames),
            "unsettled_frames": sum(name in facts.get("unsettled", ()) for facts in frames),
        }
    return summaries


def measured_tube(tube: DriftTube | None, frames: Iterable[Facts]) -> DriftTube | None:
    """`tube`, with the mean readings of these frames in place of its nominal values.

    None if a reading allows no mobility, such as a drift voltage of zero.
    """
    if tube is None:
        return None
    means = {
        name: summary["mean"]
        for name, summary in summarize_readings(frames).items()
        if name in TUBE_CONTROLS and summary["mean"] is not None
    }
    if "drift_v" in means:  # it is negative for negative ions
        means["field_v_per_m"] = abs(means.pop("drift_v")) / tube.length_m
    return tube.model_copy(update=means) if all(mean > 0 for mean in means.values()) else None


def changed_conditions(frames: Iterable[Facts]) -> list[str]:
    """The drift-tube controls that changed enough over these frames to smear summed peaks."""
    ranges = {
        name: (summary["minimum"] or 0.0, summary["maximum"] or 0.0)
        for name, summary in summarize_readings(frames).items()
        if name in TUBE_CONTROLS
    }
    return [
        n for n, (low, high) in ranges.items() if high - low > _NOTABLE_CHANGE * max(high, -low)
    ]


def summed_facts(frames: Iterable[Facts]) -> dict[str, Any]:
    """The readings to store with the sum of these frames."""
    frames = list(frames)
    summaries, changed = summarize_readings(frames).items(), changed_conditions(frames)
    facts = {
        "readings": {name: s["mean"] for name, s in summaries if s["mean"] is not None},
        "stale": [name for name, s in summaries if s["stale_frames"] == len(frames)],
        "unsettled": [name for name, s in summaries if s["unsettled_frames"] or name in changed],
    }
    return {key: held for key, held in facts.items() if held}


def reading_warnings(frames: Iterable[Facts]) -> list[str]:
    """Warnings about readings that make mobilities from these frames unreliable."""
    frames, warnings = list(frames), []
    changed = changed_conditions(frames)
    for name, summary in summarize_readings(frames).items():
        if name not in TUBE_CONTROLS:
            continue
        low, high, unit = summary["minimum"], summary["maximum"], TUBE_CONTROLS[name]
        if low is None or high is None:
            warnings.append(f"{name} was never read, so the value in [drift_tube] is used")
            continue
        if name in changed:
            warnings.append(
                f"{name} went from {low:.5g} to {high:.5g} {unit} over these frames, so their sum "
                "smears the peaks and its mobilities are not to be trusted: choose fewer frames"
            )
        elif unsettled := summary["unsettled_frames"]:
            warnings.append(f"{name} had not settled in {unsettled} of {len(frames)} frames")
        if not (abs(summary["mean"] or 0.0) if name == "drift_v" else low) > 0:
            warnings.append(f"{name} reads {low:g} {unit}, which gives no mobility")
        if stale := summary["stale_frames"]:
            used = "its last known value is" if stale == len(frames) else "its other readings are"
            warnings.append(f"{name} is stale in {stale} of {len(frames)} frames; {used} used")
    return warnings
