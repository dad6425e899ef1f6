"""Lines in a mass spectrum, and the isotope envelopes that they form."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from acqd.analysis.mobility import FWHM_PER_SIGMA
from acqd.analysis.peaks.detection import Trace, dominant_sigma
from acqd.header import Axes

ISOTOPE_STEP_DA = 1.003
_COUNTS_FOR_A_WIDTH = 20
_WIDEST_LINE_BINS = 500
_HIGHEST_CHARGE = 30
_WORST_CHARGE_ERROR = 0.15
_DA_PER_HEAVY_ATOM = 1800.0  # A peptide of this mass holds one heavy isotope on average.


@dataclass(frozen=True)
class Line:
    """Positions and widths are in TOF bins."""

    centre: float
    fwhm: float
    start: int
    stop: int
    area: float


@dataclass(frozen=True)
class Envelope:
    """The isotope lines of one ion, lightest first."""

    lines: tuple[Line, ...]
    charge: int | None

    @property
    def bins(self) -> NDArray[np.int64]:
        return np.concatenate([np.arange(line.start, line.stop) for line in self.lines])


def line_sigma(spectrum: Trace) -> float:
    """The width of the tallest line of a spectrum of counts, in bins."""
    tallest = int(spectrum.argmax())
    near = spectrum[max(tallest - _WIDEST_LINE_BINS, 0) : tallest + _WIDEST_LINE_BINS]
    sigma = dominant_sigma(near)
    # That may be a protein's whole envelope. With enough counts, the half height tells.
    smooth = np.pad(np.convolve(near, [0.25, 0.5, 0.25]), 1)
    if smooth.max() >= _COUNTS_FOR_A_WIDTH:
        fwhm = signal.peak_widths(smooth, [int(smooth.argmax())])[0][0]
        sigma = min(sigma, float(fwhm) / FWHM_PER_SIGMA)
    return sigma


def find_lines(spectrum: Trace, sigma_bins: float, first_bin: int = 0) -> list[Line]:
    """The lines of a spectrum of counts, in order. `sigma_bins` is a typical line's width."""
    smoothing = max(0.5 * sigma_bins, 0.3)
    smooth = ndimage.gaussian_filter1d(np.maximum(spectrum, 0.0), smoothing, mode="constant")
    smooth = np.pad(smooth * np.linspace(1, 1 + 1e-9, len(smooth)), 1)
    shot_noise = np.sqrt(smooth / max(2 * math.sqrt(math.pi) * smoothing, 1.0))
    tops, found = signal.find_peaks(
        smooth, prominence=np.maximum(2.5 * shot_noise, 0.15 * smooth), width=0, wlen=2001
    )
    lines = []
    for index, (top, fwhm) in enumerate(zip(tops.tolist(), found["widths"].tolist(), strict=True)):
        start, stop = top - math.ceil(2 * fwhm), top + math.ceil(2 * fwhm) + 1
        if index > 0:
            start = max(start, int(tops[index - 1] + smooth[tops[index - 1] : top].argmin()) + 1)
        if index + 1 < len(tops):
            stop = min(stop, top + int(smooth[top : tops[index + 1]].argmin()) + 1)
        bins = np.arange(max(start, 1), min(stop, len(smooth) - 1))
        # Only the upper part of a line places it, since detectors add a tail.
        crown = np.maximum(smooth[bins] - 0.6 * smooth[top], 0.0)
        offset = first_bin - 1
        lines.append(
            Line(
                float(crown @ bins / crown.sum()) + offset,
                float(fwhm),
                int(bins[0]) + offset,
                int(bins[-1]) + 1 + offset,
                float(spectrum[bins - 1].sum()),
            )
        )
    return [line for line in lines if line.area > 0]


def gather_isotopes(seed: Line, lines: list[Line], axes: Axes) -> Envelope:
    """The series of `lines` through `seed` that holds the most intensity, and its charge."""
    best = Envelope((seed,), None)
    if axes.mz_slope_per_us is None or axes.bin_ns is None:
        return best
    mzs = axes.mz([line.centre for line in lines])
    mz = float(axes.mz(seed.centre))
    width = float(axes.mz(seed.centre + seed.fwhm)) - mz
    for charge in range(1, _HIGHEST_CHARGE + 1):
        step = ISOTOPE_STEP_DA / charge
        if not 0 < width < step:
            break
        heavy_atoms = mz * charge / _DA_PER_HEAVY_ATOM
        lighter = _series(seed, mz, -step, width, lines, mzs, min(0.25, 0.3 / heavy_atoms))
        heavier = _series(seed, mz, step, width, lines, mzs, min(0.03, 0.2 * heavy_atoms))
        neighbour = max((side[0].area for side in (lighter, heavier) if side), default=0.0)
        series = (*reversed(lighter), seed, *heavier)
        plausible = neighbour >= 0.1 * min(heavy_atoms, 1.0) * seed.area
        if plausible and _area(series) > _area(best.lines):
            measured, error = _charge(series, axes, width)
            if round(measured) == charge:
                best = Envelope(series, charge if error < _WORST_CHARGE_ERROR else None)
    return best


def _charge(series: tuple[Line, ...], axes: Axes, width: float) -> tuple[float, float]:
    """From the mean spacing, with its error. One step of a 12+ ion could pass for an 11+ ion's."""
    mzs = axes.mz([line.centre for line in series])
    weights = np.sqrt([line.area for line in series]) * FWHM_PER_SIGMA / width
    (step, _), covariance = np.polyfit(range(len(series)), mzs, 1, w=weights, cov="unscaled")
    return ISOTOPE_STEP_DA / step, math.sqrt(covariance[0, 0]) / step**2


def _area(lines: tuple[Line, ...]) -> float:
    return sum(line.area for line in lines)


def _series(
    seed: Line,
    mz: float,
    step: float,
    width: float,
    lines: list[Line],
    mzs: Trace,
    least_ratio: float,
) -> list[Line]:
    """Lines at even steps from the seed, for as long as they could be its isotopes."""
    series: list[Line] = []
    previous, falling = seed, False
    while True:
        nearest = int(np.abs(mzs - (mz + step)).argmin())
        line = lines[nearest]
        ratio = line.area / previous.area
        counting_error = math.sqrt(1 / line.area + 1 / previous.area)
        tolerance = min(0.4 * width, 0.12 * abs(step)) + 0.003 * abs(step)
        tolerance += min(counting_error * width, 0.12 * abs(step))
        if abs(mzs[nearest] - mz - step) > tolerance or ratio < least_ratio:
            return series
        # An envelope has one summit. A second rise is another ion, unless chlorine or bromine
        # made it in a singly charged one, two steps above the lightest line.
        if falling and ratio > 1.5 + 3 * counting_error and not (step > 1 and len(series) == 1):
            return series
        series.append(line)
        previous, mz, falling = line, float(mzs[nearest]), falling or ratio < 0.7
