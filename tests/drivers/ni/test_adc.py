import numpy as np
import pytest
from nidaqmx.constants import TerminalConfiguration
from nidaqmx.error_codes import DAQmxErrors as Code

from acqd.errors import InputError
from acqd.hal import (
    AdcBlock,
    BufferOverflowError,
    DeviceBusyError,
    DisconnectedError,
    Flag,
    Line,
    NoClockError,
    Program,
    UnsupportedError,
)


def read(adc, samples, timeout_s=0.05):
    blocks = [adc.read(timeout_s)]
    while sum(map(len, blocks)) < samples:
        blocks.append(adc.read(timeout_s))
    return AdcBlock.join(blocks).cut(0, samples)


def test_the_exported_clock_steps_the_gate_and_the_marker_is_on_its_own_sample(
    make_gate, make_adc, digitiser
):
    is_open = np.array([0, 1, 1, 0, 1], bool)
    digitiser.plate = lambda lines: (lines & Line.GATE.value) * 0.5
    with make_gate() as gate, make_adc(marker_channel=1, range_v=1) as adc:
        assert adc.spec.records_marker
        assert adc.spec.makes_clock
        for _ in range(2):
            gate.load(Program.gating(is_open, 10e3))
            gate.arm()
            adc.start()
            block = read(adc, 1000)
            gate.stop()
            adc.stop()
            assert np.array_equal(np.flatnonzero(block.markers), np.arange(0, 1000, 5))
            np.testing.assert_allclose(block.volts, np.resize(is_open, 1000) * 0.5, atol=2e-5)
            assert block.flags == Flag.NONE


def test_a_marker_that_stays_high_across_reads_rose_once(make_adc, digitiser):
    digitiser.edges = lambda n: np.full(n, Line.MARKER, np.uint8)
    with make_adc(marker_channel=1) as adc:
        adc.start()
        assert np.flatnonzero(read(adc, 600, timeout_s=0).markers).tolist() == [0]


def test_without_a_marker_channel_one_input_has_the_whole_rate(make_adc, digitiser):
    digitiser.plate = lambda lines: np.full(len(lines), -2.0)
    with make_adc(sample_rate_hz=250e3, invert=True, wiring="nrse") as adc:
        assert not adc.spec.records_marker
        assert digitiser.owner.wirings == [TerminalConfiguration.NRSE.value]
        adc.start()
        np.testing.assert_allclose(read(adc, 5000).volts, 2.0, atol=2e-4)


@pytest.mark.parametrize(
    ("volts", "flags"), [(0.99, Flag.NONE), (1.2, Flag.SATURATED), (-3.0, Flag.SATURATED)]
)
def test_clipping_is_flagged(make_adc, digitiser, volts, flags):
    digitiser.plate = lambda lines: np.full(len(lines), volts)
    with make_adc(range_v=1, marker_channel=1) as adc:
        adc.start()
        assert read(adc, 10).flags == flags


@pytest.mark.parametrize(
    ("key", "value", "nearest"),
    [("sample_rate_hz", 55e3, 20e6 / 364), ("sample_rate_hz", 200e3, 125e3), ("range_v", 2, 5)],
)
def test_a_refusal_gives_a_value_that_works(make_adc, server, key, value, nearest):
    with pytest.raises(UnsupportedError, match=f"detector.{key}.*nearest") as refusal:
        make_adc(marker_channel=1, **{key: value}).open()
    assert not server.tasks
    offered = float(str(refusal.value).split()[-1])
    assert offered == pytest.approx(nearest)
    with make_adc(marker_channel=1, **{key: offered}) as adc:
        assert adc.identity.model == "NI USB-6210 (Dev2)"


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"marker_channel": 8}, InputError, "already uses AI 8"),
        ({"channel": 16}, UnsupportedError, "ai16.*0 to 15"),
        ({"device": "Dev1"}, UnsupportedError, "PCI-6711, has no channel ai0"),
        ({"clock_terminal": "PFI0"}, UnsupportedError, "clock_terminal"),
    ],
)
def test_what_the_board_cannot_do_is_refused(make_adc, server, settings, kind, message):
    with pytest.raises(kind, match=message):
        make_adc(**settings).open()
    assert not server.tasks


@pytest.mark.parametrize(
    ("code", "advice"),
    [(Code.SAMPLES_NO_LONGER_AVAILABLE, "PC's load"), (Code.INPUT_FIFO_OVERFLOW_2, "USB port")],
)
def test_an_overflow_ends_the_stream_and_the_next_one_works(make_adc, digitiser, code, advice):
    with make_adc() as adc:
        adc.start()
        digitiser.fail(code)
        with pytest.raises(BufferOverflowError, match=advice):
            adc.read(0.01)
        adc.stop()
        adc.start()
        assert len(read(adc, 10)) == 10


def test_a_board_that_takes_no_samples_is_noticed(make_adc, digitiser, impatient):
    digitiser.speed = 0
    with make_adc() as adc:
        adc.start()
        with pytest.raises(NoClockError, match="no sample"):
            read(adc, 1)


def test_a_reserved_board_is_busy(make_adc, digitiser):
    digitiser.owner = "another program"
    with pytest.raises(DeviceBusyError, match="reserved"):
        make_adc().open()


def test_an_unplugged_board_is_named_and_can_be_opened_again(make_adc, digitiser):
    adc = make_adc()
    adc.open()
    adc.start()
    digitiser.is_plugged_in = False
    with pytest.raises(DisconnectedError, match=r"Dev2.*unplugged"):
        adc.read(0.01)
    with pytest.raises(DisconnectedError):
        adc.close()
    digitiser.is_plugged_in = True
    with adc:
        adc.start()
        assert len(read(adc, 10)) == 10
