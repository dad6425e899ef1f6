"""The driver and the ARM image, with the chip's peripherals modelled from its manual."""

import itertools
from functools import partial

import numpy as np
import pytest

from acqd.hal import (
    PHASES,
    BufferUnderflowError,
    DeviceError,
    DisconnectedError,
    Line,
    Program,
    UnsupportedError,
)

from .emulated_board import HARD_FAULT, NMI
from .peripherals import BY_WATCHDOG, MHZ
from .programs import OPEN, assert_plays, play, sylvester

FOUR_PHASES = np.array(PHASES, np.uint8)


@pytest.fixture
def rig(emulate):
    board, gate = emulate()
    with gate:
        yield board, gate


@pytest.fixture
def opened(rig):
    """In the middle of an opening."""
    board, gate = rig
    play(gate)
    assert board.edges(2)[-1] == Line.GATE
    return rig


def test_the_lines_are_driven_low_before_the_wait_for_the_clock(emulate):
    board, _ = emulate()
    seen = []
    board.before_access = lambda: seen.append(board.chip.lines)
    board.reset()
    writes = board.chip.writes
    assert not any(seen)
    assert "GPIOE_MODER" not in writes[writes.index("RCC_CR") :]
    assert board.chip.driven_pins == 0b111111 << 8


def test_the_clock_tree(rig):
    board, gate = rig
    chip = board.chip
    assert chip.core_hz == chip.timer_hz(1) == chip.timer_hz(2) == 168 * MHZ
    assert chip.field("RCC_PLLCFGR", 22), "the PLL must follow the crystal"
    assert chip.field("RCC_CR", 19), "losing the crystal must raise an NMI"
    assert gate.identity.model == "STM32 gate (NUCLEO-F429ZI)"
    assert gate.capabilities.max_tick_hz == 250e3


def test_without_the_crystal_it_follows_a_detector_but_makes_no_clock(emulate):
    board, gate = emulate(has_crystal=False)
    with gate:
        assert board.chip.core_hz == 168 * MHZ
        with pytest.raises(UnsupportedError, match="internal clock"):
            gate.load(Program(FOUR_PHASES, 1e3, "internal"))
        assert_plays(board, gate, OPEN, 20)


def test_the_timer_and_dma_registers_once_armed(rig):
    board, gate = rig
    play(gate)
    expected = {
        "TIM1_SMCR": 0x0277,  # external clock mode 1, from ETR, filtered over four cycles
        "TIM1_DIER": 0x4000,  # a DMA request at each trigger, and no interrupt
        "TIM1_ARR": 0xFFFF,
        "TIM1_CR1": 0x0001,
        "TIM2_CR1": 0x0000,
        "DMA2_S0CR": 0x0C03_0541,  # channel 6, top priority, circular, bytes to a peripheral
        "DMA2_S0PAR": 0x4002_1015,  # the second byte of GPIOE_ODR
        "DMA2_S0NDTR": 8192,
        "GPIOE_AFRL": 0x1000_0000,  # PE7 is TIM1_ETR
        "GPIOE_PUPDR": 1 << 28,  # PE14 alone, or PE7 would not tolerate 5 V
    }
    assert {name: board.chip.registers[name] for name in expected} == expected


@pytest.mark.parametrize("edge", ["rising", "falling"])
def test_only_the_chosen_edge_steps_the_gate(emulate, edge):
    board, gate = emulate(clock_edge=edge)
    with gate:
        play(gate)
        board.chip.clock_pin_changes(rising=edge != "rising")
        assert board.chip.lines == 0
        board.chip.clock_pin_changes(rising=edge == "rising")
        assert board.chip.lines == Line.GATE | Line.MARKER


def test_sylvester_255_outlasts_the_ring_and_the_counter_without_a_seam(rig):
    program = sylvester(255, 100)
    assert_plays(*rig, program, program.ticks + 1000)


@pytest.mark.parametrize("wanted_hz", [0.05, 55_000.0, 250_000.0])
def test_the_internal_clock_runs_at_the_rate_reported_and_ignores_the_pin(rig, wanted_hz):
    board, gate = rig
    real_hz = gate.load(Program(FOUR_PHASES, wanted_hz, "internal"))
    gate.arm()
    assert board.chip.tim2_update_hz == real_hz
    np.testing.assert_array_equal(board.edges(9), np.resize(FOUR_PHASES, 9))
    gate.stop()
    assert board.chip.tim2_update_hz is None


@pytest.mark.parametrize("accesses_per_edge", [4, 5, 7, 11])
def test_a_clock_that_never_pauses_loses_no_tick_at_arming_or_in_a_check(rig, accesses_per_edge):
    board, gate = rig
    program = Program(np.arange(1, 64, dtype=np.uint8), 10e3)
    seen = []

    def tick(accesses):
        if next(accesses) % accesses_per_edge == 0:
            seen.append(board.edge())

    for phase in range(accesses_per_edge):
        gate.stop()
        gate.load(program)
        seen.clear()
        board.before_access = partial(tick, itertools.count(phase))
        gate.arm()
        board.wait(30)
        gate.poll()
        board.before_access = lambda: None
        played = np.trim_zeros(seen, "f")
        assert len(played) > 10
        np.testing.assert_array_equal(played, np.resize(program.levels, len(played)))
        assert gate.ticks_played() == len(played)


def test_silence_closes_the_gate_on_time(opened):
    board, gate = opened
    board.wait(1990)
    assert board.chip.lines == Line.GATE
    board.wait(11)
    assert board.chip.lines == 0
    assert not board.edges(10).any()
    with pytest.raises(DeviceError, match="fell silent"):
        gate.poll()


def miss_an_edge(chip):
    chip.registers["TIM1_CNT"] += 1


@pytest.mark.parametrize(
    ("trouble", "message"),
    [(miss_an_edge, "missed a clock edge"), (lambda chip: chip.fail_transfer(), "DMA error")],
)
def test_trouble_in_the_dma_closes_the_gate_within_a_millisecond(opened, trouble, message):
    board, gate = opened
    trouble(board.chip)
    board.wait(1)
    assert board.chip.lines == 0
    with pytest.raises(BufferUnderflowError, match=message):
        gate.poll()
    assert_plays(board, gate, OPEN, 20)


@pytest.mark.parametrize("exception", [NMI, HARD_FAULT])
def test_a_fault_closes_the_gate_before_it_resets_the_chip(opened, exception):
    board, gate = opened
    assert board.fault(exception) == 0
    with pytest.raises(DisconnectedError, match="reset by a fault"):
        gate.poll()
    assert_plays(board, gate, OPEN, 20)


def test_the_watchdog_is_fed_by_the_loop_and_bites_before_the_edge_count_wraps(opened):
    board, gate = opened
    reloads = board.chip.watchdog_reloads
    board.wait(5)
    assert board.chip.watchdog_reloads == reloads + 5
    # It counts at a quarter of an oscillator that runs at anything from 17 to 47 kHz.
    longest_s, shortest_s = 4 * board.chip.watchdog_counts / np.array([17e3, 47e3])
    assert 0.05 < shortest_s < longest_s < 2**16 / gate.capabilities.max_tick_hz
    board.reset(BY_WATCHDOG)
    with pytest.raises(DisconnectedError, match="watchdog"):
        gate.poll()
    assert board.chip.registers["RCC_CSR"] == 0, "the next reset would be blamed on it too"
