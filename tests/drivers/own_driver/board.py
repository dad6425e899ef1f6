"""The invented TDC of docs/writing-a-driver.md, on loopback."""

import socketserver
import threading
from contextlib import suppress

import numpy as np

from ..timetagger.fake import EXTRACTION, IONS, MARKER, tags

SERIAL = "LAB-0042"
_SEND_EVERY_S = 0.01


def words(came):
    """Whatever is on none of the three inputs is a loss."""
    kinds = np.select(
        [came["channel"] == each for each in (EXTRACTION, IONS, MARKER)], [0, 1, 2], 15
    )
    return (kinds.astype(np.uint64) << 60 | came["time_ps"].astype(np.uint64)).astype("<u8")


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(ConnectionError):
            self.request.sendall(SERIAL.encode())
            if self.request.recv(1) == b"G":
                self._stream(self.server.source)

    def _stream(self, source):
        held = b""
        while (came := source()) is not None:
            # Three bytes are held back, so that reads end inside a word.
            data = held + words(came).tobytes()
            held = data[-3:] if len(came) else b""
            self.request.settimeout(None)
            self.request.sendall(data[: len(data) - len(held)])
            self.request.settimeout(_SEND_EVERY_S)
            with suppress(TimeoutError):
                if not self.request.recv(1):
                    return


class FakeBoard(socketserver.TCPServer):
    """`source()` gives the tags since its last call, or None to hang up."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port = self.server_address[1]
        self.source = lambda: tags([], 0)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[_SEND_EVERY_S]).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()
