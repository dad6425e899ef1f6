"""Peak memory of `acqd demux` and `acqd export` on a run of 1,000 frames against one of 100.

Run as `python -m benchmarks.campaign_memory`, on Linux or macOS.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from acqd.decoding import parse_sequence
from acqd.frame import Frame
from acqd.header import Axes, Header
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter
from benchmarks.report import print_table

LENGTHS = (100, 1000)
AXES = Axes(scans=1270, bins=62_500, scan_us=100, bin_ns=1.6, mz_slope_per_us=0.447)
METHOD = {"name": "hadamard", "sequence": "maximal-7", "scans_per_element": 10}
SPECIES, IONS, DARK_COUNTS = 6, 20_000, 2_000
COMMANDS = (
    "demux run.acq -o decoded.acq",
    "demux run.acq -o decoded.uimf",
    "export decoded.acq -o decoded.csv",
    "export decoded.acq -o decoded.mzML",
    "export run.acq -o raw.uimf",
    "demux raw.uimf -o again.uimf",
)
# A child's peak counts its parent's memory at the fork, so a small process starts the command.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_run(path: Path, frames: int) -> None:
    """The ions are the same in each frame, and the dark counts differ, so that a sum would grow."""
    random = np.random.default_rng(0)
    packets = 10 * np.flatnonzero(parse_sequence("maximal-7"))
    species = random.integers(SPECIES, size=IONS)
    drifts = np.rint(random.normal(300 + 70 * species, 1.5)).astype(int)
    scans = (drifts + random.choice(packets, IONS)) % AXES.scans
    bins = np.rint(random.normal(29_000 + 1_000 * species, 1.5)).astype(int)
    with RunWriter.create(path, Header(axes=AXES, method=METHOD)) as writer, writer.transaction():
        for number in range(1, frames + 1):
            dark = random.integers((AXES.scans, AXES.bins), size=(DARK_COUNTS, 2)).T
            places = tuple(np.hstack([[scans, bins], dark]))
            counts = coo_array((np.ones(IONS + DARK_COUNTS, int), places), (AXES.scans, AXES.bins))
            frame = Frame(number, counts.tocsr(), number * 0.127, 0.127)
            writer.add_frame(FrameRecord.pack(frame))
        writer.set_verdict("complete")


def peak_mb(command: str, folder: Path) -> float:
    launch = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "acqd", *command.split()]
    peak = int(subprocess.run(launch, cwd=folder, check=True, capture_output=True).stdout)
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(frames: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        write_run(Path(folder, "run.acq"), frames)
        return [peak_mb(command, Path(folder)) for command in COMMANDS]


def main() -> None:
    measure(1)  # compiling the kernels takes more memory than using them
    short, long = map(measure, LENGTHS)
    rows = [
        (f"`acqd {command}`", f"{few:.0f} MB", f"{many:.0f} MB", f"{many / few:.2f}")
        for command, few, many in zip(COMMANDS, short, long, strict=True)
    ]
    print_table(["Command", *(f"{frames:,} frames" for frames in LENGTHS), "Ratio"], rows)


if __name__ == "__main__":
    main()
