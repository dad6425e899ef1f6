"""The manual's example of a lab's own method, installed as a package would be."""

import json
import os
import tomllib

import pytest

from acqd.config import bundled_configs
from tests.manual import code_blocks


@pytest.fixture
def installed(tmp_path):
    """The environment of a process that finds the example, and two faulty methods."""
    (tmp_path / "my_lab").mkdir()
    (tmp_path / "my_lab" / "notch.py").write_text(code_blocks("methods.md", "python")[-1])
    groups = tomllib.loads(code_blocks("methods.md", "toml")[-1])["project"]["entry-points"]
    ((group, points),) = groups.items()
    points |= {"broken": "no_such_module:Method", "misnamed": points["notch"]}
    (metadata := tmp_path / "my_lab-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my_lab\nVersion: 1\n")
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    return {**os.environ, "PYTHONPATH": str(tmp_path)}


def run_with(acqd_cli, method, folder, env, **options):
    config = str(bundled_configs()["sim-faraday-averaging"])
    settings = ("--set", f"method={{name='{method}'}}", "--set", "detector.paced=false")
    arguments = ("run", config, *settings, "--frames", 1, "-o", folder / "run.acq")
    return acqd_cli(*arguments, env=env, **options)


def test_it_runs_through_the_daemon_and_its_workers(acqd_cli, tmp_path, installed):
    run_with(acqd_cli, "notch", tmp_path, installed)
    peaks = json.loads(acqd_cli("peaks", tmp_path / "run.acq", "--json", env=installed).stdout)
    assert [peak["drift_ms"] for peak in peaks] == pytest.approx([5.4, 7.1], abs=0.1)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("broken", "cannot be imported"),
        ("misnamed", "whose name is 'misnamed'"),
        ("noch", "did you mean 'notch'"),
    ],
)
def test_a_faulty_one_is_refused_by_name(acqd_cli, tmp_path, installed, name, message):
    assert message in run_with(acqd_cli, name, tmp_path, installed, fails=True).stderr
