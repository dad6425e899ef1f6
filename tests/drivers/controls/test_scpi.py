import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import pyvisa

from acqd.errors import InputError
from acqd.hal import DeviceError, DisconnectedError
from acqd_drivers.scpi import ScpiControl, ScpiSettings
from tests.contract.control import ControlContract

SUPPLY = {"address": "ASRL1::INSTR", "unit": "V", "scale": 1000, "read": "VOLT?"}
SUPPLY |= {"write": "VOLT {value:.5f}", "read_error": "SYST:ERR?"}
SUPPLY |= {"minimum": 0, "maximum": 500, "ramp_per_s": 1e3, "tolerance": 0.5}
GAUGE = {"address": "ASRL2::INSTR", "unit": "Torr", "scale": 0.750062, "read": "PR1"}
GAUGE |= {"identify": "", "read_termination": "\r\n", "write_termination": "\r"}


@pytest.fixture
def library(tmp_path):
    """A copy, because pyvisa-sim keeps one state for each file."""
    return f"{shutil.copy(Path(__file__).with_name('instruments.yaml'), tmp_path)}@sim"


def scpi(library, table, **more):
    return ScpiControl(
        ScpiSettings.parse({"driver": "scpi", "visa_library": library} | table | more)
    )


class TestContract(ControlContract):
    @pytest.fixture
    def rig(self, library):
        manager = pyvisa.ResourceManager(library)
        ends = {"read_termination": "\n", "write_termination": "\n"}
        with manager.open_resource("ASRL1::INSTR", **ends) as panel:
            yield SimpleNamespace(
                control=scpi(library, SUPPLY), output=lambda: float(panel.query("VOLT?")) * 1000
            )


def test_the_instruments_own_refusal_is_reported(library):
    with scpi(library, SUPPLY) as supply:
        assert (supply.identity.model, supply.identity.serial) == ("Example Labs HV-1", "0042")
        with pytest.raises(DeviceError, match="Data out of range"):
            supply.write(300)
        assert supply.read() == 0


def test_a_gauge_is_converted_and_a_status_code_is_never_read_as_a_value(library):
    with scpi(library, GAUGE, reply_pattern="0,{number}") as gauge:
        assert gauge.read() == pytest.approx(4.0, abs=1e-3)
    for more in ({}, {"reply_pattern": "0,{number}", "read": "PR2"}):
        with scpi(library, GAUGE, **more) as gauge, pytest.raises(DeviceError, match="answered '"):
            gauge.read()


def test_an_overload_and_a_silence_are_errors(library):
    with scpi(library, SUPPLY, read="OVER?") as supply, pytest.raises(DeviceError, match="range"):
        supply.read()
    with (
        scpi(library, GAUGE, read="PR9", timeout_s=0.05) as gauge,
        pytest.raises(DisconnectedError),
    ):
        gauge.read()


@pytest.mark.parametrize(
    "change",
    [
        {"write": "VOLT 5"},
        {"write": "VOLT {volts}"},
        {"write": "VOLT {value:d}"},
        {"write": None},
        {"read": "VOLT?\nOUTP ON"},
        {"reply_pattern": "({number}"},
        {"reply_pattern": ".*"},
        {"scale": 0},
    ],
)
def test_commands_that_cannot_work_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        ScpiSettings.parse(SUPPLY | change)
