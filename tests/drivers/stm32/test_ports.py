"""Finding the board. The system's list of ports is replaced, so no real one is ever opened."""

import errno
import re
from pathlib import Path

import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from acqd.errors import InputError
from acqd.hal import DeviceBusyError, DeviceError, DeviceNotFoundError
from acqd_drivers.stm32 import ports
from acqd_drivers.stm32.gate import Stm32Gate, Stm32GateSettings


@pytest.fixture(autouse=True)
def attach(monkeypatch):
    listed = []
    monkeypatch.setattr(list_ports, "comports", lambda: listed)

    def attach(device, serial_number, vid=0x0483, pid=0x374B):
        port = ListPortInfo(str(device))
        port.serial_number, port.vid, port.pid = serial_number, vid, pid
        listed.append(port)

    return attach


def gate_with(**settings):
    return Stm32Gate(Stm32GateSettings.parse(settings, "gate"))


def test_the_only_st_link_is_found_without_settings(board, attach, tmp_path):
    attach(tmp_path / "adapter", None, vid=0x0403, pid=0x6001)
    attach(board.port, "066DFF")
    with gate_with() as gate:
        assert gate.identity.serial == "066DFF"


def test_of_two_boards_one_must_be_chosen(board, attach, tmp_path):
    attach(tmp_path / "other", "0670FF")
    attach(board.port, "066DFF")
    with pytest.raises(DeviceNotFoundError, match=r"0670FF.*066DFF.*gate\.serial_number"):
        gate_with().open()
    with pytest.raises(DeviceNotFoundError, match=r"number 123 is attached \(attached: .*066DFF"):
        gate_with(serial_number="123").open()
    with gate_with(serial_number="066dff") as gate:
        assert gate.identity.serial == "066DFF"


def test_discover_lists_st_links_and_sends_them_nothing(board, attach, tmp_path):
    attach(board.port, "066DFF")
    attach(tmp_path / "other", "1", pid=0x5740)
    assert [found.serial for found in Stm32Gate.discover()] == ["066DFF"]
    assert board.bytes_to_board == 0


def test_every_name_of_a_board_is_one_resource(board, attach, tmp_path):
    attach(board.port, "066DFF")
    (tmp_path / "by-id").symlink_to(board.port)
    choices = {}, {"port": board.port}, {"port": f"{tmp_path}/by-id"}, {"serial_number": "066DFF"}
    assert {gate_with(**choice).resource for choice in choices} == {f"serial:{board.port}"}


def test_the_port_is_exclusive(board, gate):
    with pytest.raises(DeviceBusyError, match="in use"):
        board.gate().open()
    assert gate.ticks_played() == 0


def test_with_no_board_the_message_says_what_to_plug_in():
    assert gate_with().resource is None
    with pytest.raises(DeviceNotFoundError, match=r"no STM32 board.*NUCLEO-F429ZI"):
        gate_with().open()


def test_a_port_that_is_missing_or_is_a_file_is_named_and_left_alone(tmp_path):
    path = tmp_path / "notes"
    with pytest.raises(DeviceNotFoundError, match="notes does not exist"):
        gate_with(port=str(path)).open()
    path.write_text("keep")
    with pytest.raises(DeviceNotFoundError, match="notes does not work as"):
        gate_with(port=str(path)).open()
    assert path.read_text() == "keep"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((errno.EACCES, "could not open port"), "group acqd"),
        (("could not open port 'COM5': PermissionError(13, 'Access is denied.')",), "in use"),
        (("could not open port 'COM5': FileNotFoundError(2, 'Not found.')",), "does not exist"),
    ],
)
def test_failures_of_other_users_and_of_windows(monkeypatch, arguments, message):
    def refuse(*_, **__):
        raise serial.SerialException(*arguments)

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(DeviceError, match=message):
        gate_with(port="COM5").open()


@pytest.mark.parametrize(
    "settings",
    [{"port": "loop://"}, {"port": "a\0b"}, {"port": ""}, {"port": "COM5", "serial_number": "1"}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match="port"):
        gate_with(**settings)


def test_the_udev_rule_covers_the_ports_that_the_driver_looks_for():
    rule = (Path(__file__).parents[3] / "systemd" / "99-acqd-stm32.rules").read_text()
    products = re.search(r'idProduct}=="(.*?)"', rule)[1].split("|")
    assert {int(product, 16) for product in products} == ports._ST_LINKS_WITH_A_PORT
