"""Instrument control, acquisition and live demultiplexing for ion mobility spectrometry."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acqd.errors import AcqdError

if TYPE_CHECKING:
    from acqd.client import Client
    from acqd.decoding import demultiplex
    from acqd.runs import open_run

__all__ = ["AcqdError", "Client", "demultiplex", "open_run"]

_HOMES = {"Client": "acqd.client", "demultiplex": "acqd.decoding", "open_run": "acqd.runs"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a client never waits for numpy or numba.
    if name == "__version__":
        return import_module("importlib.metadata").version("acqd")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'acqd' has no attribute {name!r}")
