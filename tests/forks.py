"""Starts `acqd` by forking a process that has already imported it and loaded its kernels.

That saves one or two seconds for each of the hundreds of commands, daemons and workers that tests
start. Each is still a process of its own, which takes signals and has an exit code. A fork cannot
show the interpreter's start or end, and a worker is not its daemon's child: a test of these is
marked `cold_start`. `pytest --cold-start` forks nothing.
"""

import atexit
import gc
import inspect
import json
import os
import pkgutil
import re
import runpy
import select
import signal
import site
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from importlib import import_module

ADDRESS = "ACQD_TEST_FORKS"
# The loader, Python or an import reads these, so a change to one gets a cold start.
EARLY = re.compile("LD_|PYTHON(?!PATH)|LANG|LC_|TZ|TMP|XDG_|MPL|BOKEH_|NUMBA_(?!NUM_THREADS)")


def early_variables(environment):
    return {name: value for name, value in environment.items() if EARLY.match(name)}


def runs_acqd(command):
    python, *arguments = (str(word) for word in command if word != "-P")
    return python == sys.executable and (
        arguments[:2] in (["-m", "acqd"], ["-m", "acqd.worker"])
        or (arguments[:1] == ["-c"] and "from acqd.cli import main" in arguments[1])
    )


class Popen(subprocess.Popen):
    """Forks what it can. The server answers with a line for the pid, and one for the exit code."""

    environment = None
    """The early variables of the server."""
    _server = None

    def _execute_child(self, *arguments):
        start = super()._execute_child
        given = inspect.signature(start).bind(*arguments).arguments
        command, env = given["args"], dict(given["env"] or os.environ)
        if (
            not (isinstance(command, list | tuple) and runs_acqd(command))
            or early_variables(env) != self.environment
            or given["preexec_fn"]
            or given["pass_fds"]
        ):
            return start(*arguments)
        pipes = [given[name] for name in ("p2cread", "c2pwrite", "errwrite")]
        folder = os.path.abspath(given["cwd"] or ".")  # noqa: PTH100 (JSON needs text)
        request = [list(map(str, command[1:])), env, folder, given["start_new_session"]]
        with socket.socket(socket.AF_UNIX) as server:
            server.connect(os.environ[ADDRESS])
            socket.send_fds(server, [b" "], [n if fd == -1 else fd for n, fd in enumerate(pipes)])
            server.sendall(json.dumps(request).encode() + b"\n")
            self._server = server.makefile("rb", buffering=0)
        self.pid = int(self._server.readline())
        ends = ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")
        self._close_pipe_fds(*(given[name] for name in ends))
        return None

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0) if self._server else super().poll()

    def wait(self, timeout=None):
        if self._server and self.returncode is None:
            if not select.select([self._server], [], [], timeout and max(timeout, 0))[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._server:
                self.returncode = int(self._server.readline())
        return super().wait(timeout)


@contextmanager
def server():
    """One for all of pytest's processes, which find it through the environment."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        os.environ[ADDRESS] = f"{folder}/forks"
        listener.bind(os.environ[ADDRESS])
        listener.listen()
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]):
            listener.close()  # so that a dead server refuses requests
            yield


def preload():
    import acqd.decoding

    for package in (acqd, import_module("acqd_sim")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(("__main__", ".browser")):
                import_module(module.name)
    acqd.decoding.compile_kernels()
    gc.freeze()  # a collection in a fork would copy every page


def next_request(listener):
    """Returns in a fork for each request. The server ends when pytest closes its input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, lambda *_: os.wait())
    is_loaded = False
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        if not is_loaded:  # only now, as many runs of pytest start no acqd
            preload()
            is_loaded = True
        client, _ = listener.accept()
        if not os.fork():
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return client
        client.close()
    sys.exit()


def become_acqd(client):
    _, streams, _, _ = socket.recv_fds(client, 1, 3)
    with client.makefile("rb") as lines:
        arguments, env, folder, is_new_session = json.loads(lines.readline())
    if pid := os.fork():  # only a parent can learn the exit code
        for fd in streams:
            os.close(fd)
        with suppress(OSError):  # a killed daemon does not wait for its worker
            client.sendall(b"%d\n" % pid)
            client.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    client.close()
    if is_new_session:
        os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for standard, fd in enumerate(streams):
        os.dup2(fd, standard)
        os.close(fd)
    sys.stdout = open(1, "w", closefd=False)  # noqa: SIM115 (buffered as suits the new file)
    Popen.environment, subprocess.Popen = early_variables(env), Popen  # for a daemon's workers
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    sys.orig_argv[1:] = arguments
    if path := env.get("PYTHONPATH"):
        sys.path[:0] = path.split(os.pathsep)
        sys.modules.pop("sitecustomize", None)
        site.execsitecustomize()
    option, target, *sys.argv[1:] = arguments[arguments[0] == "-P" :]
    if option == "-c":
        exec(target, {"__name__": "__main__"})
    else:
        runpy.run_module(target, run_name="__main__", alter_sys=True)


def exit_early():
    """After threads and other exit handlers. To free every module would outlast most commands."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(exit_code)


if __name__ == "__main__":
    exit_code = 1
    atexit.register(exit_early)  # the first to be registered is the last to run
    try:
        become_acqd(next_request(socket.socket(fileno=int(sys.argv[1]))))
        exit_code = 0
    except SystemExit as ended:
        exit_code = ended.code or 0
