"""What every gate must do. Subclass `GateContract`, and give it a `rig` fixture that has:

- `gate`: the driver, not yet open;
- `clock(n)`: gives n clock edges, and returns the `Line` bits on the outputs after each;
- `level()`: the `Line` bits on the outputs now.
"""

import numpy as np
import pytest

from acqd.hal import DeviceStateError, Line, Program, UnsupportedError

from .device import DeviceContract

TICK_HZ = 10_000.0


def pattern(bits):
    return Program.gating(np.array([bit == "1" for bit in bits]), TICK_HZ)


def play(gate, program):
    gate.load(program)
    gate.arm()


def assert_plays(rig, program, edges, first=0):
    expected = program.levels[(first + np.arange(edges)) % program.ticks]
    np.testing.assert_array_equal(rig.clock(edges), expected)


class GateContract(DeviceContract):
    @pytest.fixture
    def device(self, rig):
        return rig.gate

    @pytest.fixture
    def gate(self, rig):
        with rig.gate as gate:
            yield gate

    def test_stays_closed_until_the_first_edge_after_arming(self, rig, gate):
        program = pattern("1110100")
        assert rig.level() == 0
        assert gate.load(program) == pytest.approx(TICK_HZ)
        assert not np.any(rig.clock(3))
        gate.arm()
        assert rig.level() == 0
        assert_plays(rig, program, 7)

    @pytest.mark.parametrize("bits", ["10", "011", "1110100", "10011010" * 5])
    def test_repeats_a_program_of_any_length_without_a_gap(self, rig, gate, bits):
        program = pattern(bits)
        play(gate, program)
        assert_plays(rig, program, len(bits) + 1)
        gate.poll()
        assert_plays(rig, program, 3 * len(bits), first=len(bits) + 1)
        gate.poll()

    def test_drives_each_line_that_it_claims(self, rig, gate):
        lines = gate.capabilities.lines
        program = Program(np.array([*lines, 0, lines, 0], np.uint8), TICK_HZ)
        play(gate, program)
        assert_plays(rig, program, 2 * program.ticks)

    @pytest.mark.parametrize("ending", ["stop", "close"])
    def test_closes_in_the_middle_of_an_opening(self, rig, gate, ending):
        play(gate, pattern("1111110"))
        rig.clock(2)
        assert rig.level() == Line.GATE
        getattr(gate, ending)()
        assert rig.level() == 0
        assert not np.any(rig.clock(8))

    def test_starts_every_program_from_its_first_tick(self, rig, gate):
        for bits in ("1110100", "1110100", "01001"):
            play(gate, pattern(bits))
            assert_plays(rig, pattern(bits), 9)
            gate.stop()

    def test_plays_the_program_that_was_loaded_last(self, rig, gate):
        gate.load(pattern("1110100"))
        play(gate, pattern("01001"))
        assert_plays(rig, pattern("01001"), 11)

    def test_refuses_calls_out_of_order_and_plays_on(self, rig, gate):
        program = pattern("1110100")
        with pytest.raises(DeviceStateError):
            gate.arm()
        play(gate, program)
        assert_plays(rig, program, 3)
        with pytest.raises(DeviceStateError):
            gate.arm()
        with pytest.raises(DeviceStateError):
            gate.load(pattern("01"))
        assert_plays(rig, program, 7, first=3)

    def test_refuses_what_it_cannot_play_and_names_the_limit(self, rig, gate):
        limits = gate.capabilities
        with pytest.raises(UnsupportedError, match="nearest"):
            gate.load(Program(pattern("10").levels, limits.max_tick_hz * 2))
        with pytest.raises(UnsupportedError, match=str(limits.max_ticks)):
            gate.load(Program(np.ones(limits.max_ticks + 1, np.uint8), TICK_HZ))
        assert rig.level() == 0
        play(gate, pattern("10"))
        assert_plays(rig, pattern("10"), 4)

    def test_reports_a_rate_that_its_own_clock_can_make(self, gate):
        levels = np.array([Line.GATE, 0], np.uint8)
        if gate.capabilities.min_internal_hz is None:
            with pytest.raises(UnsupportedError):
                gate.load(Program(levels, 5432.1, "internal"))
            return
        real_hz = gate.load(Program(levels, 5432.1, "internal"))
        assert real_hz == pytest.approx(5432.1, rel=0.01)
        assert gate.load(Program(levels, real_hz, "internal")) == pytest.approx(real_hz, rel=1e-9)
