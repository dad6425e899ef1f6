"""Receives the events that a daemon publishes."""

import json
import math
from dataclasses import dataclass
from typing import Any, Self

import zmq


@dataclass(frozen=True)
class Event:
    topic: str
    data: dict[str, Any]
    blobs: tuple[bytes, ...]
    missed: int
    """Events of this topic that were dropped before this one, because the reader was slow."""


class Subscription:
    """The events that a daemon publishes, from the moment that the connection is made."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._sequences: dict[str, int] = {}

    def receive(self, timeout_s: float) -> Event | None:
        if not self._socket.poll(math.ceil(timeout_s * 1e3)):
            return None
        name, text, *blobs = self._socket.recv_multipart()
        topic, data = name.decode(), json.loads(text)
        missed = data["sequence"] - self._sequences.get(topic, data["sequence"]) - 1
        self._sequences[topic] = data["sequence"]
        return Event(topic, data, tuple(blobs), max(missed, 0))

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
