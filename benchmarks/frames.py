"""Synthetic frames of counted ions, with the truth that they were drawn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.decoding import parse_sequence

SEQUENCE = "maximal-7"
PHASES = 10
SCANS = 127 * PHASES
BINS = 62_500
SIGMA_SCANS = 1.5
SIGMA_BINS = 2.0


@dataclass(frozen=True)
class Species:
    scan: NDArray[np.float64]
    bin: NDArray[np.float64]
    ions: NDArray[np.int64]


def draw(species: Species, background: int, bins: int, rng: np.random.Generator) -> Any:
    """Each ion comes from a random packet, and the background falls anywhere."""
    which = np.repeat(np.arange(len(species.ions)), species.ions)
    delays = PHASES * rng.choice(np.flatnonzero(parse_sequence(SEQUENCE)), len(which))
    scans = np.rint(rng.normal(species.scan[which], SIGMA_SCANS) + delays) % SCANS
    columns = np.rint(rng.normal(species.bin[which], SIGMA_BINS)).clip(0, bins - 1)
    scans = np.append(scans, rng.integers(SCANS, size=background)).astype(np.int32)
    columns = np.append(columns, rng.integers(bins, size=background)).astype(np.int32)
    return csr_array((np.ones(len(scans), np.int64), (scans, columns)), (SCANS, bins))


def crowded_frame(ions: int, seed: int = 0, species: int = 200, bins: int = BINS) -> Any:
    """Equally strong species at random places, and a tenth of the ions as background."""
    rng, ions = np.random.default_rng(seed), int(ions)
    counts = rng.multinomial(ions - ions // 10, np.full(species, 1 / species))
    sample = Species(rng.uniform(0, SCANS, species), rng.uniform(20, bins - 20, species), counts)
    return draw(sample, ions // 10, bins, rng)
