import numpy as np
import pytest
from nidaqmx.constants import Edge
from nidaqmx.error_codes import DAQmxErrors as Code

from acqd.errors import InputError
from acqd.hal import (
    PHASES,
    BufferUnderflowError,
    DeviceBusyError,
    DeviceError,
    DeviceNotFoundError,
    DisconnectedError,
    NoClockError,
    Program,
    UnsupportedError,
)

ALWAYS_OPEN = Program.gating(np.ones(7, bool), 10e3)
INVERTED = {"gate": {"channel": 2, "open_v": -2.5, "closed_v": 7.5}, "marker": {"channel": 0}}
FOUR_PHASES = {f"phase_{letter}": {"channel": n} for n, letter in enumerate("abcd")}


def play(gate, program=ALWAYS_OPEN):
    gate.load(program)
    gate.arm()


def test_each_line_goes_out_on_its_channel_at_its_levels(make_gate, card):
    with make_gate(outputs=INVERTED, clock_edge="falling") as gate:
        assert card.volts.tolist() == [0, 0, 7.5, 0]
        play(gate, Program.gating(np.array([False, True, True]), 10e3))
        assert card.owner.clock_edge == Edge.FALLING.value
        assert card.step(4).T.tolist() == [[5, 0, 0, 5], [0] * 4, [7.5, -2.5, -2.5, 7.5], [0] * 4]


@pytest.mark.parametrize("ticks", [3, 127, 8191])
@pytest.mark.parametrize("channels", [1, 3])
def test_an_odd_pattern_on_an_odd_number_of_channels_keeps_its_period(
    make_gate, card, ticks, channels
):
    levels = np.random.default_rng(ticks).integers(0, 2, ticks, np.uint8)
    outputs = {name: {"channel": n} for n, name in enumerate(["gate", "marker", "phase_a"])}
    with make_gate(outputs=dict(list(outputs.items())[:channels])) as gate:
        play(gate, Program(levels, 10e3))
        assert np.array_equal(card.edges(30_000), np.resize(levels, 30_000))


def test_four_phases_play_on_the_rate_that_the_timebase_gives(make_gate, card):
    levels = np.array(PHASES, np.uint8)
    with make_gate(outputs=FOUR_PHASES) as gate:
        assert gate.load(Program(levels, 55e3, "internal")) == 20e6 / 364
        gate.arm()
        assert card.owner.clock_source == ""
        assert np.array_equal(card.edges(8, PHASES), np.tile(levels, 2))


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"outputs": FOUR_PHASES | {"gate": {"channel": 4}}}, UnsupportedError, "ao4.*0 to 3"),
        ({"outputs": FOUR_PHASES}, UnsupportedError, "drives GATE"),
        ({"outputs": {"gate": {"channel": 0}, "marker": {"channel": 0}}}, InputError, "its own"),
        ({"outputs": {"gate": {"channel": 0, "open_v": 0}}}, InputError, "must differ"),
        ({"device": "Dev2"}, UnsupportedError, "USB-6210, has no channel ao0"),
        ({"device": "Dev3"}, DeviceNotFoundError, "no board NI Dev3.*only Dev1, Dev2"),
        ({"clock_terminal": "Ctr0InternalOutput"}, UnsupportedError, "clock_terminal"),
    ],
)
def test_what_the_card_cannot_do_is_refused_before_arming(
    make_gate, server, settings, kind, message
):
    with pytest.raises(kind, match=message), make_gate(**settings) as gate:
        gate.load(ALWAYS_OPEN)
    assert not server.tasks


@pytest.mark.parametrize("code", [Code.OUTPUT_FIFO_UNDERFLOW_2, Code.DAC_UNDERFLOW])
def test_polling_notices_an_underflow(make_gate, card, code):
    with make_gate(outputs=INVERTED) as gate:
        play(gate)
        card.step(3)
        gate.poll()
        card.fail(code)
        with pytest.raises(BufferUnderflowError, match=f"ringing.*{code.value}"):
            gate.poll()
    assert card.volts[2] == 7.5


def test_a_clock_on_the_wrong_terminal_is_named(make_gate, card, impatient):
    def run_clock():
        while True:
            card.step(1)
            gate.poll()

    with make_gate(clock_terminal="PFI3") as gate:
        play(gate)
        with pytest.raises(NoClockError, match="reaches PFI3"):
            run_clock()


def test_the_gate_closes_even_if_its_task_will_not_stop(make_gate, server, card):
    with make_gate(outputs=INVERTED) as gate:
        play(gate)
        assert card.step(1)[0, 2] == -2.5
        server.failures["ClearTask"] = Code.PAL_SOFTWARE_FAULT
        with pytest.raises(DeviceError, match="PAL_SOFTWARE_FAULT"):
            gate.stop()
        assert card.step(1)[0, 2] == 7.5


def test_opening_closes_a_gate_that_a_crash_left_playing(make_gate, server, card):
    crashed = make_gate(outputs=INVERTED)
    crashed.open()
    play(crashed)
    crashed._board.disconnect()
    assert card.step(1)[0, 2] == -2.5
    with make_gate(outputs=INVERTED):
        assert card.step(1)[0, 2] == 7.5
    assert not server.tasks


def test_a_reserved_card_is_left_to_its_owner(make_gate, card):
    card.owner = "another program"
    with pytest.raises(DeviceBusyError, match="NI MAX"):
        make_gate().open()
    assert card.owner == "another program"


def test_an_unplugged_card_warns_that_the_gate_may_be_open(make_gate, card):
    gate = make_gate()
    gate.open()
    play(gate)
    card.is_plugged_in = False
    with pytest.raises(DisconnectedError, match="unplugged"):
        gate.poll()
    with pytest.raises(DisconnectedError, match="may still be open"):
        gate.close()
    card.is_plugged_in = True
    with gate:
        play(gate)


@pytest.mark.parametrize("edge", ["falling", "rising"])
def test_only_a_new_edge_on_the_start_line_starts_a_run(make_gate, card, server, edge):
    active = edge == "rising"
    with make_gate(start_line="port0/line3", start_edge=edge) as gate:
        gate.load(ALWAYS_OPEN)
        card.digital_lines[3] = active  # left from the last injection
        gate.watch_start_input()
        seen = []
        for level in (active, not active, not active, active):
            card.digital_lines[3] = level
            seen.append(gate.has_start_come())
        assert seen == [False, False, False, True]
        gate.arm()
        assert card.edges(1)[0]
    assert server.tasks == {}


def test_an_external_start_needs_a_line_that_exists(make_gate, server):
    with make_gate() as gate, pytest.raises(UnsupportedError, match="no input"):
        gate.watch_start_input()
    with make_gate(start_line="port0/line9") as gate, pytest.raises(DeviceError):
        gate.watch_start_input()
    assert server.tasks == {}
