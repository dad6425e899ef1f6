import csv
import io
import json

import numpy as np
import pytest
from typer.testing import CliRunner

from acqd.cli import app
from acqd.errors import AcqdError

from .spectra import gaussian


def peaks(*arguments):
    """In this process, since importing scipy anew for each call would dominate the tests."""
    return CliRunner().invoke(app, ["peaks", *map(str, arguments)], catch_exceptions=False).stdout


def listed(*arguments):
    return json.loads(peaks(*arguments, "--json"))


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.csv"
    counts = np.rint(gaussian(500, 120, 8, 900) + gaussian(500, 300, 12, 300))
    path.write_text("".join(f"{row},{count:g}\n" for row, count in enumerate(counts)))
    return path


def test_a_plain_trace_is_listed_in_all_three_forms(trace, acqd_cli):
    first, second = json.loads(acqd_cli("peaks", trace, "--json").stdout)
    assert (first["scan"], second["scan"]) == pytest.approx((120, 300), abs=0.01)
    assert first["resolving_power"] == pytest.approx(15, rel=0.01)
    assert first["snr"] == pytest.approx(first["area"] ** 0.5, rel=0.01)
    assert "mz" not in first
    rows = list(csv.DictReader(io.StringIO(peaks(trace, "--csv"))))
    assert [float(row["area"]) for row in rows] == [first["area"], second["area"]]
    assert f"{first['snr']:.1f}" in peaks(trace)


def test_a_plain_trace_gets_a_mobility_from_a_given_time_axis_and_tube(trace):
    first, _ = listed(trace, "--scan-us", 50, "--tube", "sim-faraday-averaging")
    assert first["drift_ms"] == pytest.approx(6.0, abs=0.001)
    assert first["k0"] == pytest.approx(5**2 / (1750 * 0.006) * 273.15 / 343.15, rel=0.001)


def test_an_encoded_trace_is_decoded_when_its_sequence_is_given(tmp_path, acqd_cli):
    packet = np.rint(gaussian(350, 120, 8, 900))
    path = tmp_path / "encoded.csv"
    np.savetxt(path, sum(np.roll(packet, 50 * element) for element in (0, 1, 2, 4)), fmt="%d")
    as_it_is = acqd_cli("peaks", path, "--json")
    assert len(json.loads(as_it_is.stdout)) == 4
    assert "--sequence" in as_it_is.stderr
    (peak,) = listed(path, "--sequence", "1110100")
    assert peak["area"] == pytest.approx(4 * packet.sum(), rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--json", "--csv"], "choose one"),
        (["--threshold", "nan"], "0 to 1"),
        (["--mass", "-3"], "--mass"),
        (["--scan-us", "0"], "scan_us"),
        (["--tube", "sim-tfo"], "sim-tof"),
        (["--decoder", "poison"], "poisson"),
        (["--noise-window", "20"], "as in 20:25"),
        (["--noise-window", "0:25"], "no drift-time axis"),
        (["--direction", "left"], "up or down"),
        (["--drift-range", "5"], "as in 10:30"),
        (["--polarity", "plus"], "negative"),
        (["--calibrate-mz", "500=inf"], "two numbers"),
        (["--calibrate-mz", "500=501"], "no m/z axis"),
        (["--calibrate-ccs", "=200"], "MZ=CCS"),
        (["--calibrate-ccs", "500=200"], "no peak at m/z 500"),
    ],
)
def test_bad_options_are_named(trace, options, message):
    with pytest.raises(AcqdError, match=message):
        peaks(trace, *options)


def test_a_run_that_clipped_is_flagged_and_calibrated(tmp_path, acqd_cli):
    path = tmp_path / "run.acq"
    settings = ["paced=false", "range_v=0.5", "species.0.ions_per_s=5e9"]
    overrides = [f"--set=detector.{setting}" for setting in settings]
    acqd_cli("run", "sim-faraday-averaging", "--frames=1", "--workers=0", "-o", path, *overrides)
    reactant, product = listed(path, "--mass", 153.055, "--noise-window", "20:25")
    assert (reactant["saturated"], product["saturated"]) == (True, False)
    assert product["ccs"] == pytest.approx(127, rel=0.01)
    assert listed(path, "--mass", 153.055, "--calibrate-ccs", "@7.1=130")[1][
        "ccs"
    ] == pytest.approx(130)


@pytest.mark.parametrize("decoder", ["poisson", "inverse"])
def test_the_real_peptide_mixture(real_data, decoder):
    found = listed(next(real_data.glob("9pep*_encoded.uimf")), "--decoder", decoder)

    def ion(mz):
        matches = [peak for peak in found if abs(peak["mz"] - mz) < 0.04]
        return [(peak["charge"], round(peak["scan"]), peak["saturated"]) for peak in matches]

    assert len(found) < 200
    assert min(peak["scan"] for peak in found) > 90  # ghosts lie 72 scans before their ions
    assert ion(523.775) == [(2, 120, True)]  # angiotensin II
    assert ion(648.846) == [(2, 131, False)]  # angiotensin I
    assert ion(558.311) == [(3, 114, True), (3, 120, True)]  # neurotensin's conformers
    assert ion(569.958) == [(5, 116, True), (5, 121, True)]  # melittin's
    # These clipped. Their m/z are those of the formulas, and unclipped ions read 1 to 5 ppm low.
    for mz in (432.8998, 523.7745, 530.7880, 558.3105, 569.9581, 712.1958):
        assert min(abs(peak["mz"] / mz - 1) for peak in found if peak["saturated"]) < 8e-6
    heavily = [peak for peak in found if peak["saturated"] and peak["area"] > 5e6]
    assert all(peak["area_sd"] > 0.01 * peak["area"] for peak in heavily)  # so each was restored
    assert all(peak["snr"] > 3 and peak["mz_sd"] > 0 for peak in found)


@pytest.mark.parametrize("decoder", ["poisson", "inverse", "validated"])
@pytest.mark.parametrize(("name", "apex"), [("Raw_622.csv", 1705), ("Raw_1822.csv", 5878)])
def test_a_real_tune_mix_trace_has_one_ion(real_data, name, apex, decoder):
    sequence = "0000100101100111110001101110101"
    (peak,) = listed(real_data / name, "--sequence", sequence, "--decoder", decoder)
    assert peak["scan"] == pytest.approx(apex, abs=3)


def test_a_real_frame_with_long_tails_lists_the_ion_and_not_its_tail(real_data):
    found = listed(real_data / "uimfpy-test.uimf")
    strongest = [peak for peak in found if abs(peak["mz"] - 530.7) < 0.05]
    assert [(peak["charge"], round(peak["scan"])) for peak in strongest] == [(2, 1044), (2, 1060)]
    assert {peak.get("charge") for peak in found} == {None, 1, 2}
