import numpy as np
import pytest
from scipy import constants

from acqd.hal import Flag, Program

from .rig import QUIET, adc, moments, opening, record, truth

ION = {"name": "ion", "mz": 153.055, "ccs_a2": 127, "ions_per_s": 2e10}
STEADY_V = 2e10 * constants.e * 1.2e9
STEP_V = 10 / 2**16


def one_ion(**settings):
    return adc(**{"species": [ION], "amplifier": QUIET, "sample_rate_hz": 200e3} | settings)


def pulse(detector, open_us):
    return record(detector, opening(range(open_us // 5), 2400, 200e3)).volts


def test_an_open_gate_gives_current_times_gain_once_the_ions_arrive():
    doubly_charged = one_ion(species=[ION | {"charge": 2}], source_scale=0.25)
    volts = record(doubly_charged, opening([0, 1], 2, 200e3), 12_000).volts
    assert not volts[:600].any()
    np.testing.assert_allclose(volts[1000:], STEADY_V / 2, atol=STEP_V)


@pytest.mark.parametrize("open_us", [50, 100, 175, 1000])
@pytest.mark.parametrize("ccs_a2", [90, 150])
def test_a_closing_gate_costs_the_time_to_cross_its_depletion_region(open_us, ccs_a2):
    detector = one_ion(species=[ION | {"ccs_a2": ccs_a2}])
    crossing_us = truth(detector)[0].drift_ms * 1e3 * 0.5 / 50
    effective_us = pulse(detector, open_us).sum() * 5 / STEADY_V
    assert effective_us == pytest.approx(max(0, open_us - crossing_us), abs=0.02)


@pytest.mark.parametrize("bandwidth_hz", [1000, 8000])
def test_the_amplifier_delays_and_widens_a_peak_by_its_time_constant(bandwidth_hz):
    detector = one_ion(depletion_mm=0, amplifier=QUIET | {"bandwidth_hz": bandwidth_hz})
    drift_us, tau_us = truth(detector)[0].drift_ms * 1e3, 1e6 / (2 * np.pi * bandwidth_hz)
    diffusion_us = drift_us * np.sqrt(2 * constants.k * 343.15 / (constants.e * 1750))
    centre, sigma = moments(pulse(detector, 100))
    assert centre * 5 == pytest.approx(50 + drift_us + tau_us, abs=0.5)
    assert sigma * 5 == pytest.approx(np.sqrt(100**2 / 12 + diffusion_us**2 + tau_us**2), rel=0.01)


def test_noise_is_white():
    amplifier = {"noise_v": 0.02, "drift_v": 0, "offset_v": -0.1}
    volts = record(adc(amplifier=amplifier), opening([], 20_000)).volts
    assert volts.mean() == pytest.approx(-0.1, abs=0.001)
    assert volts.std() == pytest.approx(0.02, rel=0.02)
    assert abs(np.corrcoef(volts[1:], volts[:-1])[0, 1]) < 0.03


def test_the_baseline_wanders_slowly():
    amplifier = {"noise_v": 0, "drift_v": 0.05, "drift_s": 0.01}
    volts = record(adc(amplifier=amplifier, species=[]), opening([], 40_000)).volts
    assert volts.std() == pytest.approx(0.05, rel=0.25)
    assert np.corrcoef(volts[10:], volts[:-10])[0, 1] > 0.98


@pytest.mark.parametrize(("offset_v", "limit_v"), [(0, 1 - 2 / 2**16), (-10, -1)])
def test_sixteen_bits_clip_and_say_so(offset_v, limit_v):
    detector = one_ion(range_v=1, amplifier=QUIET | {"offset_v": offset_v})
    block = record(detector, opening(range(100), 2400, 200e3))
    assert block.flags == Flag.SATURATED
    assert block.volts[np.abs(block.volts).argmax()] == limit_v
    np.testing.assert_array_equal(block.volts * 2**15 % 1, 0)


def test_the_signal_does_not_depend_on_where_time_is_cut():
    rng = np.random.default_rng(2)
    program = Program.gating(rng.random(1500) < 0.6, 10e3)
    detector = adc(amplifier=QUIET, source_scale=20, depletion_mm=1.5)
    signal = detector.signal(rng)
    pieces = np.split(program.levels, np.sort(rng.integers(1500, size=100)))
    volts = np.concatenate([signal.respond(piece).volts for piece in pieces])
    assert volts.max() > 1
    np.testing.assert_allclose(volts, record(detector, program).volts, atol=1.01 * STEP_V)
