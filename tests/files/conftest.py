import signal
import sys
from types import SimpleNamespace

import pytest

from acqd.cli import main
from tests.files.samples import write_run


@pytest.fixture
def acqd(monkeypatch, capsys, tmp_path):
    """As `acqd_cli`, but in this process and in `tmp_path`, which saves a second for each call."""

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["acqd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        stdout, stderr = capsys.readouterr()
        assert bool(ended.value.code) == fails, stdout + stderr
        return SimpleNamespace(stdout=stdout, stderr=stderr)

    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def run_file(tmp_path):
    """Three raw frames: frame n is `encoded(spectrum(n))`."""
    return write_run(tmp_path / "run.acq")
