import pytest

from acqd.config import Config, bundled_configs, load_config, parse_assignments
from acqd.errors import InputError


@pytest.mark.parametrize("name", bundled_configs())
def test_a_bundled_config_survives_the_form_in_which_runs_store_it(name):
    config = load_config(name)
    assert Config.parse(config.tables()) == config


def test_set_keeps_bits_as_text_and_reaches_into_lists():
    assignments = ["method.sequence=0010111", "detector.species.1.mz=500", "method.open_us=null"]
    config = load_config("sim-tof", [*assignments, "method.weights=[1, 2, 1, 2]"])
    assert (config.method.sequence, config.method.open_us) == ("0010111", None)
    assert (config.detector.species[1].mz, config.method.weights) == (500, (1, 2, 1, 2))
    assert parse_assignments(["sample.notes=a = b"]) == {"sample.notes": "a = b"}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("methd.name=x", "did you mean 'method'"),
        ("method.name=hadamrd", "did you mean 'hadamard'"),
        ("gate.driver=sim-tdc", "does not drive a gate"),
        ("detector.bin_ns=nan", "detector.bin_ns: input should be a finite number"),
        ("drift_tube.length_m=-1", "drift_tube.length_m: input should be greater than 0"),
        ("detector.species.9.mz=1", "no such table or list entry"),
        ("method", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        load_config("sim-tof", [assignment])
