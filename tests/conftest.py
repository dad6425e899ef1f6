import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from acqd.cli import main
from tests import forks
from tests.recordings import write_run

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--cold-start", action="store_true", help="start no acqd by a fork")


def pytest_configure(config):
    config.addinivalue_line("markers", "cold_start: starts no acqd by a fork (tests/forks.py)")
    is_first = not hasattr(config, "workerinput")
    if is_first and sys.platform == "linux" and not config.getoption("--cold-start"):
        config.add_cleanup((stack := ExitStack()).close)
        stack.enter_context(forks.server())


@pytest.fixture(scope="session", autouse=True)
def _forking():
    with pytest.MonkeyPatch.context() as patch:
        if forks.ADDRESS in os.environ:
            patch.setattr(forks.Popen, "environment", forks.early_variables(os.environ))
            patch.setattr(subprocess, "Popen", forks.Popen)
        yield


@pytest.fixture(autouse=True)
def _cold_start(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("cold_start"):
            patch.setattr(forks.Popen, "environment", None)
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's measurements that CONTRIBUTING.md lists."""
    folder = os.environ.get("ACQD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ACQD_TEST_DATA to the folder of real measurements (see CONTRIBUTING.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def acqd_cli():
    """Runs `acqd` in a process of its own. A failure must be one message, not a traceback."""

    def run(*arguments, fails=False, **options):
        done = subprocess.run(
            [sys.executable, "-m", "acqd", *map(str, arguments)],
            capture_output=True,
            text=True,
            timeout=240,
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode != 0) == fails, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def acqd(monkeypatch, capsys, tmp_path):
    """As `acqd_cli`, but in this process and in `tmp_path`, which saves a second for each call."""

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["acqd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        stdout, stderr = capsys.readouterr()
        assert bool(ended.value.code) == fails, stdout + stderr
        return SimpleNamespace(stdout=stdout, stderr=stderr, returncode=ended.value.code or 0)

    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def run_file(tmp_path):
    """Three raw frames: frame n is `encoded(spectrum(n))`."""
    return write_run(tmp_path / "run.acq")
