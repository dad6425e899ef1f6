"""The bundled config through real acqd processes, with the C core clocked by the fake USB-6210."""

import json
from subprocess import PIPE
from types import SimpleNamespace

import pytest

import acqd
from tests.daemons import running, serving

from ..ni.bench import faraday_plate
from ..ni.boards import Usb6210
from ..ni.server import FakeNiServer

CONFIG = "stm32-usb6210"


@pytest.fixture
def bench(board):
    plate, ions = faraday_plate(depletion_mm=0)
    digitiser = Usb6210("Dev1", board.edges, plate, speed=10)
    with FakeNiServer(digitiser) as server:
        wiring = [f"gate.port={board.port}", f"detector.server={server.address}"]
        patience = ["gate.silence_s=30", "gate.reply_timeout_s=30"]
        yield SimpleNamespace(settings=wiring + patience, ions=ions, digitiser=digitiser)


def options(settings):
    return [f"--set={setting}" for setting in settings]


def test_a_run_decodes_to_the_true_peaks(acqd_cli, board, bench, tmp_path):
    path = tmp_path / "run.acq"
    acqd_cli("run", CONFIG, "--frames", 2, "-o", path, *options(bench.settings))
    assert board.hardware.starts == 1
    assert not board.hardware.playing

    with acqd.open_run(path) as run:
        assert run.verdict == "complete"
        assert [(each.flags, bool(each.result)) for each in run.entries.values()] == [(0, True)] * 2
    peaks = json.loads(acqd_cli("peaks", path, "--json").stdout)
    # The amplifier's 8 kHz pole delays a peak by 0.02 ms. A slip of one tick would be 0.1 ms.
    drifts_ms = [ion.drift_ms + 0.02 for ion in bench.ions]
    assert [peak["drift_ms"] for peak in peaks] == pytest.approx(drifts_ms, abs=0.01)
    mobilities = [ion.k0_cm2_per_vs for ion in bench.ions]
    assert [peak["k0"] for peak in peaks] == pytest.approx(mobilities, rel=0.005)
    assert peaks[0]["area"] == pytest.approx(peaks[1]["area"], rel=0.01)  # equal currents


def test_check_finds_the_board_and_its_marker(bench):
    bench.digitiser.speed = 1
    # Its exit status also judges the pace of the samples, which a busy machine can upset.
    with running("check", CONFIG, *options(bench.settings), stdout=PIPE, text=True) as check:
        findings = [line.split()[:2] for line in check.communicate()[0].splitlines()]
    assert ["ok", "gate"] in findings
    assert ["ok", "marker"] in findings


def test_recovery_from_a_board_reset_and_from_a_killed_daemon(acqd_cli, board, bench, tmp_path):
    with serving(tmp_path, CONFIG, [*bench.settings, "method.order=63"]) as daemon:
        daemon.client.start()
        daemon.until_run(frames_stored=1)
        board.reset()
        status = daemon.until(lambda status: status["state"] == "fault")
        assert f"the STM32 gate on {board.port} was reset" in status["reason"]
        assert (status["run"]["verdict"], status["run"]["frames_lost"]) == ("fault", 0)

        daemon.client.reset()
        daemon.client.start()
        assert daemon.until_run(frames_decoded=1)["frames_flagged"] == 0
        daemon.kill()
    assert board.hardware.playing
    acqd_cli("close-gate", CONFIG, *options(bench.settings))
    assert not board.hardware.playing
