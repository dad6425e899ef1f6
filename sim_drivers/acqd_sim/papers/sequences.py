"""Maximal against Legendre: a weak ion in the segments of a strong one, through the simulator."""

import numpy as np
from numpy.typing import NDArray

import acqd
from acqd.acquisition.instrument import acquire
from acqd.config import Config, load_config
from acqd_sim.ions import Species, TubeSettings

SEQUENCES = ("maximal-7", "legendre-127")
GAPS_MS = (7, 12, 19)  # whole elements, so that the two ions share their segments
FRAMES = 100
PACKET_NOISE = 0.05
STRONG = Species(name="strong", mz=530.78, charge=2, ccs_a2=343, ions_per_s=2e6)


def frames(sequence: str, ratio: float, gap_ms: int, count: int) -> list[NDArray[np.int64]]:
    """Raw traces, summed over all bins, of two ions with one m/z."""
    drift_ms = TubeSettings().drift_s(STRONG) * 1e3
    weak = STRONG.model_dump() | {
        "name": "weak",
        "ccs_a2": STRONG.ccs_a2 * (1 + gap_ms / drift_ms),
        "ions_per_s": STRONG.ions_per_s * ratio,
    }
    config = Config.parse(
        load_config("sim-tof-fixed-fill").tables(),
        {
            "method.sequence": sequence,
            "detector.species": [STRONG.model_dump(), weak],
            "detector.paced": False,
            "detector.seed": gap_ms,
            "detector.tof.dead_time_ns": 0,
            "detector.tof.dark_counts_per_s": 0,
        },
    )
    return [frame.intensities.sum(axis=1) for frame in acquire(config, count)[1]]


def compare(sequence: str, ratio: float, count: int = FRAMES) -> tuple[float, float]:
    """How often most of the weak ion is not where it belongs, and its median area."""
    rng, areas = np.random.default_rng(0), []
    for gap_ms in GAPS_MS:
        for raw in frames(sequence, ratio, gap_ms, count):
            # The simulated source is steady, so packets are made unequal by losing ions at random.
            kept = rng.normal(0.8, 0.8 * PACKET_NOISE, 127).clip(0, 1)
            decoded = acqd.demultiplex(rng.binomial(raw, np.repeat(kept, 10)), sequence)
            elements = np.roll(decoded, 5 - decoded.argmax()).reshape(127, 10).sum(axis=1)
            areas.append(elements[gap_ms] / (ratio * elements[0]))
    return float(np.mean(np.array(areas) < 0.5)), float(np.median(areas))
