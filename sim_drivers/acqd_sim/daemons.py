"""Real daemon and worker processes for tests and benchmarks, on sockets of their own."""

import json
import multiprocessing
import pkgutil
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import psutil

from acqd.client import Client, NoAnswerError
from acqd.protocol.records import RunStatus, Status

PATIENCE_S = 120  # a first start compiles the kernels, perhaps on a busy machine

ACQD = (sys.executable, "-m", "acqd")

T = TypeVar("T")


def wait_for(condition: Callable[[], T | None], timeout_s: float = PATIENCE_S) -> T:
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s: {condition}"
        time.sleep(0.01)
    return value


def has_ended(process: psutil.Process) -> bool:
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Daemon:
    """`acqd serve`. It can be killed and launched again, on the same endpoint and folder."""

    def __init__(
        self,
        folder: Path | str,
        endpoint: str,
        config: Path | str,
        settings: Sequence[str],
        options: Sequence[object],
        env: Mapping[str, str] | None,
        keys: Mapping[str, Any],
        command: Sequence[str],
    ) -> None:
        self.endpoint, self.data_dir = endpoint, Path(folder) / "data"
        self.log_path = Path(folder) / "daemon.log"
        self.client = Client(endpoint, timeout_s=20, **keys)
        self._keys, self._env = keys, env
        self.command = [*command, "serve", str(config), "--control", endpoint]
        self.command += ["--data-dir", str(self.data_dir), *map(str, options)]
        self.command += [f"--set={setting}" for setting in settings]
        self.process: subprocess.Popen[bytes]
        """Set by `launch`."""

    def launch(self, workers: int | None = None) -> None:
        """Returns once it answers, and `workers` have joined (by default, all its own)."""
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, stdout=log, env=self._env)
        if workers is None:
            given = "--workers" in self.command
            workers = int(self.command[self.command.index("--workers") + 1]) if given else 1
        with Client(self.endpoint, timeout_s=0.25, **self._keys) as probe:

            def is_ready() -> bool:
                assert self.process.poll() is None, self.log_path.read_text()
                with suppress(NoAnswerError):
                    return probe.status()["workers"] >= workers
                return False

            wait_for(is_ready)

    def until(self, condition: Callable[[Status], object]) -> Status:
        """The first status that meets the condition."""
        return wait_for(lambda: status if condition(status := self.client.status()) else None)

    def until_run(self, **at_least: int) -> RunStatus:
        """The run's status, once it has reached these counts."""

        def if_reached() -> RunStatus | None:
            run: Any = self.client.status()["run"]
            return run if run and all(run[key] >= n for key, n in at_least.items()) else None

        return wait_for(if_reached)

    def acquire(self, frames: int, name: str | None = None) -> RunStatus:
        """The status of one whole run."""
        self.client.start(name, frames)
        return _run_of(self.client.wait(PATIENCE_S))

    def killed_runs(self, kills: int, moments: random.Random) -> Iterator[RunStatus]:
        """Start a run and kill its daemon, again and again. Yields the last status of each run."""
        # Forked from a process that has imported everything, a daemon starts many times faster.
        forks = multiprocessing.get_context("forkserver")
        methods = pkgutil.iter_modules(import_module("acqd.methods").__path__, "acqd.methods.")
        modules = ["acqd.cli", "acqd.log", "acqd.service.main", "acqd_sim.gate", "acqd_sim.tdc"]
        forks.set_forkserver_preload([*modules, *(method.name for method in methods), __name__])
        arguments = [*self.command[self.command.index("serve") :], "--log-level=error"]
        for _ in range(kills):
            (process := forks.Process(target=_call_acqd, args=[arguments])).start()
            try:
                with Client(self.endpoint, PATIENCE_S) as client:
                    run, frames = _run_of(client.start()), moments.randrange(6)
                    while run["frames_stored"] < frames:
                        run = _run_of(client.status())
                    kill_at = time.monotonic() + moments.uniform(0, 0.03)
                    while time.monotonic() < kill_at:
                        run = _run_of(client.status())
            finally:
                process.kill()
                process.join()
            yield run

    def children(self) -> list[psutil.Process]:
        return psutil.Process(self.process.pid).children()

    def log(self) -> list[dict[str, Any]]:
        lines = self.log_path.read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{")]

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def close(self) -> None:
        self.client.close()
        if hasattr(self, "process"):
            end(self.process)


@contextmanager
def serving(
    folder: Path | str,
    config: Path | str = "sim-tof",
    settings: Sequence[str] = (),
    *options: object,
    endpoint: str | None = None,
    env: Mapping[str, str] | None = None,
    keys: Mapping[str, Any] | None = None,
    workers: int | None = None,
    command: Sequence[str] = ACQD,
) -> Iterator[Daemon]:
    """A `Daemon` that is ready. `settings` go to `--set`, and `options` to the command."""
    with ExitStack() as stack:
        if endpoint is None:  # a socket's path must be short, and pytest's folders are not
            endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory())}/control"
        daemon = Daemon(folder, endpoint, config, settings, options, env, keys or {}, command)
        stack.callback(daemon.close)
        daemon.launch(workers)
        yield daemon
        assert "Traceback" not in daemon.log_path.read_text(), daemon.log_path.read_text()


@contextmanager
def running(*arguments: object, **options: Any) -> Iterator[subprocess.Popen[Any]]:
    """Any other `acqd` command, such as a further worker, in the background."""
    command = [*ACQD, *map(str, arguments)]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            end(process)


def _run_of(status: Status) -> RunStatus:
    assert status["run"] is not None
    return status["run"]


def _call_acqd(arguments: list[str]) -> None:
    import_module("acqd.cli").app(arguments)


def end(process: subprocess.Popen[Any]) -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
