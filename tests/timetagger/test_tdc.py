import numpy as np
import pytest
from structlog.testing import capture_logs

from acqd.errors import InputError
from acqd.hal import (
    DeviceNotFoundError,
    DisconnectedError,
    Flag,
    NoClockError,
    UnsupportedError,
)
from acqd_drivers import clock_watch
from acqd_drivers.timetagger import TimeTaggerTdc

from ..contract.tdc import TdcContract
from ..ni.bench import Repeating
from .fake import (
    ERROR,
    EXTRACTION,
    IONS,
    MISSED_EVENTS,
    OVERFLOW_BEGIN,
    OVERFLOW_END,
    FakeTagger,
    Tof,
    merged,
    tags,
)

PERIOD_PS = 100_000_000
SPOILT = Flag.OVERFLOW | Flag.LOST_SYNC


class Rig:
    def __init__(self, detector, tagger):
        self.detector, self._tagger = detector, tagger

    def play(self, levels):
        self._tagger.source = Tof(Repeating(levels), source_scale=0.1)

    def silence(self):
        self._tagger.source = lambda: tags([], 0)


class TestContract(TdcContract):
    @pytest.fixture
    def rig(self, make_tdc, tagger):
        return Rig(make_tdc(), tagger)


def at(*scans):
    return (np.array(scans) * PERIOD_PS).astype(np.int64)


def pulses(*scans):
    return tags(at(*scans), EXTRACTION)


def read_all(tdc, tagger, reads):
    tagger.source = iter(reads).__next__
    with tdc, capture_logs() as logs:
        tdc.start()
        blocks = [tdc.read(0) for _ in reads]
        tdc.stop()
    return blocks, logs


def test_missed_ions_flag_the_scans_that_they_touch_and_are_added_up(make_tdc, tagger):
    overflow = merged(
        tags(at(4.1), 0, OVERFLOW_BEGIN),
        tags(at(4.2, 4.3), IONS, MISSED_EVENTS, [65_535, 10]),
        tags(at(4.4), 0, OVERFLOW_END),
    )
    reads = [pulses(0, 1, 2), pulses(3, 4), overflow, pulses(5, 6), pulses(7)]
    blocks, logs = read_all(make_tdc(), tagger, reads)
    flagged = [(len(block), block.flags) for block in blocks]
    assert flagged == [(2, 0), (2, 0), (0, 0), (2, Flag.OVERFLOW), (1, 0)]
    assert not any(len(block.bins) for block in blocks)
    assert [log["cause"] for log in logs] == ["overflow in the Time Tagger", "missed events"]
    assert (logs[1]["ions"], logs[1]["extraction"]) == (65_545, 0)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (tags(at(1.5), EXTRACTION, MISSED_EVENTS, 1), "missed events"),
        (tags(at(1.5), 0, ERROR), "time base"),
    ],
)
def test_losing_count_of_the_pulses_is_lost_sync(make_tdc, tagger, loss, cause):
    blocks, logs = read_all(make_tdc(), tagger, [merged(pulses(0, 1, 2), loss), pulses(3)])
    assert [block.flags for block in blocks] == [SPOILT, Flag.NONE]
    assert cause in logs[0]["cause"]


def test_a_full_buffer_is_flagged_though_the_library_reports_no_overflow(make_tdc, tagger):
    flood = merged(pulses(*range(10)), tags(at(*np.linspace(0, 9, 4000)), IONS))
    blocks, logs = read_all(make_tdc(buffer_tags=1000), tagger, [flood, pulses(10), pulses(11)])
    assert [block.flags for block in blocks] == [Flag.OVERFLOW, SPOILT, Flag.NONE]
    assert logs[0]["cause"] == "buffer full"


def test_ions_outside_the_bins_are_reported(make_tdc, tagger):
    came = merged(pulses(1, 2.2), tags(at(0.5, 1.5, 2.1), IONS))
    (block,), logs = read_all(make_tdc(), tagger, [came])
    assert block.bins.tolist() == [31_250]
    assert logs[0]["ions"] == 2


@pytest.mark.parametrize(
    ("is_plugged_in", "kind", "advice"),
    [(True, NoClockError, "input 1.*trigger_v"), (False, DisconnectedError, "USB cable")],
)
def test_silence_is_told_from_unplugging(
    make_tdc, tagger, monkeypatch, is_plugged_in, kind, advice
):
    monkeypatch.setattr(clock_watch, "PATIENCE_S", 0.02)
    with make_tdc() as tdc:
        tdc.start()
        tagger.is_plugged_in = is_plugged_in
        with pytest.raises(kind, match=advice):
            tdc.read(0.05)


def test_inputs_are_set_up_as_configured(make_tdc, tagger):
    with make_tdc(ions={"channel": -4, "trigger_v": -0.05, "dead_time_ns": 12.5}) as tdc:
        assert (tdc.identity.model, tdc.identity.serial) == (tagger.model, tagger.serial)
    assert tagger.triggers_v == {1: 1.0, 2: 0.5, 3: 0.12, 4: -0.05}
    assert tagger.dead_times_ps == {-4: 12_500}


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"marker": {"channel": 9}}, UnsupportedError, "marker.channel.*1, 2, 3, 4"),
        ({"marker": {"channel": 3, "trigger_v": 3}}, UnsupportedError, "nearest that works is 2.5"),
        ({"marker": {"channel": 2}}, InputError, "input of their own"),
        ({"serial": "OTHER"}, DeviceNotFoundError, "one of the free Time Taggers: 21"),
    ],
)
def test_a_refusal_leaves_the_tagger_free(make_tdc, tagger, settings, kind, message):
    with pytest.raises(kind, match=message):
        make_tdc(**settings).open()
    assert not tagger.is_taken


def test_one_of_two_taggers_must_be_named(make_tdc, tagger, monkeypatch):
    with FakeTagger() as other:
        monkeypatch.setenv("FAKE_TIME_TAGGERS", f"{tagger.port} {other.port}")
        assert [found.serial for found in TimeTaggerTdc.discover()] == [tagger.serial, other.serial]
        with pytest.raises(DeviceNotFoundError, match=r"detector\.serial"):
            make_tdc().open()
        with make_tdc(serial=other.serial):
            assert (tagger.is_taken, other.is_taken) == (False, True)
