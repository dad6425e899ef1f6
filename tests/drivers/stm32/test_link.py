"""The driver and the C core together, over a bad cable."""

import itertools
import random
import time

import numpy as np
import pytest

from acqd.hal import (
    DeviceError,
    DeviceNotFoundError,
    DisconnectedError,
    Program,
    UnsupportedError,
)
from acqd_drivers.stm32 import link

from . import wire

PROGRAM = Program.gating(np.random.default_rng(0).random(12_000) < 0.5, 10e3)


@pytest.fixture(autouse=True)
def quick_resends(monkeypatch):
    monkeypatch.setattr(link, "_RESEND_S", 0.02)


def junk_around():
    rng = random.Random(1)
    return lambda data: [rng.randbytes(300) + b"\xdb", data, b"\xc0\xdb" + rng.randbytes(5)]


def split():
    def trickle(data):
        for start in range(0, len(data), 1 + len(data) // 8):
            yield data[start : start + 1 + len(data) // 8]
            time.sleep(0.001)

    return trickle


def every_other_lost():
    passes = itertools.cycle([False, True])
    return lambda data: [data] if next(passes) else []


def every_other_damaged():
    rng, passes = random.Random(2), itertools.cycle([False, True])

    def damage(data):
        damaged = bytearray(data)
        damaged[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        return [data if next(passes) else damaged]

    return damage


def doubled():
    return lambda data: [data, data]


def one_behind():
    """Each message is held back until the next one is sent."""
    held = []

    def delay(data):
        held.append(data)
        return [held.pop(0)] if len(held) > 1 else []

    return delay


@pytest.mark.parametrize("direction", ["to_board", "to_host"])
@pytest.mark.parametrize(
    "trouble", [junk_around, split, every_other_lost, every_other_damaged, doubled, one_behind]
)
def test_every_command_acts_exactly_once(board, direction, trouble):
    setattr(board, direction, trouble())
    with board.gate() as gate:
        gate.load(PROGRAM)
        gate.arm()
        for periods in (1, 2):
            np.testing.assert_array_equal(board.edges(PROGRAM.ticks), PROGRAM.levels)
            assert gate.ticks_played() == periods * PROGRAM.ticks
    assert board.hardware.starts == 1
    assert not board.hardware.playing


def test_the_sequence_number_wraps(board, gate):
    gate._link._sequence = 2**16 - 3
    gate.load(PROGRAM)
    gate.arm()
    np.testing.assert_array_equal(board.edges(PROGRAM.ticks), PROGRAM.levels)


def test_a_program_damaged_behind_the_frame_check_is_caught_by_the_read_back(board, gate):
    def flip_a_gate_bit(data):
        return [wire.frame(sent[:-1] + bytes([sent[-1] ^ 1])) for sent in wire.messages(data)]

    board.to_board = flip_a_gate_bit
    with pytest.raises(DeviceError, match="different program"):
        gate.load(Program.gating(np.arange(9) % 2 == 1, 10e3))
    board.to_board = lambda data: [data]


def test_a_reset_during_the_upload_is_noticed(board, gate):
    start = board.bytes_to_board

    def reset_once(data):
        if board.bytes_to_board - start > 1000:
            board.to_board = lambda data: [data]
            board.reset()
        return [data]

    board.to_board = reset_once
    with pytest.raises(DisconnectedError, match="reset"):
        gate.load(PROGRAM)


def test_unplugging_is_raised_once_and_closing_then_is_quiet(board, gate):
    gate.load(PROGRAM)
    gate.arm()
    board.unplug()
    with pytest.raises(DisconnectedError, match="unplugged"):
        gate.poll()
    gate.close()


def test_a_stop_that_cannot_be_confirmed_is_raised(board, gate):
    gate.load(PROGRAM)
    gate.arm()
    board.unplug()
    with pytest.raises(DisconnectedError, match="unplugged"):
        gate.stop()


def test_a_board_whose_replies_are_lost_is_still_told_to_stop(board):
    with board.gate(reply_timeout_s=1) as gate:
        gate.load(PROGRAM)
        gate.arm()
        board.to_host = lambda data: []
        with pytest.raises(DisconnectedError, match="stopped answering"):
            gate.poll()
    deadline_s = time.monotonic() + 10  # Well before silence would close it.
    while board.hardware.playing:
        assert time.monotonic() < deadline_s


@pytest.mark.parametrize("answer", [b"", b"login: " * 20, wire.request(wire.IDENTIFY, 1, b"\0")])
def test_a_port_with_other_firmware_is_named_and_released(board, answer):
    board.to_host = lambda data: [answer]
    with pytest.raises(DeviceNotFoundError, match=f"no STM32 gate answers on {board.port}.*flash"):
        board.gate(reply_timeout_s=0.1).open()
    board.to_host = lambda data: [data]
    with board.gate() as gate:
        assert gate.identity.version == "1.1"


def test_another_protocol_version_is_named(board, monkeypatch):
    monkeypatch.setattr(link, "PROTOCOL_VERSION", 2)
    with pytest.raises(UnsupportedError, match="speaks protocol 1, and this acqd speaks 2"):
        board.gate().open()


def test_a_sound_reply_that_lacks_its_values_is_an_error_with_a_remedy(board):
    board.to_host = lambda data: [wire.frame(sent[:7]) for sent in wire.messages(data)]
    with pytest.raises(DeviceError, match=r"too short a reply to IDENTIFY.*flash"):
        board.gate().open()
