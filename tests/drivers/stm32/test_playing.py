"""The driver and the C core together: what is loaded is what comes out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import max_len_seq

from acqd.hal import (
    PHASES,
    BufferUnderflowError,
    DeviceError,
    DisconnectedError,
    Line,
    NoClockError,
    Program,
    UnsupportedError,
)
from acqd_drivers import clock_watch
from acqd_drivers.stm32.ports import BAUD

from .host_board import RESET, RESET_BY_FAULT, RESET_BY_WATCHDOG
from .programs import OPEN, assert_plays, play, sylvester


def test_sylvester_255_loads_in_a_fraction_of_a_second_and_repeats_without_a_seam(board, gate):
    program = sylvester(255, 100)
    assert program.ticks == 90_525
    assert_plays(board, gate, program, 3 * program.ticks + 1)
    assert board.bytes_to_board * 10 / BAUD < 0.5


def test_sylvester_1023_fits(board, gate):
    program = sylvester(1023, 100)
    assert_plays(board, gate, program, program.ticks + 2000)


@pytest.mark.parametrize("scans_per_element", [1, 10])
def test_a_sequence_of_8191_elements(board, gate, scans_per_element):
    is_open = np.repeat(max_len_seq(13)[0], scans_per_element) > 0
    assert_plays(board, gate, Program.gating(is_open, 10e3), 2 * len(is_open) + 1)


def test_the_least_compressible_gate_pattern_of_the_declared_length_fits(board, gate):
    is_open = np.arange(gate.capabilities.max_ticks) % 2 == 0
    assert_plays(board, gate, Program.gating(is_open, 10e3), len(is_open) + 10)


def test_a_program_too_rich_for_the_memory_is_refused(gate):
    levels = np.resize(np.array(PHASES, np.uint8), gate.capabilities.max_ticks // 6)
    with pytest.raises(UnsupportedError, match="ticks always fit"):
        gate.load(Program(levels, 10e3))


@given(
    st.lists(
        st.tuples(st.integers(0, 1) | st.integers(0, 63), st.integers(1, 8) | st.integers(60, 140)),
        min_size=2,
    )
)
def test_any_levels_come_out_as_they_went_in(board, gate, runs):
    levels = np.repeat(*zip(*runs, strict=True)).astype(np.uint8)
    assert_plays(board, gate, Program(levels, 10e3), 9000)


@pytest.mark.parametrize("wanted_hz", [0.05, 1430.0, 24_280.0, 55_000.0, 250_000.0])
def test_the_internal_rate_reported_is_the_one_that_the_timer_is_given(board, gate, wanted_hz):
    sent_before = board.bytes_to_board
    real_hz = gate.load(Program(np.array(PHASES, np.uint8), wanted_hz, "internal"))
    assert board.bytes_to_board - sent_before < 32
    gate.arm()
    assert board.hardware.clock == 2
    assert real_hz == 168e6 / board.hardware.divider
    assert real_hz == pytest.approx(wanted_hz, rel=2e-4)


def test_opening_closes_a_gate_that_a_crashed_daemon_left_open(board):
    crashed = board.gate()
    crashed.open()
    play(crashed)
    assert board.edges(2)[-1] == Line.GATE
    crashed._link.close()
    with board.gate():
        assert board.hardware.lines == 0
        assert not board.edges(10).any()


def test_polls_keep_the_gate_open_and_silence_closes_it(board, gate):
    play(gate)
    for _ in range(3):
        board.core.order("t", 20_000)
        assert board.edges(1)[0] & Line.GATE
        gate.poll()
    board.core.order("t", 30_001)
    assert board.hardware.lines == 0
    with pytest.raises(DeviceError, match=r"fell silent.*gate\.silence_s"):
        gate.poll()


@pytest.mark.parametrize(
    ("order", "count", "message"),
    [
        ("s", 8192, "ran out of samples"),
        ("s", 3 * 8192 + 5, "ran out of samples"),
        ("m", 1, "missed a clock edge"),
        ("f", 0, "DMA error"),
    ],
)
def test_a_fault_closes_the_gate_and_is_reported(board, gate, order, count, message):
    play(gate)
    board.edges(1000)
    board.core.order(order, count)
    assert board.hardware.lines == 0
    with pytest.raises(BufferUnderflowError, match=message):
        gate.poll()
    assert_plays(board, gate, OPEN, 20)


def test_a_short_stall_of_the_main_loop_costs_nothing(board, gate):
    program = sylvester(127, 3)
    play(gate, program)
    played = np.concatenate([board.core.order("s", 7000)[0] for _ in range(12)])
    np.testing.assert_array_equal(played, np.resize(program.levels, len(played)))
    gate.poll()


def test_a_missing_clock_is_reported(board, gate, monkeypatch):
    monkeypatch.setattr(clock_watch, "PATIENCE_S", -1.0)
    play(gate)
    with pytest.raises(NoClockError, match="PE7"):
        gate.poll()


@pytest.mark.parametrize(
    ("cause", "message"),
    [(RESET, "was reset;"), (RESET_BY_WATCHDOG, "watchdog"), (RESET_BY_FAULT, "a fault")],
)
def test_a_reset_while_armed_is_noticed_and_the_next_run_works(board, gate, cause, message):
    play(gate)
    board.reset(cause)
    with pytest.raises(DisconnectedError, match=message):
        gate.poll()
    assert_plays(board, gate, OPEN, 20)


def test_a_reset_between_load_and_arm_is_noticed(board, gate):
    gate.load(OPEN)
    board.reset()
    with pytest.raises(DisconnectedError, match="reset"):
        gate.arm()
    assert not board.hardware.playing


def test_a_reset_between_runs_does_no_harm(board, gate):
    board.reset()
    assert_plays(board, gate, OPEN, 20)
