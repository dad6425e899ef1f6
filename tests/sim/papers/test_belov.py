"""Trap multiplexing against averaging on the simulated bench, at equal time."""

import numpy as np
import pytest

from acqd.analysis.peaks import find_peaks
from acqd_sim.papers import belov
from acqd_sim.papers.measurement import Measurement, in_process


@pytest.fixture(scope="module")
def runs():
    return in_process("sim-tof", 8), in_process("sim-tof-averaging", 8)


@pytest.fixture(scope="module")
def summaries():
    # Scatter needs many frames. A weaker source makes them quick, and leaves the ratios alone.
    settings = ("detector.source_scale=0.2", "detector.tof.dark_counts_per_s=0")
    configs = ("sim-tof", "sim-tof-averaging")
    return [belov.summarise(in_process(config, 60, *settings)) for config in configs]


def test_multiplexing_uses_most_ions_and_is_six_times_as_precise(summaries):
    multiplexed, averaged = summaries
    assert multiplexed.ion_use == pytest.approx(0.72, abs=0.03)
    assert averaged.ion_use == pytest.approx(2 / 127, rel=0.06)
    assert belov.precision_gain(multiplexed, averaged) >= 6


def test_drift_times_and_widths_are_those_of_averaging(summaries):
    multiplexed, averaged = summaries
    assert len(multiplexed.peaks) == 6
    for peak, reference in zip(multiplexed.peaks, averaged.peaks, strict=True):
        assert peak.scan == pytest.approx(reference.scan, abs=1)
        # Averaging counts a few thousand of each ion, which give a width to 2.5 %.
        assert peak.fwhm_ms == pytest.approx(reference.fwhm_ms, rel=0.08)


def test_the_snr_gain_is_that_of_the_weighted_circulant(runs):
    multiplexed, averaged = runs
    # A white-noise gain of 4.7 over the mean packet, which is 45.6 / 64 of a full trap.
    assert belov.snr_gain(multiplexed, averaged) == pytest.approx(4.7 * 45.6 / 64, rel=0.1)


def test_trap_weights_remove_the_ghosts(runs):
    run = runs[0]
    equal, weighted, poisson = (
        belov.ghost(run.header, belov.first_ion_profile(run, **keys))
        for keys in belov.DECODINGS.values()
    )
    assert equal > 0.3
    assert weighted < 0.03
    assert poisson < 0.001


def test_fixed_fill_needs_no_weights():
    run = in_process("sim-tof-fixed-fill", 2)
    assert belov.ghost(run.header, belov.first_ion_profile(run, decoder="inverse")) < 0.03


@pytest.mark.parametrize("frames", [1, 4])
@pytest.mark.parametrize("decoder", ["inverse", "validated", "poisson", None])
def test_the_peak_list_is_the_sample_and_nothing_else(runs, decoder, frames):
    whole = runs[0] if decoder else runs[1]
    run = Measurement(whole.header, whole.raw[:frames], [])
    total = run.total(decoder=decoder) if decoder else run.total()
    found = find_peaks(total, run.header.axes, run.header.drift_tube)
    truth = belov.known_ions(run.header)
    assert [peak.charge for peak in found] == [ion.charge for ion in truth]
    assert np.allclose([peak.mz for peak in found], [ion.mz for ion in truth], rtol=0, atol=0.03)
    assert np.allclose([peak.ccs for peak in found], [ion.ccs_a2 for ion in truth], rtol=0.002)
