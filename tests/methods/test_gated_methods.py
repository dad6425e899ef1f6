"""Each method's program is played into a plain model of a tube, and its frame decoded."""

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.sparse import csr_array

from acqd.errors import InputError
from acqd.hal import DetectorSpec, Line
from acqd.header import Axes, DriftTube
from acqd.methods import parse_method

ADC = DetectorSpec("adc", 100.0, makes_clock=True)
TDC = DetectorSpec("tdc", 100.0, 62_500, 1.6)
TRAPPED = {"sequence": "maximal-7", "scans_per_element": 10, "open_us": 100}


def method(name, **keys):
    return parse_method({"name": name, **keys})


def high(step, line=Line.GATE):
    return (step.program.levels & line) > 0


def chen_spectrum(rows):
    time_ms = np.arange(rows) * 0.1
    return sum(
        height * np.exp(-0.5 * ((time_ms - drift_ms) / 0.1) ** 2)
        for height, drift_ms in ((1000, 6.5), (500, 10.5))
    )


def record(step, spectrum, packets=None):
    """Ions arrive only after the gate let them in: the convolution is linear, not cyclic."""
    ticks = step.discard_ticks + step.record_ticks
    gate = np.resize(high(step) if packets is None else packets, ticks).astype(float)
    arrivals = np.convolve(gate, spectrum)[step.discard_ticks : ticks]
    return arrivals.reshape(-1, step.rows).sum(axis=0)


def measure(chosen, spectrum, packets=None):
    (step,) = chosen.plan(ADC, None).steps
    raw = record(step, spectrum, packets)
    return raw, chosen.decode(raw, Axes(scans=step.rows, scan_us=100, unit="volts"))


def relative_error(decoded, spectrum):
    expected = np.pad(spectrum, (0, len(decoded) - len(spectrum)))
    return np.abs(decoded / decoded.sum() * expected.sum() - expected).max() / expected.max()


def test_averaging_opens_once_a_period():
    chosen = method("averaging", period_ms=25.5, open_us=200, accumulations=3)
    plan = chosen.plan(ADC, None)
    assert np.flatnonzero(high(plan.steps[0])).tolist() == [0, 1]
    assert np.flatnonzero(high(plan.steps[0], Line.MARKER)).tolist() == [0]
    assert (plan.open_us, plan.steps[0].rows, plan.steps[0].record_ticks) == (200, 255, 765)
    raw, result = measure(chosen, chen_spectrum(130))
    assert np.array_equal(result.intensities, raw)


def test_the_gate_opens_for_part_of_an_element_or_stays_open():
    def gate(**keys):
        chosen = method("hadamard", sequence="110", scans_per_element=3, **keys)
        return "".join(str(int(level)) for level in high(chosen.plan(ADC, None).steps[0]))

    assert gate(open_us=100) == "100100000"
    assert gate() == "111111000"


@pytest.mark.parametrize(
    ("keys", "distorted"),
    [
        ({}, False),
        ({"priming_periods": 0}, True),
        ({"cold_start_ms": 15, "accumulations": 11}, True),
    ],
)
def test_only_a_cold_start_distorts(keys, distorted):
    spectrum = chen_spectrum(130)
    raw, result = measure(method("hadamard", sequence="maximal-8", **keys), spectrum)
    error = relative_error(result.intensities, spectrum)
    assert error > 0.1 if distorted else error < 1e-10
    assert len(result.intensities) == 255
    assert result.intensities.sum() + result.unassigned == pytest.approx(raw.sum())


@pytest.mark.parametrize(("order", "scans_per_element"), [(7, 1), (7, 3), (63, 2), (255, 1)])
def test_sylvester_is_exact_without_priming(order, scans_per_element):
    chosen = method(
        "sylvester", order=order, scans_per_element=scans_per_element, open_us=100, tail_ms=13
    )
    spectrum = chen_spectrum(130)
    raw, result = measure(chosen, spectrum)
    assert relative_error(result.intensities, spectrum) < 1e-10
    assert result.intensities.sum() == pytest.approx(raw.sum())


def test_sylvester_plays_the_papers_matrix_in_the_papers_time():
    (step,) = method("sylvester").plan(ADC, None).steps
    rows = high(step).reshape(255, 355)
    assert np.array_equal(rows[:, :255], hadamard(256)[1:, 1:] == 1)
    assert not rows[:, 255:].any()
    assert step.record_ticks * 100e-6 == pytest.approx(9.05, abs=0.005)


def test_sylvester_refuses_a_frame_of_another_shape():
    with pytest.raises(InputError, match="255 equal rows"):
        method("sylvester").decode(np.zeros(1000), Axes(scans=1000))


def saturating_trap(step, capacity_ticks):
    packets, held = np.zeros(step.rows), 0
    for tick, is_open in enumerate(np.tile(high(step), 2)):
        packets[tick % step.rows] = held * is_open
        held = 0 if is_open else min(held + 1, capacity_ticks)
    return packets


def test_trap_weights_remove_the_ghosts_of_unequal_packets():
    weighted = method("hadamard", **TRAPPED, trap_saturation_ms=2)
    packets, spectrum = saturating_trap(weighted.plan(ADC, None).steps[0], 20), chen_spectrum(130)

    def error(**keys):
        chosen = method("hadamard", **TRAPPED, **keys)
        return relative_error(measure(chosen, spectrum, packets)[1].intensities, spectrum)

    assert error(trap_saturation_ms=2) < 1e-10
    assert error(weights=packets[packets > 0].tolist()) < 1e-10
    assert error(trap_saturation_ms=2, weights="equal") > 0.2


