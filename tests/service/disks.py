"""Small disks of a test's own, which only the process under test sees."""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest


def after_mounting(folder, mount):
    """A command that runs `mount` on `folder`, which it knows as $0, and then acqd."""
    script = f'{mount} && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(folder)]
    if not shutil.which("unshare") or subprocess.run([*command, "true"]).returncode:
        pytest.skip("a disk of the test's own needs unshare and user namespaces")
    return [*command, sys.executable, "-m", "acqd"]


def on_own_disk(folder, mount_options):
    folder.mkdir()
    return after_mounting(folder, f'mount -t tmpfs -o {mount_options} tmpfs "$0"')


def seen_by(daemon, path):
    return Path(f"/proc/{daemon.process.pid}/root{path}")


def fill(folder):
    """Returns the file that takes up all the room."""
    with (folder / "filler").open("wb", buffering=0) as file, suppress(OSError):
        while True:
            file.write(bytes(4096))
    return folder / "filler"
