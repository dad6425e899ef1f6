import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants

from acqd.hal import Flag, Line, Program
from acqd_sim.ions import Ion, Species, isotope_pattern
from acqd_sim.tof import counted

from .rig import CLEAN_TOF, ION, ions_per_scan, moments, opening, record, tdc, truth

FULL_TRAP = ION["ions_per_s"] * 2e-3


def one_ion(**settings):
    return tdc(**{"species": [ION], "tof": CLEAN_TOF} | settings)


def assert_poisson(count, expected):
    assert abs(count - expected) <= 4.5 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("gas", "gas_da", "length_m", "torr", "kelvin"),
    [("N2", 28.013, 2.1, 4.0, 300), ("N2", 28.013, 0.84, 2.8, 300), ("He", 4.0026, 2.1, 8.0, 400)],
)
def test_a_packet_drifts_and_spreads_as_theory_says(gas, gas_da, length_m, torr, kelvin):
    kt, charge = constants.k * kelvin, 2 * constants.e
    reduced = 1061.56 * gas_da / (1061.56 + gas_da) * constants.atomic_mass
    density = torr * constants.torr / kt
    mobility = 3 * charge / (16 * density * 343e-20) * np.sqrt(2 * np.pi / (reduced * kt))
    drift_scans = length_m / (mobility * 2000) / 100e-6
    resolving_power = np.sqrt(charge * 2000 * length_m / (16 * kt * np.log(2)))
    tube = {"gas": gas, "length_m": length_m, "pressure_torr": torr, "temperature_k": kelvin}
    detector = one_ion(tube=tube, source_scale=10)

    centre, sigma = moments(ions_per_scan(record(detector, opening([0], 1270))))

    assert centre == pytest.approx(0.5 + drift_scans, abs=0.02)
    # The gate opening and the extraction window each add a uniform spread of one scan.
    diffusion = drift_scans / resolving_power / 2.3548
    assert sigma == pytest.approx(np.sqrt(diffusion**2 + 2 / 12), rel=0.02)
    (known,) = truth(detector)
    assert known.drift_ms == pytest.approx(drift_scans / 10, rel=1e-4)
    assert known.k0_cm2_per_vs == pytest.approx(1e4 * mobility * density / 2.68678e25, rel=1e-4)
    assert known.ions_per_s == 1e8


def test_the_tube_starts_cold_and_carries_ions_into_the_next_period():
    counts = ions_per_scan(record(one_ion(), opening([250], 300), 1200))
    assert counts[:660].sum() == 0
    assert_poisson(counts[660:690].sum(), FULL_TRAP)
    assert_poisson(counts[960:990].sum(), FULL_TRAP)


