"""Every command of the walkthrough runs, in order, and does what the page says."""

import shlex
import subprocess
import tempfile
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from acqd.client import Client, NoAnswerError
from tests.daemons import running, wait_for
from tests.manual import code_blocks


def start_daemon(stack, arguments, endpoint):
    daemon = stack.enter_context(running(*arguments))
    client = stack.enter_context(Client(endpoint, timeout_s=0.25))

    def has_worker():
        assert daemon.poll() is None
        with suppress(NoAnswerError):
            return client.status()["workers"]

    wait_for(has_worker)


def read_page(arguments):
    with running(*arguments, "--port", 0, stdout=subprocess.PIPE, text=True) as viewer:
        address = next(word for word in viewer.stdout.readline().split() if "http://" in word)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(address, timeout=60) as page:
            return page.read().decode()


def expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


def bradykinin_ccs(table):
    heading, *rows = table.splitlines()
    (row,) = [row for row in rows if "530.7" in row]
    return float(row[heading.index("CCS") :].split()[0])


def test_the_day_goes_as_described(acqd, tmp_path, monkeypatch):
    printed, outputs = {}, []
    (tmp_path / "fields.toml").write_text(*code_blocks("walkthrough.md", "toml"))
    with ExitStack() as stack:
        # A socket's path must be short, and pytest's folders are not.
        endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory())}/control"
        monkeypatch.setenv("ACQD_CONTROL", endpoint)
        for line in "".join(code_blocks("walkthrough.md", "sh")).splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "acqd"
            arguments = [str(path) for word in arguments for path in expanded(word)]
            if arguments[0] == "serve":
                start_daemon(stack, arguments, endpoint)
            elif arguments[0] == "view":
                assert "<title>acqd</title>" in read_page(arguments)
            else:
                outputs.append((arguments[0], stdout := acqd(*arguments).stdout))
                printed[arguments[0]] = printed.get(arguments[0], "") + stdout

    assert "complete" in printed["status"]
    for mz in ("432.8", "459.2", "530.7", "558.3", "570.1", "600.9"):
        assert mz in printed["peaks"]
    assert "tuning" in printed["configure"]
    plain, _, calibrated = (stdout for command, stdout in outputs if command == "peaks")
    assert 1.02 < bradykinin_ccs(plain) / 343 < 1.03
    assert bradykinin_ccs(calibrated) == pytest.approx(343, rel=0.005)
    assert bradykinin_ccs(printed["ccs"]) == pytest.approx(343, rel=0.005)
    (row,) = [line for line in printed["list"].splitlines() if line.startswith("peptides ")]
    assert "six peptides" in row
    assert row.endswith("complete")
    assert all(
        (tmp_path / name).stat().st_size for name in ("peptides.png", "peptides.mzML", "fields.png")
    )
