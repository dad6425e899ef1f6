import numpy as np
import pytest

from acqd.config import Config, bundled_configs, load_config
from acqd.errors import InputError
from acqd_sim.adc import SimAdcSettings
from acqd_sim.tdc import SimTdcSettings

from .rig import record, truth

NAMES = [
    name for name in bundled_configs() if name.startswith(("sim-tof", "sim-faraday", "sim-digest"))
]


def first_step(config):
    return config.method.plan(config.make_detector().spec, config.drift_tube).steps[0]


def ions_in_a_frame(name, *assignments):
    config = load_config(name, ["detector.paced=false", *assignments])
    step = first_step(config)
    ticks = step.discard_ticks + step.record_ticks
    return len(
        record(config.make_detector(), step.program, ticks).cut(step.discard_ticks, ticks).bins
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_config_believes_what_is_true(name):
    config = load_config(name)
    believed, ions = config.drift_tube.model_dump(), truth(config.make_detector())
    assert believed.pop("lowest_k0_cm2_per_vs") < min(ion.k0_cm2_per_vs for ion in ions)
    assert believed == config.detector.tube.model_dump()
    if config.mass_calibration:
        assert config.mass_calibration.slope_per_us == pytest.approx(
            config.detector.tof.slope_per_us
        )
        assert config.mass_calibration.intercept_us == config.detector.tof.intercept_us
    assert max(ion.drift_ms for ion in ions) < first_step(config).rows * (
        config.make_detector().spec.tick_us / 1e3
    )
    assert Config.parse(config.tables()) == config


@pytest.mark.parametrize("mode", ["averaging", "hadamard", "sylvester", "fourier"])
def test_the_faraday_configs_measure_one_sample_for_nine_seconds(mode):
    config = load_config(f"sim-faraday-{mode}")
    seconds = first_step(config).record_ticks / config.detector.sample_rate_hz
    assert seconds == pytest.approx(9.05, rel=0.006)
    assert config.detector.species == SimAdcSettings().species


@pytest.mark.parametrize(
    ("name", "source_ms"),
    [("sim-tof", 91.2), ("sim-tof-averaging", 2.0), ("sim-tof-fixed-fill", 64 * 0.9)],
)
def test_a_frame_holds_the_ions_that_the_trap_took_in(name, source_ms):
    assert load_config(name).detector.species == SimTdcSettings().species
    expected = 1.1e6 * source_ms / 1e3 + 2000 * 0.127
    counted = ions_in_a_frame(name, "detector.tof.dead_time_ns=0")
    assert counted == pytest.approx(expected, abs=4 * np.sqrt(expected))


def test_dead_time_costs_the_default_sample_little():
    assert ions_in_a_frame("sim-tof") > 0.96 * ions_in_a_frame(
        "sim-tof", "detector.tof.dead_time_ns=0"
    )


def test_the_nine_bit_model_has_a_hundred_ions_in_a_packet():
    assert ions_in_a_frame("sim-tof-9bit") / (256 * 6) == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize(
    ("name", "assignment", "message"),
    [
        ("sim-tof", "detector.species.0.mz=5000", "angiotensin I flies for"),
        ("sim-tof", "detector.species.0.ions_per_s=1e30", "species.0.ions_per_s"),
        ("sim-tof", "detector.tube.pressure_torr=9000", "would drift for"),
        ("sim-tof", "detector.source_scale=nan", "source_scale"),
        ("sim-tof", "detector.faults=[{name='overrun'}]", "'overflow'"),
        ("sim-tof", "gate.faults=[{name='unplug', at_s=-1}]", "gate.faults.0.at_s"),
        ("sim-faraday-averaging", "detector.tube.field_v_per_m=100", "would spread"),
        ("sim-faraday-averaging", "detector.tube.lenght_m=1", "did you mean 'length_m'"),
        ("sim-faraday-averaging", "detector.depletion_mm=40", "depletion_mm"),
    ],
)
def test_an_absurd_setting_is_refused_by_name(name, assignment, message):
    with pytest.raises(InputError, match=message):
        load_config(name, [assignment])


def test_changing_one_key_of_the_faraday_tube_keeps_the_rest():
    tube = load_config("sim-faraday-averaging", ["detector.tube.length_m=0.06"]).detector.tube
    assert (tube.length_m, tube.pressure_torr) == (0.06, 760)
