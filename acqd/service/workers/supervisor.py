"""Starts the daemon's own workers, and replaces those that die or hang."""

import asyncio
import os
import subprocess
import sys
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import structlog

_CHECK_S = 0.1
_MAX_FAILED_STARTS = 3
_MAX_PAUSE_S = 30
# A worker decodes on one thread, to leave the other cores to acquisition. With the pad, glibc keeps
# a frame's memory for the next frame instead of returning it to the system.
_ENVIRONMENT = {
    "NUMBA_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TOP_PAD_": str(2**26),
}

log = structlog.get_logger()


@dataclass
class _Child:
    process: subprocess.Popen[bytes]
    has_joined: bool = False


class Supervisor:
    def __init__(self, workers: int, endpoint: str, key: Path | None) -> None:
        self._workers = workers
        self._arguments = [endpoint, *([str(key)] if key else [])]
        self._children: dict[str, _Child] = {}
        self._serials = count(1)
        self._failed_starts = 0

    @property
    def expects_workers(self) -> bool:
        """False if there are none to wait for, or they keep dying before they are ready."""
        return self._workers > 0 and self._failed_starts < _MAX_FAILED_STARTS

    async def serve(self) -> None:
        await asyncio.gather(*(self._keep_one_running() for _ in range(self._workers)))

    def joined(self, name: str) -> None:
        if name in self._children:
            self._children[name].has_joined = True
            self._failed_starts = 0

    def end(self, name: str) -> None:
        """A worker holds nothing that is not also in the run file, so it is simply killed."""
        if name in self._children:
            self._children[name].process.kill()

    async def _keep_one_running(self) -> None:
        while True:
            name = f"local-{os.getpid()}-{next(self._serials)}"
            try:
                has_joined = await self._run_one(name)
            except OSError as error:
                log.error("cannot start a worker", cause=str(error))
                has_joined = False
            if not has_joined:
                self._failed_starts += 1
                await asyncio.sleep(min(self._failed_starts, _MAX_PAUSE_S))

    async def _run_one(self, name: str) -> bool:
        # -P: a file in the working directory must not shadow a module.
        command = [sys.executable, "-P", "-m", "acqd.worker", name, *self._arguments]
        # A session of its own keeps Ctrl-C from reaching it before the run is decoded.
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
            env={**_ENVIRONMENT, **os.environ},
        ) as process:
            child = self._children[name] = _Child(process)
            try:
                while process.poll() is None:
                    await asyncio.sleep(_CHECK_S)
            finally:
                process.kill()
                del self._children[name]
        log.warning("worker exited", worker=name, code=process.returncode)
        return child.has_joined
