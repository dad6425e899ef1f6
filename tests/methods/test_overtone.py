import re

import numpy as np
import pytest

from acqd.acquisition.instrument import Instrument
from acqd.config import Config, load_config
from acqd.errors import AcqdError
from acqd.hal import DetectorSpec, Line
from acqd.methods import parse_method
from tests.overtone_scans import STABLE, configure, scan

TDC = DetectorSpec("tdc", 100.0, 1000, 100.0)


def overtone(**keys):
    return parse_method({"name": "overtone"} | keys)


def test_lists_and_ranges_merge_into_one_rising_scan():
    method = overtone(
        frequencies_hz=[9000, 1000.2],
        ranges=[{"start_hz": 1000, "stop_hz": 1000.3, "step_hz": 0.1}],
        settling_ms=30,
        dwell_ms=20,
    )
    steps = method.plan(TDC, None).steps
    assert [step.program.tick_hz for step in steps] == [1000, 1000.1, 1000.2, 1000.3, 9000]
    assert {(s.rows, s.discard_ticks, s.record_ticks, s.program.clock) for s in steps} == {
        (1, 300, 200, "internal")
    }


@pytest.mark.parametrize("phases", [2, 3, 4])
def test_one_phase_is_on_at_a_time_and_each_in_turn(phases):
    [step] = overtone(frequencies_hz=[2000], phases=phases).plan(TDC, None).steps
    lines = [Line.PHASE_A, Line.PHASE_B, Line.PHASE_C, Line.PHASE_D]
    assert step.program.levels.tolist() == lines[:phases]


def test_the_recording_has_the_frequencies_that_the_gate_made():
    overrides = {"method.frequencies_hz": [1000, 55_000], "gate.timebase_hz": 20e6}
    _, header = scan([STABLE], [], overrides)
    assert header.axes.frequency_hz == pytest.approx((1000, 20e6 / 364), rel=1e-12)


@pytest.mark.parametrize(
    ("overrides", "key", "nearest"),
    [
        ({"method.frequencies_hz": [60e3]}, "method.frequencies_hz.0", 55_000),
        (
            {"method.frequencies_hz": [50e3], "gate.max_tick_hz": 4e4},
            "method.frequencies_hz.0",
            4e4,
        ),
        ({"method.dwell_ms": 20.04}, "method.dwell_ms", 20),
        ({"method.settling_ms": 0.01}, "method.settling_ms", 0.1),
        ({"detector.tube.segments": 30}, "detector.tube.length_m", 1.752),
    ],
)
def test_a_refusal_names_a_value_that_then_works(overrides, key, nearest):
    overrides = {"method.ranges": [], "method.frequencies_hz": [2000]} | overrides
    with pytest.raises(AcqdError) as refusal, Instrument(configure(overrides)):
        pass
    offered = float(re.search(r"nearest that works is ([\d.]+)", str(refusal.value))[1])
    assert offered == pytest.approx(nearest)
    tables = {name: list(v) if isinstance(v, list) else v for name, v in overrides.items()}
    with Instrument(configure(tables | {key: offered})) as instrument:
        assert instrument.header().axes.scans == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "nothing to scan"),
        ({"frequencies_hz": [0]}, "frequencies_hz.0"),
        ({"frequencies_hz": [1000], "phases": 5}, "method.phases"),
        ({"ranges": [{"start_hz": 2, "stop_hz": 1, "step_hz": 1}]}, "below start_hz"),
        ({"ranges": [{"start_hz": 1, "stop_hz": 5e4, "step_hz": 1e-320}]}, "works is 2.503"),
        (
            {"ranges": [{"start_hz": f, "stop_hz": f + 15e3, "step_hz": 1} for f in (1, 2e4)]},
            "30002 frequencies",
        ),
    ],
)
def test_a_bad_scan_is_refused_by_name(keys, message):
    with pytest.raises(AcqdError, match=message):
        overtone(**keys)


def test_an_adc_is_refused():
    with pytest.raises(AcqdError, match="needs a TOF"):
        overtone(frequencies_hz=[1000]).plan(DetectorSpec("adc", 100.0), None)


@pytest.mark.parametrize("name", ["sim-overtone", "sim-overtone-survey"])
def test_a_bundled_config_believes_what_is_true(name):
    config = load_config(name)
    believed = config.method.model_dump() | config.drift_tube.model_dump()
    assert config.detector.tube.model_dump().items() <= believed.items()
    assert config.detector.species == type(config.detector)().species
    assert Config.parse(config.tables()) == config
    assert config.method.plan(TDC, config.drift_tube).warnings == ()


@pytest.mark.parametrize("key", ["settling_ms", "dwell_ms"])
def test_too_short_a_time_is_warned_of(key):
    config = configure({f"method.{key}": 10})
    [warning] = config.method.plan(TDC, config.drift_tube).warnings
    assert key in warning


def test_too_short_a_settling_really_loses_ions():
    counts = [
        scan([STABLE], [], {"method.frequencies_hz": [6952], "method.settling_ms": ms})[0].sum()
        for ms in (1, 25)
    ]
    # The first ions need 16 ms, so 15 ms of the 25 ms dwell are empty. Dark counts are 500.
    np.testing.assert_allclose((counts[0] - 500) / (counts[1] - 500), 0.4, atol=0.1)