def test_fixed_fill_admits_ions_for_the_same_time_before_every_packet():
    chosen = method("hadamard", **TRAPPED, trap_fill_us=500, trap_saturation_ms=2)
    (step,) = chosen.plan(TDC, None).steps
    expected = sum(np.roll(high(step), -ticks) for ticks in range(1, 6))
    assert np.array_equal(high(step, Line.PHASE_A), expected)
    assert measure(chosen, chen_spectrum(130))[1].weights is None


def test_volts_are_inverted_even_when_none_is_negative():
    chosen, raw = method("hadamard", sequence="1110100"), np.array([5.0, 5, 5, 0, 5, 0, 0])
    assert chosen.decode(raw, Axes(scans=7, unit="volts")).decoder == "inverse"
    assert chosen.decode(raw, Axes(scans=7)).decoder == "poisson"


def test_an_imported_frame_needs_only_its_sequence():
    packet = np.zeros((28, 3))
    packet[9, 1] = 50
    raw = csr_array(sum(np.roll(packet, 4 * element, axis=0) for element in (0, 1, 2, 4)))
    result = method("hadamard", sequence="1110100").decode(raw, Axes(scans=28, bins=3))
    assert result.intensities.toarray() == pytest.approx(4 * packet, abs=1e-3)


def test_baseline_correction_flattens_the_kept_spectrum_and_spares_its_peaks():
    rows = np.arange(255)
    spectrum = chen_spectrum(255)
    bent = spectrum + 80 * (rows / 255) ** 4 - 50 * rows / 255 + 20
    chosen = method("hadamard", sequence="maximal-10", spectrum_ms=25.5, baseline_order=4)
    assert measure(chosen, bent)[1].intensities / 512 == pytest.approx(spectrum, abs=0.05)


@pytest.mark.parametrize(
    ("name", "keys", "detector", "message"),
    [
        ("averaging", {"open_us": 170}, DetectorSpec("adc", 25.0), "nearest that works is 175"),
        ("averaging", {"period_ms": 25.53}, ADC, "nearest that works is 25.5"),
        ("averaging", {"period_ms": 1, "open_us": 1000}, ADC, "nearest that works is 900"),
        ("averaging", {"period_ms": 1e12}, ADC, "nearest that works"),
        ("averaging", {"period_ms": 1e308}, ADC, "period_ms"),
        ("averaging", {"accumulations": 10**12}, ADC, "accumulations"),
        ("hadamard", {"sequence": "111"}, ADC, "method.sequence"),
        ("hadamard", {"open_us": 300, "scans_per_element": 2}, TDC, "nearest that works is 200"),
        ("hadamard", {"sequence": "maximal-16", "scans_per_element": 10**6}, TDC, "nearest"),
        ("hadamard", {"cold_start_ms": 1e9}, ADC, "cold_start_ms"),
        ("hadamard", {"decoder": "poisson"}, ADC, "nearest that works is 'inverse'"),
        ("hadamard", {"baseline_order": 4}, TDC, "no baseline"),
        ("hadamard", {"weights": [1, 2]}, TDC, "64 packets, but 2 weights"),
        ("hadamard", {"weights": [1, -2]}, TDC, "list of positive numbers"),
        ("hadamard", {"sequence": "101101100", "weights": "fit"}, TDC, "'auto'"),
        ("hadamard", {"trap_saturation_ms": 2}, TDC, "only while the gate is closed"),
        ("hadamard", {**TRAPPED, "trap_fill_us": 1000}, TDC, "nearest that works is 900"),
        ("sylvester", {"order": 256}, ADC, "nearest that works is 255"),
        ("sylvester", {"order": 1023, "tail_ms": 1e6}, ADC, "nearest that works"),
        ("sylvester", {}, TDC, "nearest that works is 'hadamard'"),
    ],
)
def test_what_does_not_fit_is_refused(name, keys, detector, message):
    with pytest.raises(InputError, match=message):
        method(name, **keys).plan(detector, None)


@pytest.mark.parametrize(
    ("name", "keys", "warning"),
    [
        ("averaging", {"period_ms": 60}, None),
        ("averaging", {"period_ms": 40}, "drifts for 50.3 ms, longer than the 40 ms period"),
        ("hadamard", TRAPPED, None),
        ("hadamard", {**TRAPPED, "sequence": "maximal-5"}, "longer than the 31 ms period"),
        ("hadamard", {**TRAPPED, "sequence": "maximal-9", "scans_per_element": 2}, "0.428 ms wide"),
        ("hadamard", {**TRAPPED, "spectrum_ms": 25}, "cut off"),
        ("sylvester", {"tail_ms": 51}, None),
        ("sylvester", {}, "longer than the 10 ms tail"),
    ],
)
def test_a_method_that_does_not_suit_the_slowest_ion_warns(name, keys, warning):
    # K = 1e-4 × (760 / 4) × (300 / 273.15) m²/Vs, so 2.1 m at 2 kV/m takes 50.3 ms.
    tube = DriftTube(
        length_m=2.1, field_v_per_m=2000, pressure_torr=4, temperature_k=300, lowest_k0_cm2_per_vs=1
    )
    warnings = method(name, **keys).plan(ADC, tube).warnings
    assert len(warnings) == (warning is not None)
    assert all(warning in text for text in warnings)
