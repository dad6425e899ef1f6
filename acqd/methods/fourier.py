"""Fourier multiplexing: a square wave drives the gate, and its frequency is swept.

An ion of drift time t arrives with the phase 2π·f·t of the gate's frequency f, so the Fourier
transform of the signal over f is the drift spectrum. A second gate at the tube's end turns that
phase into an intensity. With one gate and a Faraday plate, it is read from the recorded wave.
"""

from dataclasses import replace
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, model_validator

from acqd.analysis.baseline import polynomial_baseline, robust_sigma
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.hal import DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.methods._gating import Count, late_ion_warnings, repeated, require_length
from acqd.methods.base import Method, Plan, whole_ticks

Floats: TypeAlias = NDArray[np.float64]
Frequency: TypeAlias = Annotated[float, Field(ge=0, le=1e9)]

_FEWEST_TICKS_A_CYCLE = 4
_FEWEST_FREQUENCIES = 64
_TREND_ORDER = 6
"""The order of the polynomial fitted to the mean transmission, which falls with frequency."""
_BLANK_ROWS = 16
"""What is left of that trend lies in the first rows of the spectrum, which are set to zero."""
_HARMONICS = (3, 5, 7, 9, 11, 13)
_SIGMAS = 5.0
"""A warning needs a signal this many standard deviations above the noise."""
_CUT_OFF = 0.02
"""A sweep ends too soon if the oscillation is still this share of what it was at the start."""
_MAX_PHASE_RAD = np.pi / 6


