import json

import numpy as np
import pytest

import acqd
from acqd.acquisition.instrument import acquire
from acqd.analysis.peaks import find_peaks
from acqd.config import load_config
from acqd.errors import InputError
from acqd.hal import DetectorSpec
from acqd.header import Axes
from acqd.methods import parse_method

ADC = DetectorSpec("adc", 25.0, makes_clock=True)


def simulated_peaks(mode, *settings):
    config = load_config(f"sim-faraday-{mode}", ["detector.paced=false", *settings])
    header, (frame,) = acquire(config, 1)
    result = config.method.decode(frame.intensities, header.axes)
    assert len(result.intensities) == config.method.decoded_scans(header.axes)
    return find_peaks(result.intensities, header.axes), result, frame.intensities.sum()


def test_peaks_fall_where_averaging_puts_them_with_the_sources_areas():
    averaged, swept = simulated_peaks("averaging")[0], simulated_peaks("fourier")[0]
    assert [p.drift_ms for p in swept] == pytest.approx([p.drift_ms for p in averaged], abs=0.01)
    assert swept[1].area / swept[0].area == pytest.approx(1, abs=0.03)


def test_with_a_perfect_gate_the_spectrum_holds_the_ions_of_the_frame():
    _, result, total = simulated_peaks("fourier", "detector.depletion_mm=0")
    assert result.intensities.sum() == pytest.approx(total, rel=0.02)


@pytest.mark.parametrize(
    ("setting", "warning"),
    [("method.step_hz=160", "too coarse"), ("method.settling_ms=5", "raise method.settling_ms")],
)
def test_a_sweep_that_does_not_suit_the_slowest_ion_warns(setting, warning):
    config = load_config("sim-faraday-fourier", [setting])
    (text,) = config.method.plan(ADC, config.drift_tube).warnings
    assert warning in text


@pytest.mark.parametrize(
    ("keys", "detector", "message"),
    [
        ({"step_hz": 39}, ADC, "nearest that works is 38.986"),
        ({"stop_hz": 20_000}, ADC, "nearest that works is 10000"),
        ({"stop_hz": 100}, ADC, "at least 8 steps"),
        ({"step_hz": 0.01}, ADC, "give a period of"),
        ({"sweep_hz": [5, 8005]}, ADC, "only for recordings"),
        ({}, DetectorSpec("tdc", 100.0, 62_500, 1.6), "needs an ADC"),
    ],
)
def test_what_cannot_be_played_is_refused(keys, detector, message):
    with pytest.raises(InputError, match=message):
        parse_method({"name": "fourier", **keys}).plan(detector, None)


def two_gates(ions, first_hz, last_hz, rows=2000, sd_ms=0.12):
    """The share of the time in which an ion finds both gates open, averaged over its peak."""
    frequencies_hz, z = np.linspace(first_hz, last_hz, rows), np.linspace(-5, 5, 201)
    density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    trace = np.zeros(rows)
    for drift_ms, current in ions.items():
        cycles = np.outer(frequencies_hz, (drift_ms + sd_ms * z) / 1e3)
        trace += current * np.abs(cycles % 1 - 0.5) @ density
    return trace + np.random.default_rng(0).normal(0, 1e-3 * trace.mean(), rows)


def decode(trace, first_hz, last_hz):
    method = parse_method({"name": "fourier", "sweep_hz": [first_hz, last_hz]})
    axes = method.recording_axes(Axes(scans=len(trace)))
    return method.decode(trace, axes), axes


@pytest.mark.parametrize("sweep", [(5, 8005), (0, 10_000), (8005, 5), (10, 7000)])
@pytest.mark.parametrize(
    "ions",
    [{20: 100, 60: 5}, {55: 100, 70: 40}],
    ids=["an ion under a harmonic", "harmonics that fold back"],
)
def test_two_gates_give_each_ion_and_no_harmonic(ions, sweep):
    trace = two_gates(ions, *sweep)
    result, axes = decode(trace, *sweep)
    drift_ms, spectrum = axes.drift_ms(np.arange(2000)), result.intensities
    near = [np.abs(drift_ms - centre) < 0.6 for centre in ions]
    for rows, (centre, current) in zip(near, ions.items(), strict=True):
        assert spectrum[rows].sum() == pytest.approx(current * 2000 / 4, rel=0.05)
        assert np.average(drift_ms[rows], weights=spectrum[rows]) == pytest.approx(centre, abs=0.01)
    assert np.abs(spectrum[~np.any(near, axis=0)]).max() < 0.004 * spectrum.max()
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("drift_ms", "played", "given", "warning"),
    [
        (150, (5, 8005), (5, 8005), "too coarse for an ion slower than 124.9 ms"),
        (36, (5, 8005), (0, 8000), "out of phase"),
        (36, (5, 8005), (19, 8019), "out of phase"),
        (36, (5, 2005), (5, 2005), "before the signal's oscillation has died away"),
    ],
)
def test_a_doubtful_sweep_is_warned_of(drift_ms, played, given, warning):
    (text,) = decode(two_gates({drift_ms: 1}, *played), *given)[0].warnings
    assert warning in text


@pytest.mark.parametrize("trace", [np.zeros(100), np.random.default_rng(0).normal(5, 1, 2000)])
def test_a_trace_without_ions_gives_no_peak_and_no_warning(trace):
    result, axes = decode(trace, 5, 8005)
    assert (find_peaks(result.intensities, axes), result.warnings) == ([], ())


def test_the_real_recording_has_one_sharp_peak_and_no_third_harmonic(real_data, acqd_cli, tmp_path):
    path = real_data / "T8A_data.csv"
    (peak,) = json.loads(acqd_cli("peaks", path, "--sweep", "5:8005", "--json").stdout)
    assert peak["drift_ms"] == pytest.approx(36.38, abs=0.02)
    assert peak["fwhm_ms"] == pytest.approx(0.295, abs=0.02)
    acqd_cli("demux", path, "--sweep", "5:8005", "-o", tmp_path / "out.acq")
    with acqd.open_run(tmp_path / "out.acq") as run:
        result, near = run.result(), np.abs(run.drift_ms - 3 * 36.38) < 1
        assert run.axes.encoded_rows.at([0, 1999]) == pytest.approx([5, 8005])
    assert abs(result.intensities[near].sum()) < 0.04 * peak["area"]  # a ninth, if left in
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (100, {"sweep_hz": (5, 5)}, "1 Hz or more apart"),
        (100, {"sweep_hz": (-5, 50)}, "sweep_hz"),
        (10, {"sweep_hz": (5, 8005)}, "at least 64 rows"),
        (100, {"sweep_hz": (5, 8005), "sequence": "110"}, "not both"),
        (100, {"sweep_hz": (5, 8005), "weights": "auto"}, "no choice of weights"),
    ],
)
def test_a_sweep_that_cannot_be_is_refused(tmp_path, rows, options, message):
    np.savetxt(tmp_path / "trace.csv", np.random.default_rng(0).random(rows))
    with pytest.raises(InputError, match=message):
        acqd.open_run(tmp_path / "trace.csv", **options)