def test_a_closed_gate_leaves_only_dark_counts_spread_evenly():
    block = record(tdc(tof={"dark_counts_per_s": 1e5}), opening([], 2000))
    for quarter in np.bincount(block.bins * 4 // 62_500):
        assert_poisson(quarter, 5000)


def test_a_detector_on_another_bench_sees_no_gate():
    block = record(one_ion(bench="elsewhere"), opening([0], 600))
    assert (len(block.bins), block.markers.sum()) == (0, 0)


@pytest.mark.parametrize(("gap_scans", "filled_ms"), [(9, 0.9), (19, 1.9), (20, 2.0), (69, 2.0)])
def test_the_trap_fills_until_it_saturates(gap_scans, filled_ms):
    block = record(one_ion(), opening([245, 246 + gap_scans], 1000))
    assert_poisson(len(block.bins), FULL_TRAP + ION["ions_per_s"] * filled_ms / 1e3)


def test_the_trap_keeps_what_a_short_opening_leaves_and_empties_only_once():
    slow = {"release_us": 400}
    assert_poisson(len(record(one_ion(trap=slow), opening([0], 600)).bins), FULL_TRAP / 4)
    assert_poisson(len(record(one_ion(trap=slow), opening(range(50), 600)).bins), FULL_TRAP)


def test_a_gated_entrance_fills_the_trap_only_while_it_is_open():
    program = opening([10, 60, 200], 800)
    program.levels[[5, 6, 7, 55, 56, 57]] |= np.uint8(Line.PHASE_A)
    counts = ions_per_scan(record(one_ion(trap={"gated_entrance": True}), program))
    for packet, ions in zip(np.split(counts, [457, 550]), [3000, 3000, 0], strict=True):
        assert_poisson(packet.sum(), ions)


def test_without_a_trap_every_ion_of_the_open_time_arrives_once():
    is_open = np.append(np.random.default_rng(1).random(700) < 0.5, np.zeros(500, bool))
    block = record(one_ion(trap={"enabled": False}), Program.gating(is_open, 10e3))
    assert_poisson(len(block.bins), is_open.sum() * 100e-6 * ION["ions_per_s"])


def test_a_gate_on_its_own_clock_opens_between_extractions():
    levels = np.zeros(4000, np.uint8)
    levels[1001] = Line.GATE
    detector = one_ion(trap={"enabled": False}, source_scale=100)
    block = record(detector, Program(levels, 30_000, "internal"), 1000)
    tick_s = 667 / 20e6
    assert_poisson(len(block.bins), 1e9 * tick_s)
    arrival_s = 1001.5 * tick_s + truth(detector)[0].drift_ms / 1e3
    assert moments(ions_per_scan(block))[0] == pytest.approx(arrival_s / 100e-6, abs=0.15)


def test_counts_scatter_as_poisson():
    steady = one_ion(trap={"enabled": False}, source_scale=0.01)
    counts = ions_per_scan(record(steady, opening([0, 1], 2), 10_000))[500:]
    assert counts.mean() == pytest.approx(10, rel=0.02)
    assert counts.var() == pytest.approx(10, rel=0.06)


def test_flight_times_give_the_mass_its_isotopes_and_the_resolving_power():
    tof = CLEAN_TOF | {"slope_per_us": 0.5, "intercept_us": 0.3, "resolving_power": 5000}
    block = record(one_ion(tof=tof, bin_ns=0.2), opening([0], 600))
    mz = (0.5 * ((block.bins + 0.5) * 0.2e-3 - 0.3)) ** 2
    first, second = (mz[abs(mz - centre) < 0.25] for centre in (530.78, 531.28))
    assert first.mean() == pytest.approx(530.78, abs=0.002)
    assert second.mean() - first.mean() == pytest.approx(0.5015, abs=0.003)
    assert 530.78 / (2.3548 * first.std()) == pytest.approx(5000, rel=0.03)
    assert_poisson(len(first), FULL_TRAP * isotope_pattern(Species(**ION))[1][0])


def test_the_isotope_pattern_is_near_that_of_a_real_peptide():
    # Angiotensin I is C62 H89 N17 O14.
    elements = [
        (62, [0.9893, 0.0107]),
        (89, [0.999885, 0.000115]),
        (17, [0.99636, 0.00364]),
        (14, [0.99757, 0.00038, 0.00205]),
    ]
    exact = [1.0]
    for atoms, abundances in elements:
        for _ in range(atoms):
            exact = np.convolve(exact, abundances)
    _, shares = isotope_pattern(Ion(name="angiotensin I", mz=432.89, charge=3, ions_per_s=1))
    np.testing.assert_allclose(shares[:5], exact[:5], atol=0.02)


@pytest.mark.parametrize("anodes", [1, 4])
def test_dead_time_follows_the_law_of_a_nonparalysable_counter(anodes):
    tof = {"dark_counts_per_s": 1e7, "dead_time_ns": 100, "anodes": anodes}
    block = record(tdc(species=[], tof=tof), opening([], 250))
    assert len(block.bins) / 0.025 == pytest.approx(1e7 / (1 + 1 / anodes), rel=0.007)


@given(st.lists(st.integers(0, 60), min_size=1), st.integers(1, 10))
def test_dead_time_agrees_with_counting_one_by_one(hits, dead_time):
    hits, expected = np.sort(hits), []
    for hit in hits:
        if not expected or hit - expected[-1] >= dead_time:
            expected.append(hit)
    assert hits[counted(hits, dead_time)].tolist() == expected


def test_a_flood_of_ions_overflows_instead_of_filling_memory():
    block = record(one_ion(species=[ION | {"ions_per_s": 1e12}]), opening([0], 500))
    assert block.flags == Flag.OVERFLOW
    assert 1e6 < len(block.bins) < 3e6
