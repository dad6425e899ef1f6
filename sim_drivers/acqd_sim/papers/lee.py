"""Lee et al., J. Phys. Chem. B 2010: overtone mobility of ubiquitin."""

from collections.abc import Iterable, Mapping, Sequence

from acqd.analysis.calibration import KnownCrossSection, calibrate_cross_sections
from acqd.analysis.listing import list_peaks
from acqd.analysis.overtone import Conformer, fit_conversion_rates
from acqd.analysis.peaks import Peak
from acqd.header import KnownIon
from acqd_sim.papers.measurement import Measure, Measurement

PARTLY_FOLDED = {"name": "9+", "mz": 952.076, "charge": 9, "ccs_a2": 1508, "ions_per_s": 200e3}
ELONGATED = {"name": "11+", "mz": 779.154, "charge": 11, "ccs_a2": 1879.8, "ions_per_s": 200e3}
PAIR_A2 = {24_280: 1879.8, 23_470: 1944.7}
"""The paper's frequencies and cross sections for ubiquitin 11+ at m = 17."""


def toml(rows: Iterable[Mapping[str, object]]) -> str:
    tables = (", ".join(f"{key} = {value!r}" for key, value in row.items()) for row in rows)
    return "[{" + "}, {".join(tables) + "}]"


def scan(
    measure: Measure,
    species: Sequence[Mapping[str, object]],
    fundamentals_hz: tuple[float, float],
    overtones: Iterable[int],
) -> Measurement:
    """One scan of the stretches in which ions with fundamentals in that range resonate."""
    low_hz, high_hz = fundamentals_hz
    ranges = [
        {"start_hz": m * low_hz - 300, "stop_hz": m * high_hz + 300, "step_hz": 50}
        for m in overtones
    ]
    settings = (f"detector.species={toml(species)}", f"method.ranges={toml(ranges)}")
    paths_per_s = max(ion["ions_per_s"] for ion in species)
    return measure("sim-overtone", 1, *settings, f"detector.paths_per_s={paths_per_s}")


def peaks(run: Measurement, *, rates: bool = False) -> list[Peak]:
    return list_peaks(run.total(), run.header, rates=rates)


def known_ions(run: Measurement) -> tuple[KnownIon, ...]:
    return run.header.devices["detector"].known_ions


def main_series(found: Iterable[Peak], charge: int) -> list[Peak]:
    return [p for p in found if p.charge == charge and p.overtone and p.overtone % 4 == 1]


def nearest(found: Iterable[Peak], ion: KnownIon) -> Peak:
    return min((p for p in found if p.charge == ion.charge), key=lambda p: abs(p.ccs - ion.ccs_a2))


def drift_tube_peaks(measure: Measure, overtone: Measurement) -> list[Peak]:
    """The same ions in the same tube, with a pulsed gate in place of the phases."""
    detector, tube = overtone.header.config["detector"], overtone.header.drift_tube
    species = [{key: ion[key] for key in PARTLY_FOLDED} for ion in detector["species"]]
    conditions = tube.model_dump(exclude={"lowest_k0_cm2_per_vs"})
    settings = [
        f"detector.species={toml(species)}",
        f"detector.bin_ns={detector['bin_ns']}",
        f"detector.tof.resolving_power={detector['tof']['resolving_power']}",
        "drift_tube.lowest_k0_cm2_per_vs=2.5",
        *(f"{t}.{k}={v}" for t in ("drift_tube", "detector.tube") for k, v in conditions.items()),
    ]
    return peaks(measure("sim-tof", 4, *settings))


def overtone_series(measure: Measure, highest: int, ions_per_s: float) -> list[Peak]:
    ion = ELONGATED | {"ions_per_s": ions_per_s}
    return peaks(scan(measure, [ion], (1363, 1363), range(1, highest + 1, 4)))


def converting_scan(measure: Measure, forward_per_s: float, reverse_per_s: float) -> Measurement:
    ion = PARTLY_FOLDED | {"conversion_per_s": forward_per_s, "reverse_per_s": reverse_per_s}
    return scan(measure, [ion], (1337, 1391), range(1, 26, 4))


def fitted_rates(run: Measurement, reversible: bool) -> Conformer:
    kinetics = fit_conversion_rates(run.total(), run.header, 952.1, reversible=reversible)
    (conformer,) = kinetics.conformers
    return conformer


def papers_pair(measure: Measure, reference: Peak) -> tuple[list[Peak], list[Peak]]:
    """Two 11+ ions that resonate at the paper's frequencies, before and after calibration.

    Frequency goes as one over cross section, so any 11+ peak says how large they must be.
    """
    hz_a2 = 17 * reference.frequency_hz / reference.overtone * reference.ccs
    species = [ELONGATED | {"ccs_a2": hz_a2 / frequency_hz} for frequency_hz in PAIR_A2]
    run = scan(measure, species, (23_470 / 17, 24_280 / 17), (9, 13, 17))
    pair = [peak for peak in reversed(peaks(run)) if peak.overtone == 17]
    known = [KnownCrossSection(PAIR_A2[24_280], position=24_280)]
    return pair, calibrate_cross_sections(pair, known, run.header.drift_tube)
