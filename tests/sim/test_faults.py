import threading
import time

import numpy as np
import pytest

from acqd.hal import (
    BufferOverflowError,
    BufferUnderflowError,
    DeviceError,
    DisconnectedError,
    Flag,
)
from acqd_sim.gate import SimGate

from ..contract.detector import read_ticks
from .rig import CLEAN_TOF, ION, adc, ions_per_scan, make, opening, record, running, tdc

PROGRAM = opening([0], 100)
ALWAYS_OPEN = opening(range(100), 100)


def fault(name, at_s=0.015, **details):
    return [{"name": name, "at_s": at_s, **details}]


def beam(**settings):
    return tdc(species=[ION], tof=CLEAN_TOF, trap={"enabled": False}, source_scale=0.05, **settings)


@pytest.mark.parametrize("detector", [tdc, adc])
@pytest.mark.parametrize(
    ("name", "slip"), [("missed-pulse", -1), ("doubled-pulse", 1), ("skipped-extraction", 0)]
)
def test_a_bad_pulse_moves_the_marker_unless_the_gate_shares_it(detector, name, slip):
    block = record(detector(faults=fault(name)), PROGRAM, 350)
    assert np.flatnonzero(block.markers).tolist() == [0, 100, 200 + slip, 300 + slip]


@pytest.mark.parametrize(
    ("faults", "odd_gaps_ns"),
    [
        (fault("missed-pulse"), [200_000]),
        (fault("skipped-extraction"), [200_000]),
        (fault("doubled-pulse"), [50, 99_950]),
        (fault("triggers-stop", for_s=0.04), [40_100_000]),
    ],
)
def test_a_bad_pulse_shows_in_the_times(faults, odd_gaps_ns):
    gaps_ns = np.diff(record(tdc(faults=faults), PROGRAM, 600).times_ns)
    assert gaps_ns[gaps_ns != 100_000].tolist() == odd_gaps_ns


def test_a_doubled_pulse_does_not_double_the_ions():
    sound = record(beam(), ALWAYS_OPEN, 750)
    doubled = record(beam(faults=fault("doubled-pulse", 0.06)), ALWAYS_OPEN, 751)
    assert len(doubled.bins) == len(sound.bins) > 0


@pytest.mark.parametrize("paced", [False, True])
def test_triggers_stop(paced):
    with running(detector := tdc(paced=paced, faults=fault("triggers-stop")), PROGRAM):
        while not len(block := detector.read(0.05)):
            pass
        assert len(block) == 150
        assert len(detector.read(0.06)) == 0


@pytest.mark.parametrize(("details", "ppm"), [({}, 50), ({"ppm": -300}, -300)])
def test_a_drifting_gate_slips_by_its_rate(details, ppm):
    faults = fault("clock-drift", 0.51, **details)
    block = record(tdc(species=[], faults=faults), opening([], 1000), 49_500)
    nominal = np.arange(50) * 1000
    expected = np.floor(nominal + np.maximum(nominal - 5100, 0) * ppm * 1e-6)
    np.testing.assert_array_equal(np.flatnonzero(block.markers), expected)
    assert abs(expected[-1] - nominal[-1]) >= 2


def test_overflow_drops_ions_and_flags_only_their_block():
    with running(detector := beam(faults=fault("overflow", 0.06)), ALWAYS_OPEN):
        blocks = [detector.read(0.05) for _ in range(4)]
    assert [block.flags for block in blocks] == [0, 0, Flag.OVERFLOW, 0]
    expected = ions_per_scan(record(beam(), ALWAYS_OPEN, 1000))
    assert expected[600:700].all()
    expected[600:700] = 0
    np.testing.assert_array_equal(ions_per_scan(blocks[0].join(blocks)), expected)


def test_overrun_strikes_in_every_run():
    with adc(faults=fault("overrun", 0.06)) as detector:
        for _ in range(2):
            detector.start()
            read_ticks(detector, 500)
            with pytest.raises(BufferOverflowError):
                detector.read(0.05)
            detector.stop()


@pytest.mark.parametrize(
    ("name", "error", "stays_open"),
    [("unplug", DisconnectedError, False), ("underflow", BufferUnderflowError, True)],
)
def test_a_failed_gate_stops_stepping(name, error, stays_open):
    with running(detector := beam(), ALWAYS_OPEN, faults=fault(name, 0.035)) as gate:
        detector.read(0.05)
        gate.poll()
        block = read_ticks(detector, 1000)
        with pytest.raises(error):
            gate.poll()
        assert np.flatnonzero(block.markers).tolist() == [50]
        assert ions_per_scan(block)[200:500].all()
        assert ions_per_scan(block)[550:].any() == stays_open
        gate.stop()
        assert not ions_per_scan(read_ticks(detector, 750))[450:].any()


def test_an_unplugged_gate_works_only_once_it_is_opened_again():
    with running(detector := tdc(), PROGRAM, faults=fault("unplug")) as gate:
        detector.read(0.05)
        gate.stop()
        with pytest.raises(DisconnectedError):
            gate.load(PROGRAM)
        gate.close()
        gate.open()
        assert gate.load(PROGRAM) == 10e3


@pytest.mark.parametrize("role", ["gate", "detector"])
def test_fresh_devices_work_while_one_hangs_and_after_it_wakes(role, tmp_path):
    hang = {"gate": [], "detector": [], role: fault("hang", for_s=0.3)}
    state, hanging, hung_s = tmp_path / "state", threading.Event(), []

    def old_run():
        detector = tdc(faults=hang["detector"])
        with running(detector, PROGRAM, faults=hang["gate"], state_file=str(state)) as gate:
            detector.read(0.05)
            started_s = time.monotonic()
            hanging.set()
            gate.poll()
            detector.read(0.05)
            hung_s.append(time.monotonic() - started_s)

    thread = threading.Thread(target=old_run)
    thread.start()
    assert hanging.wait(30)
    with running(detector := tdc(), opening([0], 70), state_file=str(state)):
        before = detector.read(0.05)
        thread.join()
        markers = np.append(before.markers, detector.read(0.05).markers)
        assert state.read_text() == "playing"
    assert hung_s[0] >= 0.3
    assert np.flatnonzero(markers).tolist() == list(range(0, 500, 70))


def test_the_state_file_follows_the_gate(tmp_path):
    state = tmp_path / "state"
    state.write_text("playing")
    with make(SimGate, state_file=str(state), resource="left") as gate:
        assert (state.read_text(), gate.resource) == ("closed", "left")
        gate.load(PROGRAM)
        gate.arm()
        assert state.read_text() == "playing"
    assert state.read_text() == "closed"
    with pytest.raises(DeviceError, match="state_file"):
        make(SimGate, state_file=str(tmp_path / "missing" / "state")).open()
