import pytest

from .host_board import HostBoard


@pytest.fixture
def board():
    with HostBoard() as board:
        yield board


@pytest.fixture
def gate(board):
    with board.gate() as gate:
        yield gate
