"""A MIPS controller behind a pseudo-terminal, answering as its firmware's source says."""

import os
import select
import threading
import time
import tty

ACK, NAK = "\x06", "\x15?\n\r"


class FakeMips:
    """It has DC bias channels 1 to 8, of ±250 V, and high-voltage channels 1 and 2."""

    def __init__(self):
        self.volts = {("DCB", n): 0.0 for n in range(1, 9)} | {("HV", 1): 0.0, ("HV", 2): 0.0}
        self.writes = []
        """The time and value of each setting."""
        self.is_muted = self.echoes = False
        self.on_the_wire = lambda reply: reply
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)
        self._error, self._is_plugged = 0, True
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def unplug(self):
        if self._is_plugged:
            self._is_plugged = False
            self._thread.join()
            os.close(self._master)
            os.close(self._slave)

    def _serve(self):
        pending = ""
        while self._is_plugged:
            if select.select([self._master], [], [], 0.01)[0]:
                *lines, pending = (pending + os.read(self._master, 4096).decode()).split("\n")
                for line in lines:
                    echo = line if self.echoes else ""
                    reply = echo + self._answer(*line.split(","))
                    if not self.is_muted:
                        os.write(self._master, self.on_the_wire(reply).encode())

    def _answer(self, command, *arguments):
        texts = {"GVER": "Version 1.264,June 20,2026", "GNAME": "MIPS-A", "GERR": self._error}
        if command in texts:
            return f"{ACK}{texts[command]}\r\n"
        if command == "MUTE":
            self.is_muted = arguments[0] == "ON"
        elif command == "ECHO":
            self.echoes = arguments[0] == "TRUE"
        else:
            channel = ("DCB" if "DCB" in command else "HV", int(arguments[0]))
            if channel not in self.volts or (command == "SDCB" and abs(float(arguments[1])) > 250):
                self._error = 2
                return NAK
            if command in ("GDCB", "GHV"):
                return f"{ACK}{self.volts[channel]:.2f}\r\n"
            if command in ("GDCBV", "GHVV"):
                return f"{ACK}{self.volts[channel] + 0.07:.2f}\r\n"
            assert command in ("SDCB", "SHV")
            self.volts[channel] = float(arguments[1])
            self.writes.append((time.monotonic(), float(arguments[1])))
        return f"{ACK}\n\r"
