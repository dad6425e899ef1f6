"""`acqd view` and a headless Chromium as real processes, for tests and benchmarks."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from selenium.webdriver.chrome.options import Options
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.chrome.webdriver import WebDriver

from acqd_sim.daemons import running

TOOLS = ("chromium", "chromedriver")
_FLAGS = (
    "--headless",
    "--window-size=1366,768",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # so the page must work offline
)


@dataclass
class Viewer:
    url: str
    port: int
    process: subprocess.Popen[Any]


@contextmanager
def viewing(
    *arguments: object, port: int = 0, env: Mapping[str, str] | None = None
) -> Iterator[Viewer]:
    """Fails if the viewer logs anything but refused requests, or ends badly."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:
        options = {"stdout": subprocess.PIPE, "stderr": log, "text": True, "env": env}
        with running("view", "--port", port, *arguments, **options) as process:
            assert process.stdout is not None
            if found := re.search(r"http://\S+:(\d+)/\S*", process.stdout.readline()):
                yield Viewer(found[0], int(found[1]), process)
        log.seek(0)
        complaints = [line for line in log if not re.match("403 |.*invalid signature", line)]
        assert not complaints, "".join(complaints)
        assert process.returncode == 0


def open_chromium() -> WebDriver:
    browser_path, driver_path = map(shutil.which, TOOLS)
    assert browser_path, "install chromium"
    assert driver_path, "install chromedriver: without it, Selenium would download one"
    options = Options()
    options.binary_location = browser_path
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, *(["--no-sandbox"] if is_root else [])):
        options.add_argument(flag)
    return WebDriver(options, Service(driver_path))
