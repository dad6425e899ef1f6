"""Helpers for the methods that pulse a gate on the detector's clock."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from acqd.analysis.mobility import drift_time_ms
from acqd.errors import InputError
from acqd.frame import MAX_SCANS
from acqd.hal import DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.methods.base import Step, whole_ticks

Count: TypeAlias = Annotated[int, Field(ge=1, le=1_000_000)]


def require_length(keys: str, ticks: int) -> None:
    """Refuse a period that no frame can hold, before anything is allocated for it."""
    if not 2 <= ticks <= MAX_SCANS:
        raise InputError(
            f"method: {keys} give a period of {ticks} detector ticks; "
            f"the nearest that works is {min(max(ticks, 2), MAX_SCANS)}"
        )


def opening_ticks(open_us: float | None, most_ticks: int, detector: DetectorSpec) -> int:
    """The length of one gate opening. None is the longest that fits."""
    if open_us is None:
        return most_ticks
    if open_us / detector.tick_us > most_ticks + 0.01:
        raise InputError(
            f"method.open_us: {open_us:g} leaves no time before the next opening; "
            f"the nearest that works is {most_ticks * detector.tick_us:.9g}"
        )
    return whole_ticks("open_us", open_us, detector.tick_us)


def stays_open(open_us: float | None, element_ticks: int, axes: Axes) -> bool:
    """Whether the gate is held open through a run of 1s, instead of pulsed at each."""
    if open_us is None:
        return True
    return axes.scan_us is not None and round(open_us / axes.scan_us) >= element_ticks


def openings(
    elements: NDArray[np.uint8], element_ticks: int, open_ticks: int, closed_ticks: int
) -> NDArray[np.bool_]:
    """The gate's state at each tick of the rows of `elements`, each followed by a closed tail."""
    rows = np.atleast_2d(elements).astype(np.bool_)
    pulses = rows[:, :, np.newaxis] & (np.arange(element_ticks) < open_ticks)
    return np.pad(pulses.reshape(len(rows), -1), ((0, 0), (0, closed_ticks))).ravel()


def repeated(program: Program, accumulations: int, priming_periods: int) -> Step:
    ticks = program.ticks
    return Step(program, ticks, accumulations * ticks, priming_periods * ticks)


def slowest_drift_ms(tube: DriftTube | None) -> float | None:
    if tube is None or tube.lowest_k0_cm2_per_vs is None:
        return None
    return drift_time_ms(tube.lowest_k0_cm2_per_vs, tube)


def late_ion_warnings(
    tube: DriftTube | None, allowed_ms: float, span: str, remedy: str
) -> tuple[str, ...]:
    drift_ms = slowest_drift_ms(tube)
    if drift_ms is None or drift_ms <= allowed_ms:
        return ()
    return (
        f"the slowest ion drifts for {drift_ms:.3g} ms, longer than the {allowed_ms:.4g} ms "
        f"{span}, and will appear at a wrong drift time; {remedy}",
    )
