"""The package in docs/writing-a-driver.md, built from that page and found by its entry point."""

import json
import os
import re
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from acqd.config import find_config
from acqd.hal import DisconnectedError, Flag
from acqd.hal.registry import load_driver
from tests.contract.detector import read_ticks
from tests.contract.tdc import TdcContract
from tests.manual import code_blocks, page_text

from ..ni.bench import Repeating, clock_cable
from ..ni.boards import Pci6711
from ..ni.server import FakeNiServer
from ..timetagger.fake import EXTRACTION, Tof, assert_true_peaks, merged, tags
from .board import SERIAL, FakeBoard

PAGE = "writing-a-driver.md"
(DETECTOR_TABLE,) = [text for text in code_blocks(PAGE, "toml") if text.startswith("[detector]")]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Python imports from a wheel, and finds its entry points, as if it were installed."""
    folder = tmp_path_factory.mktemp("lab-tdc")
    for name, text in re.findall(r"(?ms)^`(\S+)`:\n\n```\w+\n(.*?)```", page_text(PAGE)):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(build, cwd=folder, check=True)
    (wheel,) = folder.glob("dist/*.whl")
    return wheel


@pytest.fixture
def board():
    with FakeBoard() as board:
        yield board


@pytest.fixture
def tdc(wheel, board, monkeypatch):
    monkeypatch.syspath_prepend(wheel)
    table = tomllib.loads(DETECTOR_TABLE)["detector"] | {"port": board.port}
    driver = load_driver(table["driver"])
    return driver(driver.settings_model.parse(table))


class TestContract(TdcContract):
    @pytest.fixture
    def rig(self, tdc, board):
        def play(levels):
            board.source = Tof(Repeating(levels), source_scale=0.1)

        # The board is silent until something plays.
        return SimpleNamespace(detector=tdc, play=play, silence=lambda: None)


def test_a_loss_is_flagged_and_a_hang_up_is_named(tdc, board):
    pulses = tags([0, 10**8, 2 * 10**8, 3 * 10**8], EXTRACTION)
    board.source = iter([merged(pulses, tags([10**7], 0)), None]).__next__
    with tdc:
        assert tdc.identity.serial == SERIAL
        tdc.start()
        assert read_ticks(tdc, 1).flags == Flag.OVERFLOW
        with pytest.raises(DisconnectedError, match="hung up"):
            read_ticks(tdc, 10)


def test_acqd_run_finds_it_and_decodes_the_true_peaks(acqd_cli, wheel, board, tmp_path):
    bundled = find_config("ni6711-timetagger").read_text("utf-8")
    config, path, card = tmp_path / "lab.toml", tmp_path / "run.acq", Pci6711()
    table = re.search(r"\[detector\].*?(?=\[method\])", bundled, re.DOTALL)[0]
    config.write_text(bundled.replace(table, DETECTOR_TABLE), "utf-8")
    with FakeNiServer(card) as server:
        board.source = Tof(clock_cable(server, card))
        options = [f"--set=gate.server={server.address}", f"--set=detector.port={board.port}"]
        env = os.environ | {"PYTHONPATH": str(wheel)}
        acqd_cli("run", config, "--frames", 3, "-o", path, *options, env=env)
    # Reading the run needs no driver.
    peaks = json.loads(acqd_cli("peaks", path, "--json").stdout)
    assert_true_peaks(peaks, board.source.known_ions)
