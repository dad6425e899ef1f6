from types import SimpleNamespace

import pytest

from tests.contract.gate import GateContract


class TestWithTheHostBuild(GateContract):
    @pytest.fixture
    def rig(self, board):
        return SimpleNamespace(
            gate=board.gate(), clock=board.edges, level=lambda: board.hardware.lines
        )


class TestWithTheArmImage(GateContract):
    @pytest.fixture
    def rig(self, emulate):
        board, gate = emulate()
        return SimpleNamespace(gate=gate, clock=board.edges, level=lambda: board.chip.lines)
