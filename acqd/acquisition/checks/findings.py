"""Judges the wiring from what the detector records while the gate plays only its marker."""

import time
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from acqd.acquisition.periods import PERIOD_TOLERANCE
from acqd.frame import Flag
from acqd.hal import Block, DetectorSpec, Line, Program, TdcBlock

_PC_CLOCK_TOLERANCE = 0.1
_LONGEST_SILENCE_S = 1.0


@dataclass(frozen=True)
class Finding:
    subject: str
    verdict: Literal["ok", "skipped", "warning", "problem"]
    detail: str


@dataclass
class Observation:
    ticks: int = 0
    flags: Flag = Flag.NONE
    ions: int = 0
    marker_ticks: list[int] = field(default_factory=list)
    pulses_ns: list[NDArray[np.int64]] = field(default_factory=list)
    volts: list[NDArray[np.float64]] = field(default_factory=list)
    progress: list[tuple[float, int]] = field(default_factory=list)
    """The PC's time at each read that brought ticks, and the ticks delivered by then."""
    silent_s: float = 0.0
    """How long no ticks had arrived when listening ended."""

    def add(self, block: Block) -> None:
        now_s = time.monotonic()
        self.flags |= block.flags
        self.marker_ticks += (self.ticks + np.flatnonzero(block.markers)).tolist()
        self.ticks += len(block)
        if len(block):
            self.progress.append((now_s, self.ticks))
        if self.progress:
            self.silent_s = now_s - self.progress[-1][0]
        if isinstance(block, TdcBlock):
            self.pulses_ns.append(block.times_ns)
            self.ions += len(block.bins)
        else:
            self.volts.append(block.volts)


def judge_clock(observed: Observation, spec: DetectorSpec) -> Finding:
    ticks = "extraction pulses" if spec.has_tof else "samples"
    fix = "check the trigger and its cable"
    if observed.ticks < 2:
        return Finding("clock", "problem", f"no {ticks} arrive; {fix}")
    if observed.silent_s > _LONGEST_SILENCE_S + 3 * spec.tick_us / 1e6:
        return Finding(
            "clock", "problem", f"{observed.ticks} {ticks} came, and then no more; {fix}"
        )
    if spec.has_tof:
        gaps_ns = np.diff(np.concatenate(observed.pulses_ns)).astype(np.float64)
        return _judge_pulses(gaps_ns / 1e3, spec.tick_us)
    return _judge_sample_rate(observed.progress, spec)


def _judge_pulses(gaps_us: NDArray[np.float64], expected_us: float) -> Finding:
    # Prefer the configured period to the typical gap: ringing can make most gaps wrong.
    is_expected = np.abs(gaps_us / expected_us - 1) < 0.2
    usual_us = expected_us if is_expected.any() else np.quantile(gaps_us, 0.9, method="lower")
    early, late = gaps_us < 0.75 * usual_us, gaps_us > 1.25 * usual_us
    period_us = gaps_us[~early & ~late].mean()
    measured = f"extraction pulses come every {period_us:.6g} µs ({1e3 / period_us:.6g} kHz)"
    if early.any():
        fix = f"{early.sum()} of {len(gaps_us)} are early: terminate the cable, or set a dead time"
    elif late.any():
        fix = f"{late.sum()} of {len(gaps_us)} are late or missing: check the trigger level"
    elif abs(period_us / expected_us - 1) > PERIOD_TOLERANCE:
        fix = f"the config says {expected_us:g}: set the pulser, or detector.period_us, to match"
    else:
        return Finding("clock", "ok", measured)
    return Finding("clock", "problem", f"{measured}, but {fix}")


