import tomllib
from types import SimpleNamespace

import pytest

from acqd.acquisition.controls import ControlSet
from acqd.config import Config, load_config
from acqd.errors import InputError
from acqd_drivers.manual import ManualControl, ManualSettings
from acqd_sim.control import SimControl, SimControlSettings
from tests.contract.control import ControlContract
from tests.daemons import wait_for
from tests.manual import code_blocks

LIMITS = {"unit": "V", "minimum": 0, "maximum": 100, "tolerance": 0.5}


class TestManual(ControlContract):
    @pytest.fixture
    def rig(self):
        control = ManualControl(ManualSettings(driver="manual", **LIMITS))
        return SimpleNamespace(control=control, output=lambda: control._value)


class TestSimulated(ControlContract):
    @pytest.fixture
    def rig(self):
        settings = SimControlSettings(driver="sim-control", ramp_per_s=1e3, noise=0.01, **LIMITS)
        control = SimControl(settings)
        return SimpleNamespace(control=control, output=control.true_value)


def test_a_manual_control_records_nothing_until_a_value_is_typed():
    controls = ControlSet()
    controls.open({"pressure_torr": ManualSettings(driver="manual", unit="Torr")})
    assert (controls.frame_facts(0), controls.problems()) == ({}, [])
    controls.set({"pressure_torr": 3.9})
    wait_for(lambda: not controls.moving())
    assert controls.frame_facts(float("inf")) == {"readings": {"pressure_torr": 3.9}}
    controls.shut_down()


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("controls.drift_v.ramp_per_s=null", "a voltage that is set needs ramp_per_s"),
        ("controls.drift_v.tolerance=null", "needs a tolerance"),
        ("controls.drift_v.maximum=null", "both minimum and maximum"),
        ("controls.drift_v.maximum=-1", "minimum must be below"),
        ("controls.drift_v.maximum=inf", "finite"),
        ("controls.drift_v.shutdown=-5", "shutdown must lie between"),
        ("controls.pressure_torr.shutdown_on_fault=true", "needs a shutdown value"),
        ("controls.pressure_torr.unit=mbar", "must be Torr"),
        ("controls.drift_v.driver=sim-gate", "does not drive a control"),
        ("controls.a b={driver='manual', unit='K'}", "a name is a letter"),
        ("controls.a={driver='manual', unit='V', minimum=0, maximum=1, shutdown=0}", "cannot move"),
    ],
)
def test_an_unsafe_or_ambiguous_control_is_refused(assignment, message):
    with pytest.raises(InputError, match=message):
        load_config("sim-bench", [assignment])


def test_the_manuals_example_is_a_valid_config():
    tables = load_config("sim-tof").tables() | tomllib.loads(*code_blocks("controls.md", "toml"))
    drivers = [settings.driver for settings in Config.parse(tables).controls.values()]
    assert drivers == ["scpi", "mips", "manual"]
