"""The external start, on the ARM image."""

import numpy as np
import pytest

from acqd.hal import Program, UnsupportedError
from acqd_drivers.stm32 import gate as driver

PROGRAM = Program.gating(np.array([True, False, False]), 10e3)


def hold(board, is_low, ms):
    board.chip.start_pin_is_low = is_low
    board.wait(ms)


@pytest.mark.parametrize("edge", ["falling", "rising"])
def test_only_a_new_and_lasting_edge_starts_a_run(emulate, edge):
    board, gate = emulate(start_edge=edge)
    active = edge == "falling"
    with gate:
        gate.load(PROGRAM)
        hold(board, not active, 10)
        hold(board, active, 10)  # the last injection's
        gate.watch_start_input()
        hold(board, not active, 10)
        for _ in range(5):  # pickup
            hold(board, active, 2)
            hold(board, not active, 2)
        assert not gate.has_start_come()
        hold(board, active, 10)
        hold(board, not active, 10)  # over before acqd looks
        assert gate.has_start_come()
        gate.arm()
        assert board.edges(3).tolist() == PROGRAM.levels.tolist()


def test_older_firmware_is_named_as_the_cause(gate, monkeypatch):
    monkeypatch.setattr(driver, "_START_INPUT_SINCE", (1, 2))
    with pytest.raises(UnsupportedError, match="flash"):
        gate.watch_start_input()
