"""The firmware's own C core, built with sanitizers, behind a pseudo-terminal."""

import os
import select
import socket
import struct
import subprocess
import threading
from typing import NamedTuple

import numpy as np

from acqd_drivers.stm32.gate import Stm32Gate, Stm32GateSettings

from .tools import host_build

RESET, RESET_BY_WATCHDOG, RESET_BY_FAULT = 6, 7, 8


class Hardware(NamedTuple):
    lines: int
    playing: int
    clock: int
    divider: int
    starts: int


class Core:
    """The process. `line` is its serial port; see drivers/firmware/host/main.c for its orders."""

    def __init__(self, reset_cause=RESET):
        program = host_build()
        self.line, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [program, str(theirs.fileno()), str(reset_cause)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                # It allocates nothing, and the leak check does not work in every container.
                env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"},
            )
        self._lock = threading.Lock()
        self.order("t", 0)

    def order(self, letter, count=0):
        with self._lock:
            self._process.stdin.write(struct.pack("<cI", letter.encode(), count))
            self._process.stdin.flush()
            levels = self._process.stdout.read(count if letter in "es" else 0)
            hardware = Hardware(*struct.unpack("5I", self._process.stdout.read(20)))
        return np.frombuffer(levels, np.uint8), hardware

    def close(self):
        self._process.communicate()
        self.line.close()
        assert self._process.returncode == 0, "the core crashed, or a sanitizer stopped it"


class HostBoard:
    """`to_board` and `to_host` turn each run of bytes on the cable into the pieces that arrive."""

    def __init__(self):
        self.core = Core()
        self._master, self._slave = os.openpty()
        self.port = os.ttyname(self._slave)
        self.to_board = self.to_host = lambda data: [data]
        self.bytes_to_board = 0
        self._retired = []
        self._plugged = True
        self._cable = threading.Thread(target=self._relay)
        self._cable.start()

    def gate(self, **settings):
        patient = {"reply_timeout_s": 30, "silence_s": 30}
        return Stm32Gate(Stm32GateSettings(port=self.port, **patient | settings))

    def edges(self, count):
        """The lines after each of `count` clock edges."""
        return self.core.order("e", count)[0]

    @property
    def hardware(self):
        return self.core.order("t", 0)[1]

    def reset(self, cause=RESET):
        self._retired.append(self.core)
        self.core = Core(cause)

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._cable.join()
            os.close(self._master)
            os.close(self._slave)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.unplug()
        for core in [*self._retired, self.core]:
            core.close()

    def _relay(self):
        while self._plugged:
            readable, _, _ = select.select([self._master, self.core.line], [], [], 0.01)
            for source in readable:
                if source == self._master:
                    data = os.read(self._master, 4096)
                    self.bytes_to_board += len(data)
                    for piece in self.to_board(data):
                        self.core.line.sendall(piece)
                else:
                    for piece in self.to_host(source.recv(4096)):
                        os.write(self._master, piece)
