"""Other people's measurements, with default settings."""

import numpy as np
import pytest
from scipy.signal import find_peaks

from acqd import demultiplex
from acqd.decoding import decode
from benchmarks import decode_data as real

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
    return real.uimf_frame(real_data)


@pytest.fixture(scope="module")
def results(frame):
    names = ("inverse", "validated", "poisson")
    return {name: decode(frame, real.UIMF_SEQUENCE, name) for name in names}


@pytest.mark.parametrize("column", IONS)
def test_the_peptides_are_in_place_and_without_ghosts(column, frame, results):
    apex, inverse, validated = IONS[column]
    traces = {name: real.trace(result.intensities, column) for name, result in results.items()}
    ghosts = {name: 100 * real.ghost(trace, real.UIMF_WINDOW) for name, trace in traces.items()}
    assert ghosts["inverse"] == pytest.approx(inverse, abs=0.006)
    assert ghosts["validated"] == pytest.approx(validated, abs=0.04)
    assert ghosts["poisson"] <= 0.1
    assert abs(traces["poisson"].argmax() - apex) <= 1
    area = real.area(traces["poisson"], real.UIMF_WINDOW)
    assert area == pytest.approx(real.trace(frame, column).sum(), rel=0.03)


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
    assert 0 < result.unassigned < 0.06 * 126_118_062
    assert len(result.warnings) == 1
    assert "clipped at 12,750" in result.warnings[0]


def test_estimated_weights_remove_a_third_of_the_ghosts(frame, results):
    weighted = decode(frame, real.UIMF_SEQUENCE, "inverse", weights="auto")
    assert weighted.weights == pytest.approx(
        [1.19, 1.14, 0.86, 1.13, 1.13, 0.86, 0.85, 0.84], abs=0.03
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


@pytest.mark.parametrize(("name", "apex", "inverse"), [("622", 1705, 5.01), ("1822", 5878, 13.98)])
def test_the_tune_mix_traces(name, apex, inverse, real_data):
    raw = real.csv_trace(real_data, name)
    linear = demultiplex(raw, real.CSV_SEQUENCE, "inverse")
    assert 100 * real.ghost(linear, real.CSV_WINDOW) == pytest.approx(inverse, abs=0.006)
    result = decode(raw, real.CSV_SEQUENCE)
    assert result.intensities.argmax() == apex
    assert real.ghost(result.intensities, real.CSV_WINDOW) <= 0.006
    assert real.area(result.intensities, real.CSV_WINDOW) == pytest.approx(raw.sum(), rel=0.03)
    assert not result.warnings
    assert "reversed" in decode(raw, real.CSV_SEQUENCE[::-1]).warnings[0]


@pytest.mark.parametrize(("rows", "reference"), real.OVERLAYS.items())
def test_a_weak_copy_is_recovered_as_well_as_richardson_lucy_does(rows, reference, real_data):
    raw = real.csv_trace(real_data, "622")
    decoded = demultiplex(raw + real.OVERLAY * np.roll(raw, rows), real.CSV_SEQUENCE)
    assert reference - 0.05 <= real.recovered(decoded, rows) <= 1.05
