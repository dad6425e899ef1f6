"""Simulated runs, with their raw and decoded frames."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import acqd
from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.frame import Intensities, RunningSum
from acqd.header import Header
from acqd.methods import parse_method

UNPACED = "detector.paced=false"


@dataclass(frozen=True)
class Measurement:
    header: Header
    raw: list[Intensities]
    decoded: list[Intensities]

    def total(self, **method_keys: object) -> Intensities:
        """The decoded sum of the raw frames, with some of the method's keys replaced."""
        total = RunningSum()
        for frame in self.raw:
            total.add(frame)
        method = parse_method((self.header.method or {}) | method_keys)
        return method.decode(total.total(), self.header.axes).intensities


Measure: TypeAlias = Callable[..., Measurement]
"""Takes a config's name, a number of frames, and any `key=value` settings."""


def through_the_daemon(config: str, frames: int, *settings: str) -> Measurement:
    """What `acqd run` stored: raw frames from the daemon, and results from its worker."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.acq")
        command = [sys.executable, "-m", "acqd", "run", config, f"--frames={frames}", "-o", path]
        command += [f"--set={setting}" for setting in (UNPACED, *settings)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"acqd run {config} failed: {done.stderr}")
        with acqd.open_run(path) as run:
            raw = [run.raw(number).intensities for number in run.frame_numbers]
            decoded = [run.recording.result(number).intensities for number in run.frame_numbers]
            return Measurement(run.header, raw, decoded)


def in_process(config: str, frames: int, *settings: str) -> Measurement:
    """The same acquisition and decoding without the processes, for tests."""
    loaded = load_config(config, [UNPACED, *settings])
    header, acquired = acquire(loaded, frames)
    raw = [frame.intensities for frame in acquired]
    return Measurement(header, raw, [loaded.method.decode(f, header.axes).intensities for f in raw])
