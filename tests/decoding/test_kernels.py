"""The kernels of `poisson` against its plain NumPy reference."""

import numpy as np
import pytest

from acqd.decoding import parse_sequence
from acqd.decoding.columns import sort_by_bin
from acqd.decoding.encoding import Encoding
from acqd.decoding.poisson import reference
from acqd.decoding.poisson.kernels import amplitudes, mirrors, profiles, proposals, residual, state
from acqd.decoding.poisson.model import LOG_LIKELIHOOD_GAIN, make_model
from acqd.decoding.poisson.solver import solve
from acqd_sim.scenes import Scene

from .reference import POSTER

SAMPLES = {
    "alone": [(3000, 100, 1.3)],
    "weak": [(60, 100, 1.3)],
    "overlapping": [(5000, 100, 1.3), (1500, 148, 1.3), (800, 200, 1.3)],
    "sharp on broad": [(600, 100, 1.3), (4000, 160, 12)],
}


@pytest.fixture(params=[(POSTER, 24), ("legendre-31", 12)], ids=["maximal", "legendre"])
def scene(request):
    sequence, phases = request.param
    return Scene(parse_sequence(sequence), phases, np.random.default_rng(0))


def model_of(scene, clip_level=np.inf):
    encoding = Encoding.weighted(scene.bits, scene.weights)
    return make_model(encoding, scene.phases, 1.0, 0.03, 1.3, clip_level)


def record(scene, peaks):
    ions = [scene.peak(amount, scan, 3, sigma, 1.2) for amount, scan, sigma in peaks]
    return scene.record(7, *ions, scene.strays(150, 7))[0]


@pytest.mark.parametrize("peaks", SAMPLES.values(), ids=SAMPLES)
def test_a_window_is_decoded_as_the_reference_does(scene, peaks):
    raw, model = record(scene, peaks), model_of(scene)
    columns = sort_by_bin(raw, len(scene.bits))
    decoded = solve({0: model}, columns, columns)[0].sum(axis=1)
    expected = reference.decode_window(model, raw.toarray().astype(float)).sum(axis=1)
    assert expected.sum() == pytest.approx(sum(peak[0] for peak in peaks), rel=0.3)
    # They add components in different orders, which leaves a broad one's shape different by noise.
    share = 0.05 if max(peak[2] for peak in peaks) < 2 else 0.15
    assert np.abs(decoded - expected).sum() < share * expected.sum() + 10


def as_python(*modules):
    """A subroutine is plain Python when Python calls it, but NumPy would mix integer types."""
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            patch.setattr(module, "u", int)
        yield


@pytest.fixture
def window(scene):
    """Two ions that share their phases, set up for the kernels and for the reference."""
    peaks, model = [(2e4, 100, 1.3), (900, 100 + 2 * scene.phases, 1.3)], model_of(scene)
    counts, work = record(scene, peaks).sum(axis=1).astype(float), state.allocate(model)
    work.window.counts[: scene.scans] = work.window.visited[state.OBSERVED, : scene.scans] = counts
    plain = [reference.Component(np.full(scene.scans, 1 / scene.scans), np.inf, 500.0)]
    components = work.components[0]
    for _ in as_python(amplitudes, profiles, proposals):
        profiles.start_component(components[0], 500.0, 0, 0, np.inf)
        for row, (_, scan, sigma) in enumerate(peaks, 1):
            profiles.start_component(components[row], 500.0, row, scan, sigma)
            place = profiles.gaussian(scan, sigma, scene.scans, work.shapes.profiles[row])
            components[row]["first"], components[row]["length"] = place
            profiles.encode(model, work.shapes, components[row])
            plain.append(
                reference.Component(reference.gaussian(scene.scans, scan, sigma), sigma, 500.0)
            )
        components["is_new"] = False
        padded = len(work.window.counts)
        amplitudes.fit_amplitudes(
            work.shapes, work.window, padded, components, 3, 2, LOG_LIKELIHOOD_GAIN
        )
        reference.fit_amplitudes(model, counts, plain)
        residual.predict(work.shapes, work.residual, components, 3)
        yield model, counts, work, plain


def test_amplitudes_expectation_and_variance(window):
    model, counts, work, plain = window
    assert work.components[0, :3]["ions"] == pytest.approx([c.ions for c in plain], rel=0.01, abs=3)
    for component, fitted in zip(plain, work.components[0, :3]["ions"], strict=True):
        component.ions = fitted
    expected, variance = reference.predict(model, plain)
    assert work.residual.by_scan[state.EXPECTED, : len(counts)] == pytest.approx(expected, rel=1e-4)
    assert work.residual.by_scan[state.VARIANCE, : len(counts)] == pytest.approx(variance, rel=1e-4)


def test_a_missing_component_is_proposed_where_the_reference_scores_highest(window):
    model, counts, work, plain = window
    components = work.components[0]
    components[0]["ions"] = plain[0].ions = 1000.0
    residual.predict(work.shapes, work.residual, components, 2)
    residual.examine(model, work.window.counts, work.residual)
    count = proposals.propose(model, work.shapes, work.residual, components, 2, 0, 1.3, 2.0, 0.0)[0]
    z = reference.scores(model, counts, plain[:2], 1.58)
    assert count > 2
    assert components[2]["centre"] == pytest.approx(z.argmax(), abs=1)
    assert components[2]["ions"] >= (0.85 * z.max()) ** 2


def test_the_odds_of_a_mirror(window):
    model, counts, work, plain = window
    weak = work.components[0, 2]
    weak["ions"] = plain[2].ions = 400.0  # too few, which leaves the odds in a range to compare
    mirrors.judge_mirrors(
        model, work.shapes, work.window.counts, work.residual, work.components[0], 3, 0
    )
    if model.mirror[2] < 0:
        assert weak["mirror_probability"] == 0
        return
    assert weak["mirror_shift"] == (9 - 2) * model.phases
    log_odds = reference.mirror_log_odds(model, counts, plain, 2, weak["mirror_shift"]) + np.log(
        2 / 6
    )
    assert np.log(weak["mirror_probability"] / (1 - weak["mirror_probability"])) == pytest.approx(
        log_odds, rel=0.05
    )
