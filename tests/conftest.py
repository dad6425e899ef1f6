import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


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
