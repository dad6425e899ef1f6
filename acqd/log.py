"""Logging to standard error: readable on a terminal, one JSON object a line otherwise."""

import atexit
import json
import logging
import queue
import sys
import threading
from contextlib import suppress

import structlog

_WAITING_LINES = 10_000
_LAST_LINES_S = 0.3


class _Lines:
    """Writes on its own thread, so that a paused terminal or a dead pipe stops no run."""

    def __init__(self) -> None:
        self._waiting: queue.Queue[str | None] = queue.Queue(_WAITING_LINES)
        self._dropped = 0
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()
        atexit.register(self._finish)

    def add(self, line: str | None) -> None:
        try:
            self._waiting.put_nowait(line)
        except queue.Full:
            self._dropped += 1

    debug = info = warning = error = critical = add

    def _write(self) -> None:
        reported = 0
        while (line := self._waiting.get()) is not None:
            if (dropped := self._dropped) > reported:
                line += "\n" + json.dumps(
                    {"event": "log lines dropped", "lines": dropped - reported}
                )
                reported = dropped
            # Not through sys.stderr, whose lock would hold up the interpreter's exit.
            # Unlike `os.write`, a file object converts UTF-8 for a Windows console.
            with suppress(OSError), open(2, "wb", buffering=0, closefd=False) as stderr:
                stderr.write(f"{line}\n".encode(errors="backslashreplace"))

    def _finish(self) -> None:
        self.add(None)
        self._thread.join(_LAST_LINES_S)


def configure_logging(level: str = "info") -> None:
    renderers: list[structlog.typing.Processor]
    if sys.stderr.isatty():
        renderers = [structlog.dev.ConsoleRenderer(sort_keys=False)]
    else:
        renderers = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    lines = _Lines()
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *renderers,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping()[level.upper()]
        ),
        logger_factory=lambda *_: lines,
    )
