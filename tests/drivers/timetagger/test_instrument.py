"""The bundled `ni6711-timetagger`, with both of its real drivers, against the fakes."""

import json

import pytest
from nidaqmx.error_codes import DAQmxErrors as Code

from acqd.acquisition.checks import check
from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.hal import Flag, Line
from acqd.runs import open_run
from tests.daemons import serving

from ..ni.bench import clock_cable
from ..ni.boards import Pci6711
from ..ni.server import FakeNiServer
from .fake import EXTRACTION, IONS, MISSED_EVENTS, Tof, assert_true_peaks, merged, tags

CONFIG = "ni6711-timetagger"
PATIENT = "service.driver_timeout_s=60"
"""The fakes simulate ions inside each call, and the computer may be busy."""


@pytest.fixture
def card():
    return Pci6711()


@pytest.fixture
def server(card):
    with FakeNiServer(card) as server:
        yield server


@pytest.fixture
def wired(server, card, tagger):
    """The settings that point the config at the fakes. Every test must leave them idle."""
    tagger.source = Tof(clock_cable(server, card), source_scale=0.02)  # what one anode can count
    yield [f"gate.server={server.address}", f"detector.serial={tagger.serial}"]
    assert not server.tasks
    assert not card.volts.any()
    assert not tagger.is_taken


def options(settings):
    return [f"--set={setting}" for setting in settings]


def test_the_daemon_acquires_the_true_peaks_and_outlives_an_underflow(
    acqd_cli, wired, card, tagger, tmp_path
):
    with serving(tmp_path, CONFIG, [*wired, PATIENT]) as daemon:
        daemon.client.start("spoilt")
        daemon.until_run(frames_stored=1)
        card.fail(Code.DAC_UNDERFLOW)
        status = daemon.until(lambda status: status["state"] == "fault")
        assert "ran out of samples" in status["reason"]
        assert not card.volts.any()

        daemon.client.reset()
        account = daemon.acquire(8)
    assert (account["frames_decoded"], account["frames_lost"]) == (8, 0)
    with open_run(account["path"]) as run:
        assert run.verdict == "complete"
        assert [run.raw(number).flags for number in run.frame_numbers] == [0] * 8
        assert run.header.devices["gate"].model == "NI PCI-6711 (Dev1)"
        assert run.header.devices["detector"].serial == tagger.serial
    peaks = json.loads(acqd_cli("peaks", account["path"], "--json").stdout)
    assert_true_peaks(peaks, tagger.source.known_ions)


def test_close_gate_closes_what_a_killed_daemon_left_open(
    acqd_cli, wired, server, card, tagger, tmp_path
):
    with serving(tmp_path, CONFIG, [*wired, PATIENT], "--workers", 0) as daemon:
        daemon.client.start()
        daemon.until_run(frames_stored=1)
        daemon.kill()
    tagger.free()
    edges = clock_cable(server, card)
    assert any(edges(1)[0] & Line.GATE.value for _ in range(1270))
    acqd_cli("close-gate", CONFIG, *options(wired))
    assert not edges(1270).any()


def test_close_gate_writes_a_closed_level_that_is_not_zero(acqd_cli, server, card):
    # For a board in this computer, a killed process leaves no task: only the last voltages.
    card.volts[:] = [-2.5, 5, 1.25, 1.25]
    inverted = ["gate.outputs.gate.open_v=-2.5", "gate.outputs.gate.closed_v=7.5"]
    acqd_cli("close-gate", CONFIG, *options([f"gate.server={server.address}", *inverted]))
    assert card.volts.tolist() == [7.5, 0, 1.25, 1.25]


def test_missed_events_flag_their_frame_and_not_the_run(wired, tagger):
    tof, scans = tagger.source, 0

    def lossy():
        nonlocal scans
        came = tof()
        pulses_ps = came["time_ps"][came["channel"] == EXTRACTION]
        before, scans = scans, scans + len(pulses_ps)
        if not before <= 3200 < scans:  # Half way through the period after the first frame's.
            return came
        return merged(came, tags([pulses_ps[3200 - before]], IONS, MISSED_EVENTS, 7))

    tagger.source = lossy
    _, frames = acquire(load_config(CONFIG, wired), 5)
    assert frames[1].flags == Flag.OVERFLOW
    assert frames[4].flags == Flag.NONE


def test_check_passes_without_ever_opening_the_gate(acqd_cli, wired, tagger):
    edges, seen = tagger.source.edges, set()

    def watched(count):
        lines = edges(count)
        seen.update(lines.tolist())
        return lines

    tagger.source.edges = watched
    report = acqd_cli("check", CONFIG, *options(wired)).stdout
    assert "every 100 µs (10 kHz)" in report
    assert "every 1270 ticks" in report
    assert seen == {0, Line.MARKER}


@pytest.mark.parametrize(
    ("mistake", "subject", "advice"),
    [
        ("gate.clock_terminal=PFI1", "clock", "reaches PFI1"),
        ("detector.marker.trigger_v=1.5", "marker", "does not come back"),
        ("detector.extraction.trigger_v=2.4", "clock", "detector.extraction.trigger_v"),
        ("detector.period_us=50", "clock", "every 100 µs (10 kHz), but the config says 50"),
        ("detector.ions.trigger_v=0.1", "signal", "not even a dark count"),
    ],
)
def test_check_says_what_to_fix(wired, mistake, subject, advice):
    found = []
    check(load_config(CONFIG, [*wired, mistake]), found.append, listen_s=1, driver_timeout_s=60)
    (detail,) = [each.detail for each in found if each.subject == subject and each.verdict != "ok"]
    assert advice in detail


def test_devices_lists_the_tagger(acqd_cli, tagger):
    (line,) = [line for line in acqd_cli("devices").stdout.splitlines() if tagger.serial in line]
    assert line.split()[:4] == ["timetagger", *tagger.model.split()]
