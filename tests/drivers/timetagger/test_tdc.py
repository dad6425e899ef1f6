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
from tests.contract.tdc import TdcContract

from ..ni.bench import Repeating
from .fake import (
    ERROR,
    EXTRACTION,
    IONS,
    MARKER,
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


def test_several_inputs_are_summed_as_anodes_each_with_its_own_dead_time(make_tdc, tagger):
    tagger.pulses_v[4] = -0.4
    tdc = make_tdc(more_anodes=[{"channel": -4, "trigger_v": -0.1}])
    with tdc:
        assert (tdc.spec.anodes, tdc.spec.dead_time_ns) == (2, 2.0)
    came = merged(pulses(0, 1), tags([16_000, 17_000, 32_000], IONS), tags([16_500], -4))
    (block,), _ = read_all(tdc, tagger, [came])
    assert block.bins.tolist() == [10, 10, 20]


def test_a_marker_that_rings_as_it_falls_counts_once(make_tdc, tagger):
    reads = [
        merged(pulses(0, 1), tags(at(0.003, 0.0035), MARKER)),
        merged(pulses(2, 3, 4), tags(at(1.0035, 2.003, 3.0035), MARKER)),
    ]
    blocks, _ = read_all(make_tdc(), tagger, reads)
    assert blocks[0].join(blocks).markers.tolist() == [True, False, True, False]


def test_a_dead_time_may_outlast_a_scan(make_tdc, tagger):
    with make_tdc(marker={"channel": 3, "dead_time_ns": 150_000}):
        assert tagger.dead_times_ps == {3: 150_000_000}


@pytest.mark.parametrize(("pulse_ps", "measured_ns"), [(1000, []), (5000, [5])])
def test_pulses_wider_than_the_dead_time_are_found_out(make_tdc, tagger, pulse_ps, measured_ns):
    gaps_ps = pulse_ps + np.random.default_rng(0).exponential(20_000, 3000).astype(np.int64)
    came = merged(pulses(0, 1), tags(np.cumsum(gaps_ps), IONS))
    _, logs = read_all(make_tdc(), tagger, [came])
    assert [log["measured_ns"] for log in logs] == pytest.approx(measured_ns, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"marker": {"channel": 9}}, UnsupportedError, "marker.channel.*1, 2, 3, 4"),
        ({"marker": {"channel": 3, "trigger_v": 3}}, UnsupportedError, "nearest that works is 2.5"),
        ({"marker": {"channel": 3, "dead_time_ns": 3e6}}, UnsupportedError, "works is 2147000"),
        ({"more_anodes": [{"channel": 4, "dead_time_ns": 5}]}, InputError, "same dead_time_ns"),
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
