"""Publishes events and previews. A slow subscriber misses some, and sees a gap in `sequence`."""

import asyncio
import json
from collections import Counter

import zmq

from acqd.protocol.records import FrameEvent, ResultEvent, Status

_PREVIEW_INTERVAL_S = 0.2


class Publisher:
    def __init__(self, socket: zmq.Socket[bytes] | None) -> None:
        self._socket = socket
        self._sequences: Counter[str] = Counter()
        self._preview: tuple[ResultEvent, bytes, bytes] | None = None
        self._preview_waits = asyncio.Event()

    def publish(self, topic: str, event: Status | FrameEvent, *blobs: bytes) -> None:
        if self._socket is not None:
            self._sequences[topic] += 1
            data = event.model_dump(mode="json") if isinstance(event, FrameEvent) else event
            text = json.dumps({"sequence": self._sequences[topic], **data})
            self._socket.send_multipart([topic.encode(), text.encode(), *blobs])

    def offer_preview(self, event: ResultEvent, raw: bytes, decoded: bytes) -> None:
        """The newest offer replaces one that still waits, so a run's last frame is always shown."""
        self._preview = (event, raw, decoded)
        self._preview_waits.set()

    async def publish_previews(self) -> None:
        while await self._preview_waits.wait():
            self._preview_waits.clear()
            assert self._preview is not None
            self.publish("preview", *self._preview)
            await asyncio.sleep(_PREVIEW_INTERVAL_S)
