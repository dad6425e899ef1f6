"""The simulator's harness of real daemons, with what only tests need of it."""

import sys

from acqd_sim.daemons import PATIENCE_S, end, has_ended, running, serving, wait_for

__all__ = [
    "PATIENCE_S",
    "SMALL_TOF",
    "end",
    "has_ended",
    "patched",
    "running",
    "serving",
    "wait_for",
]

# A 31-element sequence and 6,250 bins: the peptides still fit the period, at a tenth of the cost.
SMALL_TOF = (
    "method.sequence=maximal-5",
    "method.scans_per_element=40",
    "detector.bin_ns=16",
    "detector.source_scale=0.02",
)


def patched(code):
    """A command that runs some Python, and then acqd."""
    return sys.executable, "-c", f"{code}\nfrom acqd.cli import main; main()"
