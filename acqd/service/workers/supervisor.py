"""Starts the daemon's own workers, and replaces those that die or hang."""

import asyncio
import os
import subprocess
import sys
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import structlog

from acqd.clock import awake_s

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
    def __init__(self, workers: int, endpoint: str, key: Path | None, timeout_s: float) -> None:
        self.problem: str | None = None
        """Set while workers keep failing to become ready. They are still started again."""
        self._workers, self._timeout_s = workers, timeout_s
        self._arguments = [endpoint, *([str(key)] if key else [])]
        self._children: dict[str, _Child] = {}
        self._serials = count(1)
        self._failed_starts = 0

    @property
    def expects_workers(self) -> bool:
        """False if there are none to wait for, or they keep dying before they are ready."""
        return self._workers > 0 and self.problem is None

    async def serve(self) -> None:
        await asyncio.gather(*(self._keep_one_running() for _ in range(self._workers)))

    def joined(self, name: str) -> None:
        if name in self._children:
            self._children[name].has_joined = True
            self._failed_starts, self.problem = 0, None

    def end(self, name: str) -> None:
        """A worker holds nothing that is not also in the run file, so it is simply killed."""
        if name in self._children:
            self._children[name].process.kill()

    async def _keep_one_running(self) -> None:
        while True:
            name = f"local-{os.getpid()}-{next(self._serials)}"
            try:
                await self._run_one(name)
            except OSError as error:  # includes `_run_one`'s TimeoutError and ChildProcessError
                self._failed_starts += 1
                log.error("a worker did not start", cause=str(error))
                if isinstance(error, TimeoutError) or self._failed_starts >= _MAX_FAILED_STARTS:
                    self.problem = f"a decoding worker did not start: {error}"
                await asyncio.sleep(min(self._failed_starts, _MAX_PAUSE_S))

    async def _run_one(self, name: str) -> None:
        """Returns when the worker exits. Raises if it never became ready."""
        # -P: a file in the working directory must not shadow a module.
        command = [sys.executable, "-P", "-m", "acqd.worker", str(os.getpid()), name]
        # Its own session or process group keeps Ctrl-C from ending it before the run is decoded.
        with subprocess.Popen(
            [*command, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            env={**_ENVIRONMENT, **os.environ},
        ) as process:
            child = self._children[name] = _Child(process)
            deadline_s = awake_s() + self._timeout_s
            try:
                while process.poll() is None:
                    if not child.has_joined and awake_s() > deadline_s:
                        limit = f"{self._timeout_s:g} s (service.worker_timeout_s)"
                        raise TimeoutError(f"it was not ready within {limit}")
                    await asyncio.sleep(_CHECK_S)
            finally:
                process.kill()
                del self._children[name]
        if not child.has_joined:
            raise ChildProcessError(f"it exited with code {process.returncode}")
        log.warning("worker exited", worker=name, code=process.returncode)
