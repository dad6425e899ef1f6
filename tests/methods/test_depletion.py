"""The simulated Faraday instrument, whose closing gate destroys up to 70 % of an element's ions."""

from functools import cache

import numpy as np
import pytest

from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.decoding import parse_sequence

WHOLE = ("method.spectrum_ms=null", "method.accumulations=100")
MAXIMAL = ("hadamard", *WHOLE, "method.sequence=maximal-8")
LEGENDRE = ("hadamard", *WHOLE, "method.sequence=legendre-251")
OVERSAMPLED = (
    *("hadamard", "method.spectrum_ms=null", "method.accumulations=30"),
    *("method.sequence=legendre-127", "method.scans_per_element=8"),
    "detector.sample_rate_hz=40000",
)
SYLVESTER = ("sylvester", "method.order=127", "detector.amplifier.noise_v=0.002")
NO_DEPLETION = "detector.depletion_mm=0"


@cache
def acquired(method, *settings):
    config = load_config(f"sim-faraday-{method}", ["detector.paced=false", *settings])
    header, (frame,) = acquire(config, 1)
    return config.method, header, frame.intensities


def decoded(*setup, **keys):
    method, header, raw = acquired(*setup)
    return method.model_copy(update=keys).decode(raw, header.axes)


def areas_and_worst_baseline(setup, spectrum):
    header = acquired(*setup)[1]
    drift_ms = header.axes.drift_ms(np.arange(len(spectrum)))
    near = [np.abs(drift_ms - ion.drift_ms) < 0.5 for ion in header.devices["detector"].known_ions]
    quiet = ~np.any(near, axis=0)
    spectrum = spectrum - np.median(spectrum[quiet])
    return [spectrum[rows].sum() for rows in near], np.abs(spectrum[quiet]).max() / spectrum.max()


@pytest.mark.parametrize("setup", [MAXIMAL, LEGENDRE, OVERSAMPLED, SYLVESTER], ids=str)
def test_the_ghost_goes_and_areas_are_those_of_a_perfect_gate(setup):
    result = decoded(*setup)
    areas, worst = areas_and_worst_baseline(setup, result.intensities)
    _, before = areas_and_worst_baseline(
        setup, decoded(*setup, correct_depletion=False).intensities
    )
    true_areas, noise = areas_and_worst_baseline(setup, decoded(*setup, NO_DEPLETION).intensities)
    assert worst < 2 * noise < before / 3
    assert areas == pytest.approx(true_areas, rel=0.01)
    assert result.intensities.sum() + result.unassigned == pytest.approx(acquired(*setup)[2].sum())


@pytest.mark.parametrize("setup", [MAXIMAL, LEGENDRE, OVERSAMPLED, SYLVESTER], ids=str)
def test_without_depletion_nothing_changes(setup):
    result = decoded(*setup, NO_DEPLETION)
    plain = decoded(*setup, NO_DEPLETION, correct_depletion=False)
    assert np.array_equal(result.intensities, plain.intensities)
    assert (result.unassigned, result.warnings) == (0, ())


def test_polarity_offset_and_units_do_not_matter():
    method, header, raw = acquired(*MAXIMAL)
    upside_down = method.decode(1e-9 * (3 - raw), header.axes).intensities
    assert 3 - 1e9 * upside_down == pytest.approx(decoded(*MAXIMAL).intensities, abs=1e-3)


def test_a_bent_baseline_is_neither_taken_for_a_ghost_nor_dented_by_its_removal():
    for setup in (MAXIMAL, (*MAXIMAL, NO_DEPLETION)):
        method, header, raw = acquired(*setup)
        straight = decoded(*setup).intensities
        bend = 0.03 * straight.max() * np.cos(2 * np.pi * np.arange(255) / 255)
        packets = np.flatnonzero(parse_sequence(method.sequence))
        bent = raw + np.mean([np.roll(bend, packet) for packet in packets], axis=0)
        result = method.decode(bent, header.axes).intensities
        assert result - bend == pytest.approx(straight, abs=0.01 * straight.max())


def test_only_a_ghost_that_could_hide_an_ion_is_warned_of():
    (warning,) = decoded(*MAXIMAL).warnings
    assert "9.9 ms after each peak" in warning
    assert decoded(*MAXIMAL, spectrum_ms=12).warnings == decoded(*LEGENDRE).warnings == ()


def test_a_weak_ion_under_a_legendre_ghost_is_recovered():
    weak = "{name='weak', mz=300, ccs_a2=200, ions_per_s=3e7}"
    strong = "{name='strong', mz=55, ccs_a2=109, ions_per_s=1e9}"
    setup = (*LEGENDRE, f"detector.species=[{strong}, {weak}]")
    (strong_area, weak_area), _ = areas_and_worst_baseline(setup, decoded(*setup).intensities)
    assert weak_area / strong_area == pytest.approx(0.03, rel=0.2)
