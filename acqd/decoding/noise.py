"""A frame's noise, measured from the frame itself, so that no result depends on its units."""

import math

import numpy as np
from scipy.special import ndtri

from acqd.decoding.encoding import Encoding
from acqd.decoding.poisson.model import LEAST_PACKET_ERROR, UNKNOWN_PACKET_ERROR
from acqd.decoding.segments import Doubles, fit_sparse, invert, robust_sigma

_FEWEST_LONE_VALUES = 20
_LARGEST_PULSES = 0.02  # this share of the lone values is capped, since a few may be whole peaks
_LARGEST_PEDESTAL = 4.0  # times the signal, after which all values weigh nearly the same
_NOISE_WIDTHS = (4, 16)
_BASELINE_SIGMAS = 4.0
_TAIL_MARGIN = 2.0  # a few low values give only a rough figure
_MOST_PACKET_ERROR = 0.3
_NOISELESS = 1e-6  # of the largest value


def of_lone_values(strips: Doubles, opens: int) -> float | None:
    """Variance over mean, from segments with most slots empty, where a value is a single ion."""
    places, (_, n, phases) = np.flatnonzero(strips > 0), strips.shape
    segment = places // (n * phases) * phases + places % phases
    filled = np.bincount(segment)[segment]
    is_lone = filled <= opens // 2
    is_typical = (1 / filled) @ is_lone >= (1 / filled).sum() / 4
    if is_lone.sum() < min(_FEWEST_LONE_VALUES, len(filled) / 2) or not is_typical:
        return None
    values = np.sort(strips.ravel()[places[is_lone]])
    values = np.minimum(values, values[int((1 - _LARGEST_PULSES) * (len(values) - 1))])
    # The second term allows for ions that fell into the same slot.
    piled = values.mean() * (filled[is_lone] - 1).mean() / n
    return float(values @ (values / values.sum()) - piled)


def of_inverse(segments: Doubles, encoding: Encoding) -> float:
    """Variance over mean, from the linear inverse: its variance is a segment's total, in ions."""
    fit, n = fit_sparse(segments, encoding.shares), segments.shape[1]
    spread = single = _inverse_noise(fit.inverse)
    # Noise that neighbouring positions share, as that of packets, would pass for peaks.
    for width in (w for w in _NOISE_WIDTHS if n >= 30 * w):
        sums = fit.inverse[:, : n // width * width].reshape(len(segments), -1, width).sum(axis=2)
        shared = _inverse_noise(sums) / math.sqrt(width)
        spread = np.where((1.3 * spread < shared) & (shared < 3 * single), shared, spread)
    ratio = float(np.median(spread * (spread / segments.sum(axis=1))))
    return max(ratio, _NOISELESS * float(segments.max()))


def one_count(strips: Doubles, variance_over_mean: float) -> float | None:
    """The step between values, if they are whole steps with the noise of counting."""
    levels = np.unique(strips[strips > 0])[:_FEWEST_LONE_VALUES]
    step = np.diff(levels).min() if len(levels) > 1 else levels[0]
    steps = (levels - levels[0]) / step
    is_counted = (
        np.abs(steps - np.rint(steps)).max() < 1e-3 and 0.6 < variance_over_mean / step < 1.6
    )
    return float(step) if is_counted else None


def has_baseline(segments: Doubles, encoding: Encoding) -> bool:
    """Whether the linear inverse stands clear of zero, as it does with an offset."""
    inverse = invert(segments, encoding.shares)
    error = 1.25 * robust_sigma(inverse) / math.sqrt(inverse.shape[1])  # of a median
    return bool(np.median(inverse, axis=1).sum() > _BASELINE_SIGMAS * math.sqrt((error**2).sum()))


def pedestal(segments: Doubles, encoding: Encoding) -> tuple[float, bool]:
    """What to add to values with an unknown offset, so that their variance is in proportion to
    them, and whether the variance turned out not to depend on the signal at all."""
    fit = fit_sparse(segments, encoding.shares)
    level = fit.signal + fit.baseline
    is_low = level <= np.quantile(level, 0.3)
    low, low_variance = level[is_low].mean(), (fit.residual[is_low] ** 2).mean()
    strongest = np.argsort(-segments.sum(axis=1))[: max(1, len(segments) // 8)]
    high, high_variance = level[strongest].mean(), (fit.residual[strongest] ** 2).mean()
    # Wide peaks fill every slot, so the smallest value that was taken off may have been signal.
    taken = -2 * np.quantile(invert(segments, encoding.shares), 0.1, axis=1).min()
    most = max(_LARGEST_PEDESTAL * high, taken)
    if (high_variance - low_variance) * (most + low) <= low_variance * max(high - low, 0):
        return float(most), True
    shot_noise_floor = low_variance * (high - low) / (high_variance - low_variance) - low
    return float(max(shot_noise_floor, taken, 0)), False


def packet_error(segments: Doubles, shares: Doubles, ion_intensity: float) -> float | None:
    """What is left of the packets' spread: the noise of the linear inverse, beyond shot noise."""
    fit, shot = fit_sparse(segments, shares), ion_intensity * segments.sum(axis=1)
    # Packets that are each wrong by 100 % would give the inverse this variance.
    scale = (fit.inverse**2).sum(axis=1) / np.count_nonzero(shares, axis=-1)
    is_strong = scale * UNKNOWN_PACKET_ERROR**2 > shot
    if not is_strong.any():
        return None
    excess = (_inverse_noise(fit.inverse) ** 2 - shot)[is_strong] / scale[is_strong]
    return min(
        max(math.sqrt(max(np.median(excess), 0.0)), LEAST_PACKET_ERROR / 4), _MOST_PACKET_ERROR
    )


def _inverse_noise(inverse: Doubles) -> Doubles:
    """In a crowded segment most values are ions, and only the lowest ones show the noise."""
    n, overall = inverse.shape[1], robust_sigma(inverse)[:, 0]
    if n < 7:
        return overall
    low, high, ordered = n // 30, n // 5 + 1, np.sort(inverse)
    expected = ndtri((np.array([low, high]) + 0.6) / (n + 0.2))  # of Gaussian noise, at those ranks
    lower_tail = (ordered[:, high] - ordered[:, low]) / (expected[1] - expected[0])
    return np.asarray(np.minimum(overall, _TAIL_MARGIN * lower_tail))


def peak_sigma_scans(strips: Doubles, encoding: Encoding) -> float:
    """The width of the strongest strips' tallest peaks, from the share of their area at the top."""
    count, n, phases = strips.shape
    widest = max(1.0, phases / 6)  # a wider peak is broad, and says nothing of the sharp ones
    if not count:
        return widest / 2
    segments = strips.transpose(0, 2, 1).reshape(-1, n)
    decoded = invert(segments, encoding.shares).reshape(count, phases, n).transpose(0, 2, 1)
    traces = decoded.reshape(count, -1)
    reach = min(math.ceil(2 * widest), n * phases // 2)
    near = traces.argmax(axis=1)[:, np.newaxis] + np.arange(-reach, reach + 1)
    peaks = np.take_along_axis(traces, near % (n * phases), axis=1)
    peaks -= np.median(traces, axis=1, keepdims=True)
    is_clear = peaks[:, reach] > 6 * np.percentile(np.abs(np.diff(traces)), 60, axis=1)
    if not is_clear.any():
        return max(widest / 2, 0.5)
    peaks = np.maximum(peaks[is_clear], 0)
    sigmas = peaks.sum(axis=1) ** 2 / (peaks**2).sum(axis=1) / (2 * math.sqrt(math.pi))
    return float(np.clip(np.median(sigmas), 0.25, widest))
