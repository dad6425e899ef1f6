"""Logging to standard error: readable on a terminal, one JSON object a line otherwise."""

import logging
import sys

import structlog


def configure_logging(level: str = "info") -> None:
    renderers: list[structlog.typing.Processor]
    if sys.stderr.isatty():
        renderers = [structlog.dev.ConsoleRenderer(sort_keys=False)]
    else:
        renderers = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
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
        # Looked up for each line, because a progress bar redirects the stream while it shows.
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
