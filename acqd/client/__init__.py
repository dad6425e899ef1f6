"""Drives a daemon from Python."""

from acqd.client.client import Client, NoAnswerError, RefusedError
from acqd.client.events import Event, Subscription

__all__ = ["Client", "Event", "NoAnswerError", "RefusedError", "Subscription"]
