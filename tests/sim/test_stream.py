import time

import numpy as np
import pytest

from acqd.hal import BufferOverflowError, Flag, Program

from ..contract.detector import read_ticks
from .rig import adc, ions_per_scan, opening, record, running, tdc

PROGRAM = opening([0, 30, 40], 127)


def data(block):
    return block.volts if hasattr(block, "volts") else np.append(block.offsets, block.bins)


def same(first, second):
    return np.array_equal(data(first), data(second))


@pytest.mark.parametrize("detector", [tdc, adc])
def test_the_seed_decides_the_data_whatever_the_pace(detector):
    unpaced = record(detector(seed=1), PROGRAM, 2000)
    assert not same(unpaced, record(detector(seed=2), PROGRAM, 2000))
    assert same(unpaced, record(detector(seed=1, paced=True), PROGRAM, 2000))
    with running(late := detector(seed=1, paced=True), PROGRAM):
        time.sleep(0.21)
        assert same(unpaced, late.read(0).cut(0, 2000))


@pytest.mark.parametrize("detector", [tdc, adc])
def test_a_second_run_has_fresh_noise(detector):
    with running(detector := detector(), PROGRAM) as gate:
        first = read_ticks(detector, 1000)
        gate.stop()
        detector.stop()
        gate.load(PROGRAM)
        detector.start()
        gate.arm()
        second = read_ticks(detector, 1000)
    assert not same(first, second)
    np.testing.assert_array_equal(first.markers, second.markers)


@pytest.mark.parametrize("detector", [tdc, adc])
def test_a_paced_detector_never_runs_ahead_of_the_clock(detector):
    assert not detector().spec.real_time
    assert detector(paced=True).spec.real_time
    started_s = time.monotonic()
    record(detector(paced=True), PROGRAM, 1500)
    assert time.monotonic() - started_s >= 0.15


def test_an_unread_tdc_drops_ions_but_keeps_its_count_of_scans():
    with running(detector := tdc(paced=True, buffer_s=0.2), PROGRAM):
        time.sleep(0.4)
        lost = detector.read(0)
        rest = read_ticks(detector, 3000)
    assert (lost.flags, len(lost.bins)) == (Flag.OVERFLOW, 0)
    assert len(lost) >= 1750
    assert ions_per_scan(rest).sum() > 0
    np.testing.assert_array_equal(np.diff(lost.join([lost, rest]).times_ns), 100_000)


def test_an_unread_adc_overruns():
    with running(detector := adc(paced=True, buffer_s=0.1), PROGRAM):
        time.sleep(0.15)
        with pytest.raises(BufferOverflowError):
            detector.read(0)


def test_the_internal_clock_divides_the_timebase_and_keeps_its_own_time():
    program = Program(opening([], 1000).levels, 55_000, "internal")
    with running(detector := tdc(species=[]), program) as gate:
        markers = np.flatnonzero(read_ticks(detector, 20_000).markers)
        gate.stop()
        assert gate.load(program) == 20e6 / 364
    # A period is 182 scans exactly, so rounding may put a marker either side of a pulse.
    np.testing.assert_allclose(markers, np.arange(110) * 182, atol=1)
