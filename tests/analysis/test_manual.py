"""The examples of docs/analysis.md, methods.md and overtone.md."""

import shlex
import tomllib

import pytest

from acqd.hal import DetectorSpec
from acqd.methods import parse_method
from tests.manual import code_blocks, run_example

from .test_peaks_command import peaks


def run_commands(page, acqd_cli):
    for line in "".join(code_blocks(page, "sh")).splitlines():
        _, command, *arguments = shlex.split(line)
        if command == "peaks":
            assert "CCS" in peaks(*arguments)
        else:
            acqd_cli(command, *arguments, "--set=detector.paced=false")


def test_the_analysis_page(acqd_cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("analysis.md", acqd_cli)
    run_example("analysis.md")
    assert len(capsys.readouterr().out.splitlines()) == 6


def test_the_overtone_page(acqd_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_commands("overtone.md", acqd_cli)
    stable, converting = run_example("overtone.md")["kinetics"].conformers
    assert stable.rate_per_s is None
    assert converting.rate_per_s == pytest.approx(150, rel=0.2)


@pytest.mark.parametrize(("page", "kind"), [("methods.md", "adc"), ("overtone.md", "tdc")])
def test_the_method_tables_can_be_played(page, kind):
    detector = (
        DetectorSpec("adc", 25.0) if kind == "adc" else DetectorSpec("tdc", 100.0, 1000, 100.0)
    )
    for block in code_blocks(page, "toml"):
        if table := tomllib.loads(block).get("method"):
            assert parse_method(table).plan(detector, None).steps


def test_the_refusal_is_worded_as_shown(acqd_cli, tmp_path):
    command, shown = code_blocks("methods.md", "console")[0].splitlines()
    assert acqd_cli(*shlex.split(command)[2:], fails=True, cwd=tmp_path).stderr.strip() == shown
