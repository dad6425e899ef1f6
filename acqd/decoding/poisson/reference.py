"""The equations of `model.py` in plain NumPy: slow, dense, and for checking the kernels.

Each function is the counterpart of a kernel, and `decode_window` puts them together for a frame
that is a single window. Arrays run over the scans of one period, and counts are in ions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import circulant

from acqd.decoding.poisson import model as constants
from acqd.decoding.poisson.model import Model

Array = NDArray[np.float64]

_STEPS = 300


@dataclass
class Component:
    profile: Array
    """g, which sums to 1."""
    sigma: float
    """Infinite for the flat background."""
    ions: float = 1.0
    prior_ions: float = constants.NEW_PRIOR_IONS
    prior_rate: float = 0.0
    """α and α / ā of equation (3)."""


def encode(model: Model, ions: Array) -> Array:
    """Equation (1), without the background."""
    matrix = circulant(model.shares[: model.elements].astype(float))
    return np.asarray(matrix @ ions.reshape(model.elements, -1)).reshape(ions.shape)


def project_back(model: Model, values: Array) -> Array:
    """For each drift time, the mean of `values` over the scans that its ions reach."""
    matrix = circulant(model.shares[: model.elements].astype(float))
    return np.asarray(matrix.T @ values.reshape(model.elements, -1)).reshape(values.shape)


def gaussian(scans: int, centre: float, sigma: float) -> Array:
    offsets = (np.arange(scans) - centre + scans / 2) % scans - scans / 2
    heights = np.exp(-0.5 * (offsets / sigma) ** 2) * (np.abs(offsets) <= 4 * sigma + 1)
    return np.asarray(heights / heights.sum())


def predict(model: Model, components: list[Component]) -> tuple[Array, Array]:
    """μ and v: equations (1) and (2)."""
    parts = np.array([c.ions * encode(model, c.profile) for c in components])
    sigmas = np.array([c.sigma for c in components])
    shared_by = np.clip(constants.GAUSSIAN_SCANS * sigmas, 1, model.phases) * np.isfinite(sigmas)
    rho = model.packet_error**2 * shared_by
    return parts.sum(axis=0), parts.sum(axis=0) + rho @ parts**2


def fit_amplitudes(model: Model, counts: Array, components: list[Component]) -> None:
    """Equation (3), by expectation-maximisation."""
    patterns = np.array([encode(model, c.profile) for c in components])
    ions, prior, rate = np.array([(c.ions, c.prior_ions, c.prior_rate) for c in components]).T
    for _ in range(_STEPS):
        ions = (ions * (patterns @ (counts / (ions @ patterns))) + prior) / (1 + rate)
    for component, fitted in zip(components, ions, strict=True):
        component.ions = fitted


def stands_out(model: Model, counts: Array, components: list[Component], which: int) -> bool:
    """The two tests of a new component, with every other amplitude free."""
    patterns = np.array([encode(model, c.profile) for c in components])
    expected, variance = predict(model, components)
    hessian = (patterns * counts / expected**2) @ patterns.T
    covariance = np.linalg.inv(hessian + np.diag([c.prior_ions / c.ions**2 for c in components]))
    response = covariance[which] @ patterns / expected
    ions, spread = components[which].ions, covariance[which, which]
    spread += response**2 @ (variance - expected)
    background = max(spread - ions, ions * constants.LEAST_BACKGROUND_SHARE)
    gain = (ions + background) * np.log1p(ions / background) - ions
    return bool(ions**2 / spread >= constants.POSITION_Z2 and gain >= constants.LOG_LIKELIHOOD_GAIN)


def scores(model: Model, counts: Array, components: list[Component], sigma: float) -> Array:
    """At each drift time, the z-score for adding a peak of this width."""
    expected, variance = predict(model, components)
    n, shares = model.elements, model.shares[: model.elements]

    def mean_of_phase(values: Array) -> Array:
        return np.tile(values.reshape(n, -1).mean(axis=0), n)

    residual = counts / expected - 1
    gradient = project_back(model, residual) - mean_of_phase(residual)
    noise = mean_of_phase((counts + variance - expected) / expected**2) * (shares @ shares - 1 / n)
    peak = circulant(gaussian(len(counts), 0, sigma))
    return np.asarray(peak @ gradient / np.sqrt(peak**2 @ noise + 1e-20))


def reshape(model: Model, counts: Array, components: list[Component], which: int) -> None:
    """Fit a Gaussian to the counts that a component is given, and let high counts overrule it."""
    component, scans = components[which], len(counts)
    ratio = counts / predict(model, components)[0]
    given = component.ions * component.profile * project_back(model, ratio)
    offsets = (np.arange(scans) - given.argmax() + scans // 2) % scans - scans // 2
    shift = np.average(offsets, weights=given)
    sigma = np.sqrt(np.average((offsets - shift) ** 2, weights=given))
    component.sigma = max(sigma, model.peak_sigma_scans / 2)
    smooth = given.sum() * gaussian(scans, given.argmax() + shift, component.sigma)
    trust = smooth / (smooth + constants.OWN_SHAPE_IONS)
    profile = trust * given + (1 - trust) * smooth
    component.profile = profile / profile.sum()


def mirror_log_odds(
    model: Model, counts: Array, components: list[Component], which: int, shift_scans: int
) -> float:
    """By how much the counts prefer a component at its mirror, before any prior."""
    expected, variance = predict(model, components)
    pattern = components[which].ions * encode(model, components[which].profile)
    change = np.roll(pattern, shift_scans) - pattern
    return float(change @ ((counts - expected - change / 2) / (variance + change / 2)))


def share(model: Model, counts: Array, components: list[Component]) -> Array:
    """Equation (4) for one bin, repeated with the map as a prior."""
    n, total = model.elements, counts.reshape(model.elements, -1).sum(axis=0)
    peaks = sum((c.ions * c.profile for c in components if c.sigma < np.inf), 0 * counts)
    flat = np.full(
        model.phases, sum(c.ions for c in components if c.sigma == np.inf) / model.phases
    )
    y, whole = counts.reshape(n, -1), peaks.reshape(n, -1).sum(axis=0) + flat
    peak_share, flat_share = peaks.reshape(n, -1) / whole, flat / whole
    weight = constants.SEGMENT_PRIOR_IONS / ((peak_share**2).sum(axis=0) + flat_share**2 / n)
    # A segment with too few values to be an ion's pattern is shared by the map alone.
    has_a_say = 2 * np.count_nonzero(y, axis=0) >= len(model.delays)
    ions, background = peak_share, flat_share
    for _ in range(constants.MAX_SHARING_STEPS):
        expected = encode(model, ions) + background / n
        ratio = np.where(y * model.ion_intensity >= model.clip_level, np.maximum(y, expected), y)
        ratio = ratio / (expected + 1e-30)
        shared, unassigned = ions * project_back(model, ratio), background * ratio.mean(axis=0)
        scale = (shared.sum(axis=0) + unassigned) / (total * has_a_say + weight)
        ions = scale * (shared * has_a_say + weight * peak_share)
        background = scale * (unassigned * has_a_say + weight * flat_share)
    return np.asarray(shared.ravel())


def decode_window(model: Model, frame: Array) -> Array:
    """Scans × bins of ions, by one map for all the bins."""
    counts, scans = frame.sum(axis=1), len(frame)
    components = [Component(np.full(scans, 1 / scans), np.inf, counts.sum(), 1.0, 1 / counts.sum())]
    widths = model.peak_sigma_scans * 2.0 ** np.arange(np.log2(scans / 8 / model.peak_sigma_scans))
    fit_amplitudes(model, counts, components)
    while len(components) < constants.MAX_COMPONENTS:
        z = np.array([scores(model, counts, components, sigma) for sigma in widths])
        width, centre = np.unravel_index(z.argmax(), z.shape)
        if z.max() ** 2 < constants.PROPOSAL_Z2:
            break
        new = Component(gaussian(scans, float(centre), widths[width]), widths[width], z.max() ** 2)
        tried = [*(Component(**vars(c)) for c in components), new]
        for _ in range(constants.MAX_ROUNDS):
            fit_amplitudes(model, counts, tried)
            for which in range(1, len(tried)):
                reshape(model, counts, tried, which)
        fit_amplitudes(model, counts, tried)
        if not stands_out(model, counts, tried, len(tried) - 1):
            break
        components = tried
    return np.stack([share(model, column, components) for column in frame.T], axis=1)
