"""Other people's measurements, with default settings."""

import re

import numpy as np
import pytest
from scipy.signal import find_peaks

from acqd import demultiplex, open_run
from acqd.decoding import decode
from acqd_sim import measurements as real
from acqd_sim.scenes import area, ghost

# Apex, and the ghosts in per cent of `inverse` and `validated`, from plain NumPy.
IONS = {
    59874: (108, 5.76, 0.04),
    67991: (120, 7.88, 1.6),
    68709: (121, 5.65, 0.09),
    70503: (125, 7.47, 0.41),
    76801: (129, 11.44, 0.55),
    79782: (139, 11.98, 0.42),
}


@pytest.fixture(scope="module")
def frame(real_data):
    with open_run(real_data / real.UIMF_FILE) as run:
        return run.raw(1).intensities


@pytest.fixture(scope="module")
def results(frame):
    names = ("inverse", "validated", "poisson")
    return {name: decode(frame, real.UIMF_SEQUENCE, name) for name in names}


@pytest.mark.parametrize("column", IONS)
def test_the_peptides_are_in_place_and_without_ghosts(column, frame, results):
    apex, inverse, validated = IONS[column]
    traces = {name: real.trace(result.intensities, column) for name, result in results.items()}
    ghosts = {name: 100 * ghost(trace, real.UIMF_WINDOW) for name, trace in traces.items()}
    assert ghosts["inverse"] == pytest.approx(inverse, abs=0.006)
    assert ghosts["validated"] == pytest.approx(validated, abs=0.04)
    assert ghosts["poisson"] <= 0.05
    assert abs(traces["poisson"].argmax() - apex) <= 1
    kept = area(traces["poisson"], apex, real.UIMF_WINDOW)
    assert kept == pytest.approx(real.trace(frame, column).sum(), rel=0.03)


@pytest.mark.parametrize("column", [67991, 68709])
def test_both_conformers_survive(column, results):
    def maxima(name):
        trace = real.trace(results[name].intensities, column)[105:137]
        return find_peaks(trace, height=0.2 * trace.max())[0].tolist()

    assert len(maxima("poisson")) == 2
    assert maxima("poisson") == maxima("inverse")


def test_nearly_all_of_the_frame_is_assigned_and_its_clipping_is_flagged(results):
    result = results["poisson"]
    assert result.intensities.sum() + result.unassigned == pytest.approx(126_118_062)
    assert 0 < result.unassigned < 0.01 * 126_118_062
    assert len(result.warnings) == 1
    assert "clipped at 12,750" in result.warnings[0]


def test_estimated_weights_remove_a_third_of_the_ghosts(frame, results):
    weighted = decode(frame, real.UIMF_SEQUENCE, "inverse", weights="auto")
    assert weighted.weights == pytest.approx(
        [1.19, 1.14, 0.86, 1.13, 1.13, 0.86, 0.85, 0.84], abs=0.05
    )
    columns = real.strongest_unclipped(frame)
    before = real.median_ghost(results["inverse"].intensities, columns)
    assert real.median_ghost(weighted.intensities, columns) <= 2 / 3 * before


@pytest.mark.parametrize(
    ("sequence", "advice"),
    [
        (real.UIMF_SEQUENCE[::-1], f"reversed, as {real.UIMF_SEQUENCE}"),
        ("100110101111001", "check"),
    ],
)
def test_a_wrong_sequence_is_named(sequence, advice, frame):
    assert advice in decode(frame, sequence).warnings[0]


@pytest.mark.parametrize(
    ("name", "apex", "inverse", "limit"),
    [("622", 1705, 5.01, 0.0055), ("1822", 5878, 13.98, 0.007)],
)
def test_the_tune_mix_traces(name, apex, inverse, limit, real_data):
    raw = real.csv_trace(real_data, name)
    linear = demultiplex(raw, real.CSV_SEQUENCE, "inverse")
    assert 100 * ghost(linear, real.CSV_WINDOW) == pytest.approx(inverse, abs=0.006)
    result = decode(raw, real.CSV_SEQUENCE)
    assert result.intensities.argmax() == apex
    # What is left is real: other ions at m/z 622, and the peak's own tail at m/z 1822.
    assert ghost(result.intensities, real.CSV_WINDOW) <= limit
    assert area(result.intensities, apex, real.CSV_WINDOW) == pytest.approx(raw.sum(), rel=0.03)
    assert not result.warnings
    assert "reversed" in decode(raw, real.CSV_SEQUENCE[::-1]).warnings[0]


@pytest.mark.parametrize("rows", real.OVERLAYS)
def test_a_weak_copy_is_recovered_or_else_marked_as_doubtful(rows, real_data):
    raw = real.csv_trace(real_data, "622")
    result = decode(raw + real.OVERLAY * np.roll(raw, rows), real.CSV_SEQUENCE)
    place = (1705 + rows) % len(raw)
    marks = [a for a in result.ambiguities if a.first_scan <= place <= a.last_scan]
    assert bool(marks) == (rows % 200 == 0)  # only whole elements have a mirror
    shifts = [rows, *(mark.mirror_scan - 1705 for mark in marks)]
    assert sum(real.recovered(result.intensities, s) for s in shifts) == pytest.approx(1, abs=0.15)


def test_isomers_of_real_ions_stay_where_they_are(frame):
    def decoded(raw):
        return demultiplex(raw, real.UIMF_SEQUENCE)

    assert max(real.isomer_errors(frame, decoded, np.random.default_rng(0))) <= 0.15


def test_the_advice_for_a_mirrored_register_gives_the_right_drift_time(real_data):
    raw = real.csv_trace(real_data, "622")
    for given in ("maximal-5", real.CSV_SEQUENCE[::-1]):
        advised = re.search("reversed, as ([01]+)", decode(raw, given).warnings[0])[1]
        assert demultiplex(raw, advised).argmax() == 1705