class Fourier(Method):
    """Steps the gate's frequency through the multiples of `step_hz`, on the ADC's clock."""

    chosen_by = "sweep_hz"

    name: Literal["fourier"] = "fourier"
    step_hz: Annotated[float, Field(ge=0.01, le=1e6)] = 40.0
    """The first frequency, and the step to the next. The spectrum is 1 / `step_hz` long."""
    stop_hz: Annotated[float, Field(gt=0, le=1e9)] = 2500.0
    """The highest frequency. No peak is narrower than about 1 / `stop_hz`."""
    settling_ms: PositiveFloat = 10.0
    """Recorded but not decoded at each frequency. It must outlast the slowest ion."""
    dwell_periods: Count = 2
    """How long each frequency is then measured, in units of 1 / `step_hz`."""
    accumulations: Count = 1
    """Sweeps summed into one frame."""
    sweep_hz: tuple[Frequency, Frequency] | None = None
    """Only for decoding a two-gate recording: the frequencies of its first and last rows."""

    @model_validator(mode="after")
    def _check_frequencies(self) -> Self:
        if self.sweep_hz and abs(self.sweep_hz[1] - self.sweep_hz[0]) < 1:
            raise ValueError("the sweep's first and last frequencies must be 1 Hz or more apart")
        if self.stop_hz < 8 * self.step_hz:
            raise ValueError(f"stop_hz must be at least 8 steps, or {8 * self.step_hz:g}")
        return self

    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        if detector.kind != "adc":
            raise InputError(
                "method.name: 'fourier' needs an ADC, and this detector is behind a TOF; "
                "the nearest that works is 'hadamard'"
            )
        if self.sweep_hz:
            raise InputError("method.sweep_hz: is only for recordings; set step_hz and stop_hz")
        program = Program.gating(self._waves(detector.tick_us).ravel(), 1e6 / detector.tick_us)
        period_ms = 1e3 / self.step_hz
        return Plan(
            (repeated(program, self.accumulations, priming_periods=0),),
            detector.tick_us,
            late_ion_warnings(
                tube, period_ms, "spectrum", "the sweep is too coarse: lower method.step_hz"
            )
            or late_ion_warnings(tube, self.settling_ms, "settling", "raise method.settling_ms"),
        )

    def recording_axes(self, axes: Axes) -> Axes:
        if self.sweep_hz is None:
            return axes
        if axes.bins is not None or axes.scans < _FEWEST_FREQUENCIES:
            raise InputError(
                f"a sweep is decoded from one trace of at least {_FEWEST_FREQUENCIES} rows; "
                f"this recording has {'TOF bins' if axes.bins else f'{axes.scans} rows'}"
            )
        scan_us = 1e6 / (2 * abs(self.sweep_hz[1] - self.sweep_hz[0]))
        changes = {"scan_us": scan_us, "drift_zero_us": 0.0, "frequency_hz": None}
        return axes.model_copy(update=changes | {"sweep_hz": self.sweep_hz})

    def packets(self, axes: Axes) -> int:
        """Each open tick is a packet. One gate passes half of the ions, and two a quarter."""
        return max(axes.scans // (4 if self.sweep_hz else 2), 1)

    def decoded_scans(self, axes: Axes) -> int:
        return axes.scans if self.sweep_hz else self._period_ticks(axes.scan_us or 1.0)

    @property
    def conserves_total(self) -> bool:
        return True

    def decode(self, raw: Intensities, axes: Axes) -> Result:
        if self.sweep_hz is None:
            result = self._decode_waves(raw, axes)
        else:
            self.recording_axes(axes)
            first_hz, last_hz = self.sweep_hz
            trace = np.asarray(raw, np.float64)[:: 1 if first_hz < last_hz else -1]
            result = _decode_two_gates(trace, min(self.sweep_hz), max(self.sweep_hz))
        return replace(result, unassigned=float(raw.sum() - result.intensities.sum()))

    def _period_ticks(self, tick_us: float) -> int:
        ticks = 1e6 / self.step_hz / tick_us
        if abs(ticks - round(ticks)) > 0.01:
            raise InputError(
                f"method.step_hz: 1 / {self.step_hz:g} Hz is not a whole number of the detector's "
                f"ticks; the nearest that works is {1e6 / tick_us / max(round(ticks), 1):.9g}"
            )
        return round(ticks)

    def _waves(self, tick_us: float) -> NDArray[np.bool_]:
        """Frequencies × ticks: the gate's state. Row n has n + 1 cycles in each period."""
        if self.stop_hz > (fastest_hz := 1e6 / tick_us / _FEWEST_TICKS_A_CYCLE):
            raise InputError(
                f"method.stop_hz: a cycle must last {_FEWEST_TICKS_A_CYCLE} of the detector's "
                f"ticks; the nearest that works is {fastest_hz:.9g}"
            )
        period, steps = self._period_ticks(tick_us), int(self.stop_hz / self.step_hz + 1e-9)
        settling = whole_ticks("settling_ms", self.settling_ms, tick_us / 1e3)
        ticks = settling + self.dwell_periods * period
        require_length("step_hz, stop_hz, settling_ms and dwell_periods", steps * ticks)
        phases = np.outer(np.arange(1, steps + 1), np.arange(ticks)) % period
        return np.asarray(2 * phases < period)

    def _decode_waves(self, raw: Intensities, axes: Axes) -> Result:
        """Compare each recorded wave with the gate's at its fundamental, as a lock-in does."""
        waves = self._waves(axes.scan_us) if axes.scan_us else np.empty(0)
        if axes.scan_us is None or raw.shape != (waves.size,):
            raise InputError(f"a frame of shape {raw.shape} was not recorded with this sweep")
        period, steps = self._period_ticks(axes.scan_us), np.arange(len(waves))

        def fundamentals(rows: NDArray[np.generic]) -> NDArray[np.complex128]:
            measured = rows[:, -self.dwell_periods * period :].astype(np.float64)
            folded = measured.reshape(len(rows), -1, period).sum(axis=1)
            return np.asarray(np.fft.rfft(folded)[steps, steps + 1])

        response = fundamentals(np.reshape(np.asarray(raw), waves.shape)) / fundamentals(waves)
        spectrum = np.fft.irfft(np.append(0, response) * _taper(len(waves) + 1), period)
        # Zero frequency is not measured, so the spectrum's level is that of its baseline.
        return Result((spectrum - polynomial_baseline(spectrum, 0)) * waves.sum(), "inverse")


def _decode_two_gates(trace: Floats, first_hz: float, last_hz: float) -> Result:
    """The absorption spectrum of a trace whose rows step evenly up from `first_hz` to `last_hz`.

    Two gates pass an ion of drift time t in proportion to a triangle wave in f·t:

        1/4 + (2/π²) · Σ cos(2π·k·f·t) / k²,  k = 1, 3, 5, …

    The spectrum is the cosine transform of the term k = 1. The other terms follow from that
    spectrum, and are subtracted from the trace, so they go even where they fold back.
    """
    rows, span_hz = np.arange(len(trace)), last_hz - first_hz
    frequencies_hz, row_s = np.linspace(first_hz, last_hz, len(trace)), 1 / (2 * span_hz)
    longest_ms = rows[-1] * row_s * 1e3

    def transform(values: Floats) -> NDArray[np.complex128]:
        """Scaled so that a peak's sum is the amplitude of its oscillation."""
        # A frequency stands for the band half a step to each side, of which 0 Hz has only half.
        values = np.append(values[0] * min(0.5 + first_hz * rows[-1] / span_hz, 1), values[1:])
        turns = np.exp(-2j * np.pi * first_hz * row_s * rows)
        spectrum = np.fft.rfft(values, 2 * rows[-1]) * turns * 2 / rows[-1]
        return np.asarray(np.where(rows < _BLANK_ROWS, 0, spectrum))

    def flattened(spectrum: Floats) -> Floats:
        """Subtract the baseline. Each missing low frequency adds half a wave of curvature."""
        order, kept = min(2 + round(2 * first_hz * rows[-1] / span_hz), 10), spectrum[_BLANK_ROWS:]
        return np.pad(kept - polynomial_baseline(kept, order), (_BLANK_ROWS, 0))

    def harmonics(spectrum: Floats) -> Floats:
        from scipy.signal import czt  # slow to import

        total = np.zeros(len(trace))
        for k in _HARMONICS:
            start, step = 2j * np.pi * k * row_s * np.array([first_hz, span_hz / rows[-1]])
            wave = czt(spectrum, len(trace), np.exp(-step), np.exp(start)).real
            total += np.where(k * frequencies_hz <= last_hz, wave, 0.0) / k**2
        return total

    trend = Chebyshev.fit(rows, trace, _TREND_ORDER)(rows)
    oscillation = trace - trend
    whole = transform(oscillation)
    apex, warnings = int(np.abs(whole).argmax()), []
    is_clear = np.abs(whole[apex]) > _SIGMAS * robust_sigma(np.abs(whole))
    if is_clear and _ends_too_soon(oscillation, apex):
        oscillation = oscillation * _taper(len(trace))
        warnings.append(
            f"the sweep ends at {last_hz:g} Hz, before the signal's oscillation has died away: "
            "peaks are wider than they really are, and a small false one may remain at three "
            "times each drift time"
        )
    if is_clear and _is_out_of_phase(whole if trace.sum() >= 0 else -whole, apex):
        warnings.append(
            f"the peak at {apex * row_s * 1e3:.4g} ms is out of phase, so its drift time is in "
            f"doubt. Check the sweep's first and last frequencies. If they are right, the sweep "
            f"is too coarse for an ion slower than {longest_ms:.4g} ms, which has folded back"
        )
    spectrum = flattened(transform(oscillation).real)
    for _ in range(3):
        spectrum = flattened(transform(oscillation - harmonics(spectrum)).real)
    # Total ions: the mean signal is π²/8 of the oscillation, and falls as the trend does.
    rows_worth = trend.sum() / trend[0] if 0 < trend.mean() < trend[0] else len(trace)
    return Result(spectrum * rows_worth * np.pi**2 / 8, "inverse", warnings=tuple(warnings))


def _taper(frequencies: int) -> Floats:
    """Half a Blackman window. Without it, a sweep that stops short leaves ripples by each peak."""
    return np.blackman(2 * frequencies + 1)[frequencies:-1]


def _ends_too_soon(oscillation: Floats, apex: int) -> bool:
    """Whether the oscillation of the peak in row `apex` lasts into the sweep's last quarter."""
    quarter, points = len(oscillation) // 4, 2 * (len(oscillation) - 1)
    first, last = (
        np.abs(np.fft.rfft(part * np.hanning(quarter), points))
        for part in (oscillation[:quarter], oscillation[-quarter:])
    )
    return bool(last[apex] > max(_CUT_OFF * first[apex], _SIGMAS * np.median(last)))


def _is_out_of_phase(spectrum: NDArray[np.complex128], apex: int) -> bool:
    """Whether the peak in row `apex` is partly dispersive, or points down."""
    near = slice(apex - 1, apex + 2)
    below, top, above = np.pad(np.abs(spectrum), 1)[apex : apex + 3]
    offset = (above - below) / (2 * (2 * top - above - below))
    angles = np.unwrap(np.angle(spectrum[near]))
    phase = np.interp(offset, np.arange(len(angles)) - 1, angles)
    return bool(np.cos(phase) < np.cos(_MAX_PHASE_RAD))
