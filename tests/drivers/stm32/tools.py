"""Builds the firmware for the tests, once in each process."""

import atexit
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.tools import require_tools, unavailable

FIRMWARE = Path(__file__).parents[3] / "drivers" / "firmware"


def require(*tools):
    if os.name != "posix":
        unavailable("the fake STM32 boards need pseudo-terminals")
    require_tools(*tools)


@functools.cache
def _make(target):
    folder = Path(tempfile.mkdtemp(prefix="acqd-firmware-"))
    atexit.register(shutil.rmtree, folder)
    command = ["make", "-C", FIRMWARE, target, f"BUILD={folder}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder


@functools.cache
def _has_sanitizers():
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-fsanitize=address,undefined", "-xc", "-", "-o", f"{folder}/probe"]
        return not subprocess.run(command, input=b"int main(){}", capture_output=True).returncode


def host_build():
    require("make", "cc")
    if not _has_sanitizers():
        unavailable("the C compiler lacks the address and undefined-behaviour sanitizers")
    return _make("host") / "acqd-gate-host"


def arm_image():
    require("make", "arm-none-eabi-gcc")
    return _make("image") / "acqd-gate.bin"
