"""The frames that decoding is timed on."""

from typing import Any

import numpy as np

import acqd
from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.decoding import parse_sequence
from acqd_sim import measurements
from acqd_sim.scenes import Scene

SEQUENCE = "maximal-7"
BINS = 62_500
_DIGEST_COUNTS = 255_000  # in a frame of `sim-digest`


def digest_frame(ions: float, seed: int = 0) -> Any:
    """One frame of `sim-digest`, with its source turned to give about so many counts."""
    changes = [f"detector.source_scale={ions / _DIGEST_COUNTS}", f"detector.seed={seed}"]
    return acquire(load_config("sim-digest", [*changes, "detector.paced=false"]), 1)[1][
        0
    ].intensities


def peptide_frame(species: int, ions: float, bins: int = BINS) -> Any:
    """Peptides in the last 40 % of the bins, and a tenth of the ions as a flat background."""
    scene = Scene(parse_sequence(SEQUENCE), 10, np.random.default_rng(0))
    peptides = scene.digest(species, 0.9 * ions, round(0.58 * bins), round(0.96 * bins))
    return scene.record(bins, peptides, scene.strays(0.1 * ions, bins))[0]


def real_frame() -> Any:
    """None unless ACQD_TEST_DATA names the folder of real measurements."""
    if not (folder := measurements.folder()):
        print(measurements.ABSENT, end="\n\n")
        return None
    with acqd.open_run(folder / measurements.UIMF_FILE) as run:
        return run.raw(1).intensities
