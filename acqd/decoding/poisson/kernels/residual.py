"""What a window's residual asks for: other shapes for its components, and new components."""

import math
from typing import Any

import numpy as np

from acqd.decoding.poisson.kernels.profiles import (
    GAUSSIAN_SCANS,
    encode,
    free_row,
    gaussian,
)
from acqd.decoding.poisson.kernels.state import Residual, Shapes
from acqd.decoding.poisson.model import (
    BROAD_WIDTHS,
    LOG_LIKELIHOOD_GAIN,
    MAX_COMPONENTS,
    NEW_PRIOR_IONS,
    OWN_SHAPE_IONS,
    POSITION_Z2,
    PROPOSAL_Z2,
    RESHAPE_CHI2,
    RESHAPE_SHARE,
    RIVAL_Z2_SHARE,
    Model,
)
from acqd.jit import Records, Singles, int64, single, subroutine
from acqd.jit import unsigned as u

# Rows of `Residual.vectors`. The first three hold one value for each phase, after `examine`.
_MEAN, _NOISE, _INFORMATION, _A, _B, _BEST = range(6)
_WIDTH_BITS = 31
_SAME_WIDTH = 1.6  # the widths that are tried go up in steps of two


@subroutine
def predict(shapes: Shapes, residual: Residual, components: Records, count: int) -> None:
    """μ and v at every scan."""
    expected, variance = residual.expected, residual.variance
    for s in range(len(expected)):
        expected[s], variance[s] = 1e-9, 1e-9
    for c in range(count):
        ions, row = single(components[c]["ions"]), u(components[c]["row"])
        rho = single(components[c]["rho"])
        for s in range(len(expected)):
            part = ions * shapes.patterns[row, s]
            expected[s] += part
            variance[s] += part + rho * part * part


@subroutine
def examine(model: Model, counts: Singles, residual: Residual) -> None:
    """The gradient at every drift time, and its mean, noise and information in each phase."""
    expected, variance, gradient, vectors = residual
    n, phases, padded = model.elements, model.phases, len(expected)
    scans, delays, packets = n * phases, model.delays, model.packets
    mean, noise, information = vectors[_MEAN], vectors[_NOISE], vectors[_INFORMATION]
    for s in range(padded):
        weight = single(1) / expected[s]
        mean[s], information[s] = (counts[s] - expected[s]) * weight, weight
    # The count itself stands for its variance, so one stray count never reaches z = 2.
    for s in range(padded):
        noise[s] = (counts[s] + (variance[s] - expected[s])) * information[s] * information[s]
    ratios, m = vectors[_A], 0
    for s in range(padded):
        ratios[s], gradient[s] = mean[s], 0
    _repeat(ratios, scans, 2 * scans)
    while m + 4 <= len(delays):
        d0, d1, d2, d3 = u(delays[m]), u(delays[m + 1]), u(delays[m + 2]), u(delays[m + 3])
        k0, k1, k2, k3 = packets[m], packets[m + 1], packets[m + 2], packets[m + 3]
        for s in range(padded):
            early = k0 * ratios[d0 + u(s)] + k1 * ratios[d1 + u(s)]
            gradient[s] += early + k2 * ratios[d2 + u(s)] + k3 * ratios[d3 + u(s)]
        m += 4
    for last in range(m, len(delays)):
        d0, k0 = u(delays[last]), packets[last]
        for s in range(padded):
            gradient[s] += k0 * ratios[d0 + u(s)]
    _repeat(gradient, scans, 2 * scans)
    contrast = single(-1 / n)
    for m in range(len(packets)):
        contrast += packets[m] * packets[m]
    for row in (_MEAN, _NOISE, _INFORMATION):
        # Sum over the slots by folding the frame in half, again and again.
        values, slots = vectors[row], n
        while slots > 1:
            kept = (slots + 1) // 2
            _add(values, values[kept * phases :], (slots - kept) * phases)
            slots = kept
        for phase in range(phases):
            values[phase] *= single((1 if row == _MEAN else contrast) / n)
        _repeat(values, phases, 2 * scans if row == _INFORMATION else scans)


@subroutine
def _add(to: Singles, values: Singles, length: int) -> None:
    for i in range(length):
        to[i] += values[i]


@subroutine
def _repeat(values: Singles, period: int, length: int) -> None:
    while period < length:
        later = values[period:]
        for i in range(min(period, length - period)):
            later[i] = values[i]
        period *= 2


