"""The examples of docs/files.md and docs/python.md."""

import json
import re
import shlex

import pytest

from acqd import open_run
from tests.daemons import SMALL_TOF, serving
from tests.manual import code_blocks, page_text, run_example
from tests.recordings import names


def test_the_commands_run_and_info_has_the_keys_listed(acqd, tmp_path):
    for line in "".join(code_blocks("files.md", "sh")).splitlines():
        _, *arguments = shlex.split(line)
        acqd(*arguments, *(f"--set={setting}" for setting in SMALL_TOF if arguments[0] == "run"))
    assert names(tmp_path / "decoded") == ["encoded.uimf", "peptides.acq"]
    table = page_text("files.md").partition("## `acqd info --json`")[2]
    facts = json.loads(acqd("info", "decoded.uimf", "--json").stdout)
    assert set(facts) == set(re.findall(r"`(\w+)`", table))


def test_the_untidy_trace(tmp_path):
    (tmp_path / "trace.csv").write_text(*code_blocks("files.md", "csv"))
    with open_run(tmp_path / "trace.csv") as run:
        assert run.raw(1).intensities.tolist() == [12, 1500, 40.5]
        assert run.drift_ms == pytest.approx([0, 0.1, 0.2])


def test_the_notebook(tmp_path, monkeypatch):
    with serving(tmp_path, "sim-tof", SMALL_TOF) as daemon:
        monkeypatch.setenv("ACQD_CONTROL", daemon.endpoint)
        found = run_example("python.md")
    ions = found["run"].header.devices["detector"].known_ions
    (bradykinin,) = [ion for ion in ions if ion.name == "bradykinin"]
    assert found["apex_ms"] == pytest.approx(bradykinin.drift_ms, abs=0.3)
    assert found["again"].shape == found["raw"].shape
    assert found["one_ion"] == pytest.approx([0, 0, 20, 0, 0, 0, 0])
