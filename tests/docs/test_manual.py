"""The manual's examples run, its links lead somewhere, and its references match the models."""

import re
import shlex
from typing import get_args

import pytest

import acqd
from acqd.frame import Flag
from acqd.header import Header, Verdict
from acqd.service.metrics import Metrics
from tests.daemons import SMALL_TOF, serving
from tests.docs.reference import up_to_date
from tests.manual import PAGES, code_blocks, page_text, run_example
from tests.service.checks import rows

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def named_in(page_name):
    return set(re.findall(r"`([^`\n]+)`", page_text(page_name)))


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page_text(page.name)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)
    assert page.name == "README.md" or f"{page.name})" in page_text("README.md")


@each_page
def test_reference_tables_match_the_models(page):
    text = page_text(page.name)
    assert text == up_to_date(text), "run python -m tests.docs.reference"


@pytest.mark.parametrize(
    ("page", "block"),
    [("README.md", 1), ("configuration.md", 0), ("simulator.md", 0), ("simulator.md", 1)],
)
def test_shell_examples_run(acqd_cli, tmp_path, page, block):
    for line in code_blocks(page, "sh")[block].splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "acqd"
        acqd_cli(*arguments, cwd=tmp_path)
    assert list(tmp_path.glob("*.acq"))


def test_the_simulator_example_runs(capsys):
    run_example("simulator.md")
    assert capsys.readouterr().out == "55\n"


def test_the_protocol_and_run_file_pages_describe_a_real_run(tmp_path, monkeypatch):
    with serving(tmp_path, "sim-tof", SMALL_TOF) as daemon:
        monkeypatch.setenv("ACQD_CONTROL", daemon.endpoint)
        with daemon.client.subscribe(["frame"]) as events:
            status = run_example("protocol.md")["status"]
            event = events.receive(60).data
    assert status["run"]["verdict"] == "complete"
    assert {*status, *status["run"], *event} <= named_in("protocol.md")

    path = status["run"]["path"]
    with acqd.open_run(path) as run:
        for number, frame in run_example("run-file.md")["raw_frames"](path).items():
            assert (frame != run.raw(number).intensities).nnz == 0
    names = {*Header.model_fields, *get_args(Verdict), *(~Flag.NONE).names()}
    for (table,) in rows(path, "SELECT name FROM sqlite_master"):
        names |= {table, *(column[1] for column in rows(path, f"PRAGMA table_info({table})"))}
    assert names <= named_in("run-file.md")


def test_the_operations_page_names_every_counter():
    counters = {family.name for family in Metrics()._registry.collect() if "acqd" in family.name}
    assert counters <= {name.removesuffix("_total") for name in named_in("operations.md")}