@subroutine
def reshape(
    model: Model,
    shapes: Shapes,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
    least_sigma: float,
) -> float:
    """Move each profile towards the counts that it is given. Returns the largest change, as a
    multiple of the least that is made."""
    scans, gradient, vectors = model.elements * model.phases, residual.gradient, residual.vectors
    largest, is_smooth = 0.0, least_sigma > model.peak_sigma_scans
    for c in range(count):
        component = components[c]
        ions, first, length = component["ions"], component["first"], component["length"]
        if component["row"] == 0 or ions < POSITION_Z2:
            continue
        profile, information = shapes.profiles[component["row"]], 0.0
        for t in range(length):
            information += profile[t] * profile[t] * vectors[_INFORMATION, u(first + t)]
        # Over a background, sharing moves a profile only this much of the way: 1 / gain.
        gain = max(1.0, 2 / (information * ions) - 1)
        shared = total = moment = square = 0.0
        for t in range(length):
            change = max(gradient[u(first + t)], -1.0)
            target = profile[t] * max(1 + gain * change, 0.0)
            shared += ions * profile[t] * (1 + change)
            total, moment, square = total + target, moment + target * t, square + target * t * t
        if total <= 0:
            continue
        centre = moment / total
        sigma = math.sqrt(max(square / total - centre * centre, 0.0))
        narrowest = max(component["sigma"] / 2, least_sigma if is_smooth else least_sigma / 2)
        sigma = min(max(sigma, narrowest), 2 * component["sigma"])
        new = vectors[_B]
        new_first, new_length = gaussian(first + centre, sigma, scans, new)
        total, chi2, left = 0.0, 0.0, 1.0
        for t in range(new_length):
            at = new_first + t - first
            at += scans if at < 0 else -scans if at >= scans else 0
            old = vectors[_A, t] = profile[u(at)] if at < length else single(0)
            # This scan's own estimate, by one step of Newton's method, and its variance.
            variance = max(ions * old, 1 / vectors[_INFORMATION, u(new_first + t)])
            own = max(ions * old + variance * gradient[u(new_first + t)], 0.0)
            smooth = shared * new[t]
            size = max(min(own, 4 * smooth + 1), smooth) ** 2
            trust = 0.0 if is_smooth else size / (size + OWN_SHAPE_IONS * (variance + 1))
            new[t] = trust * own + (1 - trust) * smooth
            total, left = total + new[t], left - old
        for t in range(new_length):
            new[t] /= total
            chi2 += (new[t] - vectors[_A, t]) ** 2 / (new[t] + vectors[_A, t] + 1e-12)
        # A new broad component has only a rough width, which any evidence may improve.
        is_rough = (
            component["is_new"] and component["sigma"] >= BROAD_WIDTHS * model.peak_sigma_scans
        )
        least = (RESHAPE_CHI2 / 16 if is_rough else RESHAPE_CHI2) * gain / ions + RESHAPE_SHARE**2
        size = 2 * (chi2 + left) / least
        if size > 1:
            if component["row"] <= level * MAX_COMPONENTS:
                component["row"] = free_row(components, count, level)
            component["centre"], component["sigma"] = (first + centre) % scans, sigma
            component["first"], component["length"] = new_first, new_length
            for t in range(new_length):
                shapes.profiles[component["row"], t] = new[t]
            encode(model, shapes, component)
            largest = max(largest, size)
    return largest


