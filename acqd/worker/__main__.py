"""A daemon's own worker: `python -m acqd.worker DAEMON_PID NAME ENDPOINT [KEY]`."""

import os
import sys
import threading
from contextlib import suppress

import psutil
import structlog

from acqd.log import configure_logging
from acqd.protocol.endpoints import ClientKeys
from acqd.worker.loop import work


def _exit_with_daemon(pid: int) -> None:
    if sys.platform == "win32":
        # Not the pipe: there, a thread that waits on standard input blocks the loading of SciPy.
        with suppress(psutil.NoSuchProcess):
            psutil.Process(pid).wait()
    else:
        os.read(sys.stdin.fileno(), 1)  # the daemon's end of this pipe closes however it ends
    os._exit(0)


def main(daemon_pid: str, name: str, endpoint: str, key: str | None = None) -> None:
    threading.Thread(target=_exit_with_daemon, args=[int(daemon_pid)], daemon=True).start()
    configure_logging("warning")
    structlog.contextvars.bind_contextvars(worker=name)
    work(name, lambda: endpoint, ClientKeys.given(key, key))


if __name__ == "__main__":
    main(*sys.argv[1:])
