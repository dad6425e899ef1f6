"""The C core by itself, under sanitizers: the documented protocol, and fuzzing."""

import itertools
import random
import re
import select
import struct
import zlib
from contextlib import closing

import pytest

from tests.manual import page_text

from .host_board import Core
from .wire import ARM, IDENTIFY, LOAD, STATUS, STOP, frame, messages, request

DONE, WRONG_VERSION, UNKNOWN, BAD_ARGUMENT, ALREADY_PLAYING, WRONG_PROGRAM, NO_ROOM = range(7)
MARK = 0x7F
_marks = itertools.count()


@pytest.fixture
def core():
    with closing(Core()) as core:
        yield core


def exchange(core, data):
    """Every reply to the data. A last request, with a command of its own, marks their end."""
    sequence = next(_marks) % 2**16
    end = frame(struct.pack("<BBHB", 1, MARK | 0x80, sequence, UNKNOWN))
    unsent, received = data + request(MARK, sequence), b""
    while not received.endswith(end):
        readable, writable, _ = select.select([core.line], [core.line] if unsent else [], [])
        if readable:
            piece = core.line.recv(2**16)
            assert piece, "the core has ended"
            received += piece
        elif writable:
            unsent = unsent[core.line.send(unsent[:4096]) :]
    return messages(received)[:-1]


def results(core, *requests):
    return [reply[4] for reply in exchange(core, b"".join(requests))]


def load(sequence, codes, offset=0):
    return request(LOAD, sequence, struct.pack("<I", offset) + codes)


def arm(sequence, codes, divider=0, silence_ms=60_000, clock=0):
    return request(
        ARM, sequence, struct.pack("<IIHB", zlib.crc32(codes), divider, silence_ms, clock)
    )


def test_the_codes_mean_what_the_manual_says(core):
    codes = bytes([0b00_000111, 0b01_000001, 0b1_1001010, 0b00_100000])
    expected = [7, 7, 7, 6, 7, 6, 7, 6, 6, 7, 32]
    loaded, _ = exchange(core, load(1, codes) + arm(2, codes))
    assert loaded == struct.pack("<BBHBII", 1, 0x82, 1, DONE, 11, zlib.crc32(codes))
    assert core.order("e", 22)[0].tolist() == expected * 2
    assert exchange(core, request(STOP, 3))[0][4:] == struct.pack("<BBQ", DONE, 1, 22)


def test_the_manuals_conversation(core):
    manual = page_text("stm32.md")
    sent, answered = (
        bytes.fromhex("".join(re.findall(rf"^{who} +(c0[ \da-f]+c0)", manual, re.MULTILINE)))
        for who in ("host", "board")
    )
    assert exchange(core, sent) == messages(answered)
    assert core.order("e", 10)[0].tolist() == [3, 1, 1, 0, 1, 0, 0, 0, 0, 3]


def test_a_repeated_request_is_answered_again_but_a_new_one_is_carried_out(core):
    first, second = load(1, b"\1"), load(2, b"\0", offset=1)
    assert results(core, first, second, second, load(3, b"\0", 1)) == [DONE] * 3 + [WRONG_PROGRAM]
    arming = arm(4, b"\1\0")
    assert results(core, arming, arming, arm(5, b"\1\0")) == [DONE, DONE, ALREADY_PLAYING]
    assert core.order("t")[1].starts == 1
    # A new host may happen on the old one's last sequence number.
    assert results(core, request(STATUS, 6), request(STOP, 6)) == [DONE, DONE]
    assert not core.order("t")[1].playing


