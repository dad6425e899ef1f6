"""Locks that keep two daemons from sharing a device. They are freed if their owner dies."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock

from acqd.errors import AcqdError
from acqd.hal import Device, DeviceBusyError


@contextmanager
def claim(lock_path: Path, refusal: AcqdError) -> Iterator[None]:
    # Anyone may open it: the service and a person at the bench are different users.
    lock = filelock.FileLock(lock_path, timeout=0, mode=0o666, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise refusal from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claim_devices(devices: Iterable[Device[Any]]) -> Iterator[None]:
    """Hold the hardware behind these devices, or raise `DeviceBusyError`."""
    with ExitStack() as held:
        for resource in sorted({device.resource for device in devices if device.resource}):
            path = _lock_folder() / f"acqd-{re.sub(r'[^A-Za-z0-9]+', '-', resource)}.lock"
            held.enter_context(claim(path, DeviceBusyError(f"another acqd is using {resource}")))
        yield


def _lock_folder() -> Path:
    # A service has a temporary folder of its own, so the system's lock folder comes first.
    # On Windows each user has one, and all share the Public folder.
    shared = Path(os.environ.get("PUBLIC", r"C:\Users\Public") if os.name == "nt" else "/run/lock")
    is_public = shared.is_dir() and shared.stat().st_mode & 0o002
    return shared if is_public else Path(tempfile.gettempdir())
