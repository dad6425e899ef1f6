"""Real daemon and worker processes for tests and benchmarks, on sockets of their own."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from acqd.client import Client, NoAnswerError

PATIENCE_S = 120  # a first start compiles the kernels, perhaps on a busy machine

# A 31-element sequence and 6,250 bins: the peptides still fit the period, at a tenth of the cost.
SMALL_TOF = (
    "method.sequence=maximal-5",
    "method.scans_per_element=40",
    "detector.bin_ns=16",
    "detector.source_scale=0.02",
)


def wait_for(condition, timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s: {condition}"
        time.sleep(0.01)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Daemon:
    """`acqd serve`. It can be killed and launched again, on the same endpoint and folder."""

    def __init__(self, folder, endpoint, config, settings, options, env, keys, command):
        self.endpoint, self.data_dir = endpoint, Path(folder) / "data"
        self.log_path = Path(folder) / "daemon.log"
        self.client = Client(endpoint, timeout_s=20, **keys)
        self._keys, self._env = keys, env
        self.command = [*command, "serve", str(config), "--control", endpoint]
        self.command += ["--data-dir", str(self.data_dir), *map(str, options)]
        self.command += [f"--set={setting}" for setting in settings]
        self.process = None

    def launch(self, workers=None):
        """Returns once it answers, and `workers` have joined (by default, all its own)."""
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, stdout=log, env=self._env)
        if workers is None:
            given = "--workers" in self.command
            workers = int(self.command[self.command.index("--workers") + 1]) if given else 1
        with Client(self.endpoint, timeout_s=0.25, **self._keys) as probe:

            def is_ready():
                assert self.process.poll() is None, self.log_path.read_text()
                with suppress(NoAnswerError):
                    return probe.status()["workers"] >= workers

            wait_for(is_ready)

    def until(self, condition):
        """The first status that meets the condition."""
        return wait_for(lambda: condition(status := self.client.status()) and status)

    def until_run(self, **at_least):
        """The run's status, once it has reached these counts."""

        def has_reached(status):
            return status["run"] and all(status["run"][k] >= n for k, n in at_least.items())

        return self.until(has_reached)["run"]

    def acquire(self, frames, name=None):
        """The status of one whole run."""
        self.client.start(name, frames)
        return self.client.wait(PATIENCE_S)["run"]

    def children(self):
        return psutil.Process(self.process.pid).children()

    def log(self):
        lines = self.log_path.read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{")]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.client.close()
        if self.process is not None:
            end(self.process)


@contextmanager
def serving(
    folder,
    config="sim-tof",
    settings=(),
    *options,
    endpoint=None,
    env=None,
    keys=None,
    workers=None,
    command=(sys.executable, "-m", "acqd"),
):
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
def running(*arguments, **options):
    """Any other `acqd` command, such as a further worker, in the background."""
    command = [sys.executable, "-m", "acqd", *map(str, arguments)]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            end(process)


def end(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def patched(code):
    """A command that runs some Python, and then acqd."""
    return sys.executable, "-c", f"{code}\nfrom acqd.cli import main; main()"
