"""The simulated tube against closed forms, and the analysis's model against the simulated tube."""

import numpy as np
import pytest

from acqd.analysis.overtone.model import Geometry, Species, transmission
from acqd.errors import InputError
from acqd.hal import PHASES
from acqd.header import DriftTube
from acqd_sim.bench import Played
from acqd_sim.overtone.tdc import SimOvertoneTdc, SimOvertoneTdcSettings
from acqd_sim.overtone.tube import Conformer, SegmentedTube, SegmentedTubeSettings
from tests.overtone_scans import FUNDAMENTAL_HZ, STABLE, configure

from ..contract.tdc import TdcContract
from ..sim.test_contracts import DetectorRig

LEE = SegmentedTubeSettings()
GAP_FRACTION = 0.24 / 5.84


def passed(overtone, ion=STABLE, tube=LEE, lines=None, stretches=4):
    """The share of the beam that arrives in 12 cycles or more, once the tube has filled."""
    ion = Conformer(**ion)
    frequency_hz = overtone * tube.speed_m_per_s(ion) / 0.0584
    cycles = int(np.ceil(1.2 * tube.drift_s(ion) * frequency_hz / tube.phases))
    levels = np.tile(np.array(lines or PHASES[: tube.phases], np.uint8), cycles)
    stretch_s = len(levels) / frequency_hz
    simulated = SegmentedTube(tube, [ion], 1.0, 8000 / stretch_s, np.random.default_rng(1))
    arrived = []
    for stretch in range(stretches):
        times_s = np.linspace(stretch, stretch + 1, len(levels) + 1) * stretch_s
        arrived.append(simulated.arrivals(Played(times_s, levels), times_s[[0, -1]]).sum())
    return np.mean(arrived[1:]) / (ion.ions_per_s * stretch_s)


def without_diffusion(**keys):
    """Diffusion goes as the square root of temperature over field."""
    return SegmentedTubeSettings(temperature_k=10, field_v_per_m=1e6, **keys)


def test_the_mobility_is_the_one_worked_out_by_hand():
    speed = LEE.speed_m_per_s(Conformer(**STABLE))
    assert speed / 0.0584 == pytest.approx(FUNDAMENTAL_HZ, rel=1e-5)


@pytest.mark.parametrize(("phases", "m"), [(4, 1), (4, 5), (4, 17), (4, 37), (3, 4), (2, 3)])
def test_without_diffusion_a_resonance_passes_what_geometry_allows(phases, m):
    expected = (phases - 1 - m * GAP_FRACTION) / phases
    assert passed(m, tube=without_diffusion(phases=phases)) == pytest.approx(expected, abs=0.004)


def test_side_peaks_are_there_and_even_overtones_are_not():
    tube = without_diffusion()
    assert [passed(m, tube=tube) for m in (0.5, 1.5, 2, 4, 6)] == [0] * 5
    assert passed(3, tube=tube) == pytest.approx((1 - 3 * GAP_FRACTION) / 2, abs=0.004)


def test_ions_answer_to_the_lines_and_not_to_the_frequency():
    a, b, c, d = PHASES
    assert passed(1, lines=[a] * 4) == passed(1, lines=[0] * 4) == 0
    # A wave that runs backward meets the gaps in step at m = 3.
    backward = passed(3, tube=without_diffusion(), lines=[d, c, b, a])
    assert backward == pytest.approx((3 - 3 * GAP_FRACTION) / 4, abs=0.004)


def test_a_large_change_of_shape_loses_ions_at_the_first_order_rate():
    tube, ion = without_diffusion(), STABLE | {"shape_change": 0.37}
    segment_s = 0.0584 / tube.speed_m_per_s(Conformer(**ion))
    # Scale the tube's pressure, so that the transit takes about 15 ms.
    tube = without_diffusion(pressure_torr=2.95 * 7e-4 / segment_s)
    ratio = passed(69, ion | {"conversion_per_s": 60}, tube, stretches=16) / passed(69, ion, tube)
    assert ratio == pytest.approx(np.exp(-60 * 22 * 7e-4), rel=0.08)


def test_fast_interconversion_resonates_at_the_mean_mobility():
    ion = STABLE | {"conversion_per_s": 2e4, "reverse_per_s": 2e4, "shape_change": 0.04}
    assert passed(17, ion) == passed(17 / 1.04, ion) == 0
    assert passed(17 * (1 + 1 / 1.04) / 2, ion) > 0.8 * passed(17)


@pytest.mark.parametrize(("forward", "reverse"), [(0, 0), (150, 0), (200, 150)])
def test_the_analysis_model_agrees_with_ions_followed_one_by_one(forward, reverse):
    overtones = np.array([1, 1.07, 7 / 3, 3, 4.85, 5, 13, 17 / 1.04, 17, 17.1, 25, 33])
    ion = STABLE | {"conversion_per_s": forward, "reverse_per_s": reverse}
    geometry = Geometry(4, 22, 0.0584, GAP_FRACTION)
    tube = DriftTube(length_m=1.3, field_v_per_m=900, pressure_torr=2.95, temperature_k=300)
    species = Species(FUNDAMENTAL_HZ, 0.04, forward, reverse)
    model = transmission(overtones * FUNDAMENTAL_HZ, species, geometry, geometry.spread(9, tube))
    np.testing.assert_allclose(model, [passed(m, ion) for m in overtones], rtol=0.03, atol=0.006)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"detector.tube.field_v_per_m": 1}, "diffuse more than it drifts"),
        ({"detector.tube.pressure_torr": 1e4}, "paths_per_s puts more ions"),
        ({"detector.species.0.mz": 5000}, "flies for"),
        ({"detector.species.0.conversion_per_s": -1}, "species.0.conversion_per_s"),
    ],
)
def test_an_absurd_setting_is_refused_by_name(overrides, message):
    with pytest.raises(InputError, match=message):
        configure(overrides)


class PhaseRig(DetectorRig):
    def play(self, levels):
        """Each extraction steps the phases too, at this ion's seventh overtone."""
        super().play(np.tile(levels, 4) | np.tile(np.array(PHASES, np.uint8), len(levels)))


class TestContract(TdcContract):
    @pytest.fixture(params=[False, True], ids=["unpaced", "paced"])
    def rig(self, request):
        keys = {"bench": "contract", "paced": request.param, "paths_per_s": 1e4}
        ion = STABLE | {"ccs_a2": 1508 * 7 * FUNDAMENTAL_HZ / 1e4}
        return PhaseRig(SimOvertoneTdc(SimOvertoneTdcSettings(species=[ion], **keys)))
