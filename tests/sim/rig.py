"""Running a simulated gate and detector together."""

from contextlib import contextmanager

import numpy as np

from acqd.hal import Program
from acqd_sim.adc import SimAdc
from acqd_sim.gate import SimGate
from acqd_sim.tdc import SimTdc

from ..contract.detector import read_ticks

ION = {"name": "ion", "mz": 530.78, "charge": 2, "ccs_a2": 343, "ions_per_s": 1e7}
CLEAN_TOF = {"dead_time_ns": 0, "dark_counts_per_s": 0}
QUIET = {"noise_v": 0, "drift_v": 0}


def make(driver, **settings):
    return driver(driver.settings_model.parse(settings))


def tdc(**settings):
    return make(SimTdc, **{"paced": False} | settings)


def adc(**settings):
    return make(SimAdc, **{"paced": False} | settings)


def opening(at, period, tick_hz=10e3):
    return Program.gating(np.isin(np.arange(period), at), tick_hz)


@contextmanager
def running(detector, program, **gate_settings):
    with make(SimGate, **gate_settings) as gate, detector:
        gate.load(program)
        detector.start()
        gate.arm()
        yield gate


def record(detector, program, ticks=None, **gate_settings):
    with running(detector, program, **gate_settings):
        return read_ticks(detector, ticks or program.ticks)


def ions_per_scan(block):
    return np.diff(block.offsets)


def moments(values):
    """The centre and the standard deviation of a peak, in ticks."""
    ticks = np.arange(len(values))
    centre = np.average(ticks, weights=values)
    return centre, np.sqrt(np.average((ticks - centre) ** 2, weights=values))


def truth(detector):
    with detector:
        return detector.identity.known_ions
