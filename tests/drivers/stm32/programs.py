import numpy as np
from scipy.linalg import hadamard

from acqd.hal import Program

OPEN = Program.gating(np.ones(5, bool), 10e3)


def sylvester(order, tail_ticks):
    rows = hadamard(order + 1)[1:, 1:] > 0
    return Program.gating(np.pad(rows, ((0, 0), (0, tail_ticks))).ravel(), 10e3)


def play(gate, program=OPEN):
    gate.stop()
    gate.load(program)
    gate.arm()


def assert_plays(board, gate, program, ticks):
    play(gate, program)
    np.testing.assert_array_equal(board.edges(ticks), np.resize(program.levels, ticks))
    gate.poll()
    assert gate.ticks_played() == ticks
