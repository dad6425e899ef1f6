from functools import partial

import pytest
import serial

from acqd_drivers.stm32.gate import Stm32Gate, Stm32GateSettings

from .emulated_board import Cable, EmulatedBoard
from .host_board import HostBoard


@pytest.fixture
def board():
    with HostBoard() as board:
        yield board


@pytest.fixture
def gate(board):
    with board.gate() as gate:
        yield gate


@pytest.fixture
def emulate(monkeypatch):
    """Makes a board that runs the ARM image, and a driver for it that is not yet open."""

    def emulate(has_crystal=True, **settings):
        board = EmulatedBoard(has_crystal)
        monkeypatch.setattr(serial, "Serial", partial(Cable, board))
        return board, Stm32Gate(Stm32GateSettings(port="emulated", reply_timeout_s=30, **settings))

    return emulate