def _judge_sample_rate(progress: list[tuple[float, int]], spec: DetectorSpec) -> Finding:
    third, expected_hz = len(progress) // 3, 1e6 / spec.tick_us
    if not spec.real_time or not third:
        return Finding("clock", "skipped", "the samples do not come at a pace that can be timed")
    # A read can be late and never early, so time the least delayed one at each end.
    # Which those are depends on the rate, hence the iteration.
    (times_s, ticks), rate_hz = np.array(progress).T, expected_hz
    for _ in range(3):
        lags_s = times_s - ticks / rate_hz
        first, last = lags_s[:third].argmin(), lags_s[-third:].argmin() - third
        rate_hz = (ticks[last] - ticks[first]) / (times_s[last] - times_s[first])
    measured = f"samples come at {rate_hz / 1e3:.3g} kHz by this computer's clock"
    if abs(rate_hz / expected_hz - 1) <= _PC_CLOCK_TOLERANCE:
        return Finding("clock", "ok", measured)
    fix = f"detector.sample_rate_hz says {expected_hz:g}: check the board's clock and the PC's load"
    return Finding("clock", "problem", f"{measured}, but {fix}")


def judge_marker(observed: Observation, spec: DetectorSpec, probe: Program) -> Finding:
    if Line.MARKER not in probe.lines:
        return Finding("marker", "skipped", "this method plays no marker")
    if not spec.records_marker:
        unseen = "the detector records none, so a slip of the gate would go unseen"
        return Finding("marker", "warning", f"{unseen}; wire the marker to a spare input")
    gaps = np.diff(observed.marker_ticks)
    if not len(gaps) and observed.ticks <= 2 * probe.ticks:
        return Finding("marker", "skipped", "too few ticks came to tell")
    if not len(gaps):
        fix = "check its wire and trigger level, and that the clock reaches the gate"
        return Finding("marker", "problem", f"it does not come back from the gate; {fix}")
    if observed.ticks - observed.marker_ticks[-1] > 2 * probe.ticks:
        fix = "check its wire, and the clock's at the gate, for a loose contact"
        return Finding("marker", "problem", f"it came {len(gaps) + 1} times, then no more; {fix}")
    if len(wrong := gaps[gaps != probe.ticks]):
        cause = (
            "the gate counts extra clock edges, or the detector misses some or sees false markers"
            if wrong[0] < probe.ticks
            else "the gate misses clock edges, or the detector counts extra ones or misses markers"
        )
        came = f"it came back after {wrong[0]} ticks, not {probe.ticks}"
        return Finding("marker", "problem", f"{came}: {cause}; check terminations and levels")
    if spec.makes_clock and (late := observed.marker_ticks[0]):
        fix = "drift times may be off by as much; check that nothing slows the marker's edge"
        return Finding("marker", "warning", f"the first came at sample {late}, not 0, so {fix}")
    return Finding("marker", "ok", f"it comes back every {probe.ticks} ticks, as played")


def judge_signal(observed: Observation, spec: DetectorSpec) -> Finding:
    if spec.has_tof:
        level = f"{observed.ions / (observed.ticks * spec.tick_us / 1e6):.0f} counts/s"
    else:
        volts = np.concatenate(observed.volts)
        level = f"{volts.mean():.3g} V, with noise of {volts.std():.2g} V"
    measured = f"with the gate closed, {level}"
    if Flag.OVERFLOW in observed.flags:
        fix = "raise the trigger level above the noise, and check the USB link"
        return Finding("signal", "problem", f"{measured}; the detector overflows: {fix}")
    if Flag.SATURATED in observed.flags:
        fix = "widen its range, or check the amplifier's offset and ground"
        return Finding("signal", "problem", f"{measured}; the detector clips: {fix}")
    if Flag.LOST_SYNC in observed.flags:
        fix = "check its trigger, and its reference clock if it has one"
        return Finding("signal", "problem", f"{measured}; the detector lost count of ticks: {fix}")
    if spec.has_tof and not observed.ions:
        fix = "if the detector is on, check its cable, and the sign and size of its trigger level"
        return Finding("signal", "warning", f"{measured}, not even a dark count; {fix}")
    return Finding("signal", "ok", measured)
