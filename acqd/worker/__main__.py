"""A daemon's own worker: `python -m acqd.worker NAME ENDPOINT [KEY]`."""

import os
import sys
import threading

import structlog

from acqd.log import configure_logging
from acqd.protocol.endpoints import ClientKeys
from acqd.worker.loop import work


def _end_with_daemon() -> None:
    # The daemon holds the other end of this pipe, which closes however the daemon ends.
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main(name: str, endpoint: str, key: str | None = None) -> None:
    threading.Thread(target=_end_with_daemon, daemon=True).start()
    configure_logging("warning")
    structlog.contextvars.bind_contextvars(worker=name)
    work(name, lambda: endpoint, ClientKeys.given(key, key))


if __name__ == "__main__":
    main(*sys.argv[1:])