@subroutine
def propose(
    model: Model,
    shapes: Shapes,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
    least_sigma: float,
    most_sigma: float,
) -> int:
    """Add a component wherever the gradient stands out. Returns the new number of components."""
    phases, scans, vectors = model.phases, model.elements * model.phases, residual.vectors
    best, known = vectors[_BEST], count
    slope = noise = 0.0
    for phase in range(phases):
        slope, noise = slope + vectors[_MEAN, phase], noise + vectors[_NOISE, phase]
    strongest = _score_widths(model, residual, least_sigma, most_sigma)
    least = max(PROPOSAL_Z2, RIVAL_Z2_SHARE * strongest)
    while strongest > least and count < MAX_COMPONENTS - 1:
        centre = 0
        while best[centre] < strongest:
            centre += 1
        sigma = math.sqrt((4.0 ** (best.view(np.int32)[centre] & _WIDTH_BITS) - 1) / 6)
        sigma = sigma if sigma > _SAME_WIDTH * least_sigma else least_sigma
        component = components[count]
        start_component(component, strongest, free_row(components, count, level), centre, sigma)
        profile = shapes.profiles[component["row"]]
        component["first"], component["length"] = gaussian(float(centre), sigma, scans, profile)
        encode(model, shapes, component)
        count += 1
        reach = min(int(3 * sigma + 1), scans // 2)
        for s in range(centre - reach, centre + reach + 1):
            best[s + (scans if s < 0 else -scans if s >= scans else 0)] = 0
        # Its ghosts lie in its own phases.
        for s in range(centre - int(2 * sigma), centre - int(2 * sigma) + phases):
            if s <= centre + int(2 * sigma):
                for ghost in range(s % phases, scans, phases):
                    best[u(ghost)] *= best[u(ghost)] >= strongest / 2
        strongest = _largest(best, scans)
    # More flat background than the wider window has: an ion that leaks through the closed gate.
    flats = 0
    for c in range(count):
        flats += components[c]["row"] == 0
    if count == known < MAX_COMPONENTS and flats < 2 and slope > 0:
        z2 = slope * slope / noise
        if z2 > 2 * LOG_LIKELIHOOD_GAIN:
            start_component(components[count], z2, int64(0), int64(0), math.inf)
            count += 1
    return count


@subroutine
def start_component(component: Any, ions: float, row: int, centre: int, sigma: float) -> None:
    component["ions"], component["row"], component["is_new"] = ions, row, True
    component["centre"], component["sigma"] = centre, sigma
    component["prior_ions"], component["prior_rate"] = NEW_PRIOR_IONS, 0.0
    component["first"] = component["length"] = component["mirror_shift"] = 0
    component["mirror_probability"] = component["mirror_share"] = 0.0
    component["mirror_information"] = component["rho"] = 0.0


@subroutine
def _score_widths(model: Model, residual: Residual, least_sigma: float, most_sigma: float) -> float:
    """At each scan, the best z² of a peak of any width. Returns the best of all.

    The gradient is smoothed with (¼, ½, ¼) at spacings of 1, 2, 4, … scans. The number of those
    steps is kept in the last bits of z², so that one comparison keeps both.
    """
    phases, scans, vectors = model.phases, model.elements * model.phases, residual.vectors
    smooth, spare, best = vectors[_A], vectors[_B], vectors[_BEST].view(np.int32)
    noise, spare_noise, gradient = vectors[_NOISE], vectors[_MEAN], residual.gradient
    padded = len(residual.expected)
    for s in range(padded):
        smooth[s], best[s] = gradient[s] - spare_noise[s], 0
    sigma, steps = 0.0, 0
    while True:
        if sigma * _SAME_WIDTH >= least_sigma or least_sigma < 0.8:
            scale = single(max(1.0, GAUSSIAN_SCANS * sigma * (1.065 if steps == 1 else 1.03)))
            keep, label = np.int32(~_WIDTH_BITS), np.int32(steps)
            for s in range(padded):
                z2 = scale * smooth[s] * abs(smooth[s]) / (noise[s] + single(1e-20))
                best[s] = max(best[s], np.int32(np.float32(z2).view(np.int32) & keep | label))
        spacing, steps = 1 << steps, steps + 1
        sigma = math.sqrt(sigma * sigma + spacing * spacing / 2)
        if sigma > most_sigma:
            return _largest(vectors[_BEST], scans)
        _smooth(smooth, spare, scans, spacing)
        smooth, spare = spare, smooth
        if spacing < phases:
            _smooth(noise, spare_noise, scans, spacing)
            noise, spare_noise = spare_noise, noise


@subroutine
def _smooth(values: Singles, smooth: Singles, scans: int, spacing: int) -> None:
    half, quarter, step = single(0.5), single(0.25), u(spacing)
    for s in range(spacing):
        last = u(scans - spacing + s)
        smooth[s] = half * values[s] + quarter * (values[last] + values[u(s) + step])
        smooth[last] = half * values[last] + quarter * (values[last - step] + values[s])
    for s in range(scans - 2 * spacing):
        middle = u(s) + step
        smooth[middle] = half * values[middle] + quarter * (values[s] + values[middle + step])


@subroutine
def _largest(values: Singles, length: int) -> float:
    """Of values that are not negative, whose bits are ordered as they are."""
    bits, largest = values.view(np.int32), np.int32(0)
    for i in range(length):
        largest = max(largest, bits[i])
    return float(np.int32(largest).view(np.float32))
