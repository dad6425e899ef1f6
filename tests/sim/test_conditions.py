"""Controls act on the simulated ions, and species elute."""

import numpy as np
import pytest

from acqd.config import load_config
from acqd.hal import Program
from acqd_sim.bench import bench

from .rig import record

ONE_ION = "detector.species=[{name='a', mz=530.78, charge=2, ccs_a2=343, ions_per_s=2e6}]"
ONE_PEPTIDE = ["detector.species=[]", "detector.digest.peptides=1"]
QUIET = ["detector.paced=false", "detector.tof.dark_counts_per_s=0"]
PERIOD = 2000
ONE_PACKET = Program.gating(np.arange(PERIOD) == 0, 10e3)


@pytest.fixture
def conditions():
    yield bench().conditions
    bench().conditions.clear()


def ions_by_scan(assignments, periods=1):
    detector = load_config("sim-bench", [*QUIET, *assignments]).make_detector()
    return np.diff(record(detector, ONE_PACKET, PERIOD * periods).offsets).reshape(periods, -1)


def in_tube_ms(assignments):
    return np.average(np.arange(PERIOD), weights=ions_by_scan(assignments)[0]) / 10 - 0.05 - 1.2


@pytest.mark.parametrize("sample", [[ONE_ION], ONE_PEPTIDE], ids=["species", "digest"])
def test_drift_time_follows_voltage_pressure_and_temperature(conditions, sample):
    nominal_ms = in_tube_ms(sample)
    conditions.update(drift_v=lambda: -3000, pressure_torr=lambda: 3, temperature_k=lambda: 350)
    expected_ms = nominal_ms * (4200 / 3000) * (3 / 4) * np.sqrt(300 / 350)
    assert in_tube_ms(sample) == pytest.approx(expected_ms, rel=1e-3)
    for volts in (0.0, 0.01):
        conditions["drift_v"] = lambda volts=volts: volts
        assert ions_by_scan(sample).sum() == 0


@pytest.mark.parametrize("kind", ["species", "digest"])
def test_a_species_elutes_as_a_gaussian_peak(kind):
    if kind == "species":
        sample, apex_s = [ONE_ION, "detector.species.0.elution={at_s=1.1, fwhm_s=0.8}"], 1.1
    else:
        sample = [
            *ONE_PEPTIDE,
            "detector.digest.gradient_s=2",
            "detector.digest.elution_fwhm_s=0.8",
        ]
        apex_s = load_config("sim-bench", sample).detector.digest.species()[0].elution.at_s
    ions = ions_by_scan([*sample, "detector.tof.dead_time_ns=0"], periods=12).sum(axis=1)
    expected = 2e6 * 2e-3 * 0.5 ** ((2 * (np.arange(12) * 0.2 - apex_s) / 0.8) ** 2)
    assert (np.abs(ions - expected) < 4 * np.sqrt(expected + 1) + 0.04 * expected.max()).all()