@pytest.mark.parametrize(
    ("bad", "result"),
    [
        (request(STOP, 9, version=2), WRONG_VERSION),
        (request(7, 9), UNKNOWN),
        (request(LOAD, 9, b"\0\0\0"), BAD_ARGUMENT),
        (load(9, b"\1", offset=2**32 - 1), WRONG_PROGRAM),
        (request(ARM, 9), BAD_ARGUMENT),
        (arm(9, b"\1\1"), WRONG_PROGRAM),
        (arm(9, b"\1\0", clock=3), BAD_ARGUMENT),
        (arm(9, b"\1\0", clock=2, divider=671), BAD_ARGUMENT),
        (arm(9, b"\1\0", silence_ms=0), BAD_ARGUMENT),
    ],
    ids=lambda value: value if isinstance(value, int) else "request",
)
def test_a_bad_request_is_refused_and_changes_nothing(core, bad, result):
    assert results(core, load(1, b"\1\0"), bad, arm(2, b"\1\0")) == [DONE, result, DONE]


def test_nothing_can_be_armed_when_empty_or_loaded_when_playing(core):
    requests = arm(1, b""), load(2, b"\1"), arm(3, b"\1"), load(4, b"\0")
    assert results(core, *requests) == [WRONG_PROGRAM, DONE, DONE, ALREADY_PLAYING]


def test_the_memory_fills_to_its_last_byte_and_no_further(core):
    (capacity,) = struct.unpack_from("<I", exchange(core, request(IDENTIFY, 0))[0], 16)
    chunks = [load(at // 512, bytes(512), at) for at in range(0, capacity, 512)]
    assert results(core, *chunks, load(0, b"\0", capacity)) == [DONE] * len(chunks) + [NO_ROOM]


def test_only_status_requests_keep_the_gate_open(core):
    assert results(core, load(1, b"\1"), arm(2, b"\1")) == [DONE, DONE]
    core.order("t", 40_000)
    exchange(core, b"AT\r\n" + request(IDENTIFY, 3) + request(STATUS, 4, version=2))
    assert not core.order("t", 20_001)[1].playing


def test_no_single_flipped_bit_cut_or_echo_gets_through(core):
    assert results(core, load(1, b"\1\0")) == [DONE]
    sound = arm(0xDBC0, b"\1\0")
    number = int.from_bytes(sound)
    flips = [(number ^ 1 << bit).to_bytes(len(sound)) for bit in range(8, 8 * len(sound) - 8)]
    cuts = [sound[:size] for size in range(len(sound) - 1)]
    ignored = [*flips, *cuts, load(2, bytes(513)), request(STATUS | 0x80, 3), frame(b"\1\5\0")]
    assert results(core, *ignored) == []
    assert results(core, sound) == [DONE]


def fuzzed(rng):
    """Mostly frames with a good CRC, since noise alone would never get past it."""
    codes = rng.randbytes(rng.choice([0, 1, 2, 30, 512]))
    extreme = rng.choice([0, 1, 2, 671, 672, 2**16 - 1])
    sequence = rng.randrange(4)
    data = rng.choice(
        [
            lambda: (
                load(sequence, codes) + arm(sequence, codes, extreme, extreme, rng.randrange(4))
            ),
            lambda: load(sequence, codes, rng.choice([len(codes), rng.getrandbits(32)])),
            lambda: request(rng.randrange(7), sequence, rng.randbytes(rng.randrange(14))),
            lambda: frame(rng.randbytes(rng.choice([0, 1, 3, 4, 519, 520, 521, 1500]))),
            lambda: bytes(rng.choices(b"\xc0\xdb\xdc\xdd\0\1", k=rng.randrange(40))),
        ]
    )()
    if rng.random() < 0.2:
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.randbytes(rng.randrange(3)) + data[at + rng.randrange(3) :]
    return data


def test_fuzzing_trips_no_sanitizer_and_leaves_the_core_working(core):
    rng, seen = random.Random(0), set()
    for _ in range(400):
        seen.update(results(core, *(fuzzed(rng) for _ in range(50))))
        levels, hardware = core.order(rng.choice("eeesmt"), rng.choice([1, 300, 9000]))
        assert levels.max(initial=0) < 64
        assert hardware.playing or hardware.lines == 0
    assert seen == set(range(NO_ROOM))
    assert hardware.starts > 100
    assert results(core, request(STOP, 7), load(8, b"\1\2"), arm(9, b"\1\2")) == [DONE] * 3
    assert core.order("e", 4)[0].tolist() == [1, 2, 1, 2]
