"""Packs a program into the byte codes that the firmware's core/program.h describes."""

import numpy as np
from numpy.typing import NDArray

from acqd.hal import Line

_HOLD, _MAX_HOLD_TICKS = 0x40, 64
_GATE_BITS, _GATE_BITS_TICKS = 0x80, 7
_MARKER_AND_ENDING_BYTES = 8


def most_ticks(program_bytes: int) -> int:
    """The length up to which every pattern of the gate line fits, with its marker."""
    return (program_bytes - _MARKER_AND_ENDING_BYTES) * _GATE_BITS_TICKS


def pack(levels: NDArray[np.uint8]) -> bytes:
    gate = levels & np.uint8(Line.GATE)
    all_steady, others_steady = _steady_ticks(levels), _steady_ticks(levels ^ gate)
    gate_bits = sum(np.roll(gate, -bit) << bit for bit in range(_GATE_BITS_TICKS))
    gate_codes = np.asarray(gate_bits | _GATE_BITS, np.uint8).tobytes()
    codes, tick = bytearray(), 0
    while tick < len(levels):
        if all_steady[tick] < _GATE_BITS_TICKS <= others_steady[tick]:
            code, ticks = gate_codes[tick], _GATE_BITS_TICKS
        elif ticks := all_steady[tick]:
            code = _HOLD + ticks - 1
        else:
            code, ticks = int(levels[tick]), 1
        codes.append(code)
        tick += ticks
    return bytes(codes)


def _steady_ticks(levels: NDArray[np.uint8]) -> bytes:
    """For each tick, how many more ticks the previous level lasts, up to the longest hold."""
    ticks = np.arange(len(levels))
    changes = np.append(np.flatnonzero(np.diff(levels, prepend=0)), len(levels))
    steady = changes[np.searchsorted(changes, ticks)] - ticks
    return bytes(np.minimum(steady, _MAX_HOLD_TICKS).astype(np.uint8))
