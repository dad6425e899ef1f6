import json
import tomllib

import numpy as np
import pytest

from acqd import open_run
from acqd.analysis.calibration import (
    TUNE_MIX,
    KnownCrossSection,
    calibrate_cross_sections,
    calibrate_mz,
)
from acqd.analysis.calibration.mass import fit_mz
from acqd.analysis.peaks import find_peaks
from acqd.errors import InputError
from acqd.frame import Frame
from acqd.header import DriftTube, Header, Sample
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter
from tests.analysis.spectra import MIXTURE, TOF, TUBE, assert_lists, ion_frame

WIDE_TOF = TOF.model_copy(update={"bins": 60_000})
MISCALIBRATED = {"mz_slope_per_us": TOF.mz_slope_per_us * 1.0002, "mz_intercept_us": 0.004}
PEPTIDE = (530.788, 2, 343.0)


def write_run(path, ions, tube=TUBE, **header):
    """Ions of (m/z, charge, Å²) in `tube`, which also spend 3 ms outside it."""
    arriving = []
    for mz, charge, ccs_a2 in ions:
        reduced_da = 1 / (1 / (mz * charge) + 1 / 28.0134)
        k0 = 18509.86 * charge / (ccs_a2 * (reduced_da * tube.temperature_k) ** 0.5)
        cm_per_s = (
            k0 * 760 / tube.pressure_torr * tube.temperature_k / 273.15 * tube.field_v_per_m / 100
        )
        arriving.append((mz, charge, 30 + 1e6 * tube.length_m / cm_per_s, 30_000))
    axes = WIDE_TOF.model_copy(update=MISCALIBRATED)
    header = Header(
        axes=axes,
        drift_tube=tube,
        method={"name": "averaging", "period_ms": 127, "open_us": 100},
        **header,
    )
    with RunWriter.create(path, header, []) as writer, writer.transaction():
        writer.add_frame(FrameRecord.pack(Frame(1, ion_frame(arriving, axes=WIDE_TOF).astype(int))))
        writer.set_verdict("complete", "")
    return path


def tune_mix():
    return [(mz, 1, ccs_a2) for mz, ccs_a2 in TUNE_MIX.items()]


def test_the_tune_mix_has_the_masses_of_its_formulas():
    c, h, n, o, p, f = 12.0, 1.00782503, 14.00307401, 15.99491462, 30.97376200, 18.99840316
    proton, phosphazene = 1.00727647, 3 * n + 3 * p + 6 * o + 18 * h
    masses = [5 * c + 11 * h + n + 2 * o] + [
        phosphazene + 6 * c + 6 * i * (c + 2 * f) for i in range(5)
    ]
    assert list(TUNE_MIX) == pytest.approx([mass + proton for mass in masses], abs=2e-5)


def test_the_tune_mix_calibrates_another_run_at_another_pressure(acqd, tmp_path):
    done = acqd(
        "peaks",
        write_run(tmp_path / "tune.acq", tune_mix()),
        "--tune-mix",
        "--save-calibration=cal.toml",
    )
    assert (done.stderr.count(" ppm"), done.stderr.count(" %")) == (6, 6)
    assert "warning" not in done.stderr
    assert tomllib.loads((tmp_path / "cal.toml").read_text())["ccs"]["fixed_ms"] == pytest.approx(
        3, abs=0.02
    )

    sample = write_run(
        tmp_path / "sample.acq", [PEPTIDE], TUBE.model_copy(update={"pressure_torr": 3.7})
    )
    (before,) = json.loads(acqd("peaks", sample, "--json").stdout)
    assert abs(before["mz"] - 530.788) > 0.1
    assert abs(before["ccs"] - 343) > 20
    done = acqd("peaks", sample, "--json", "--calibration=cal.toml")
    (after,) = json.loads(done.stdout)
    assert (after["mz"], after["ccs"]) == (
        pytest.approx(530.788, rel=3e-6),
        pytest.approx(343, rel=0.001),
    )
    assert "-7.5%" in done.stderr
    with open_run(sample) as run:
        assert run.peaks(calibration="cal.toml")[0].as_dict() == after

    helium = write_run(tmp_path / "he.acq", [PEPTIDE], TUBE.model_copy(update={"gas": "He"}))
    assert "made in N2" in acqd("peaks", helium, "--calibration=cal.toml", fails=True).stderr
    again = acqd("peaks", "tune.acq", "--tune-mix", "--save-calibration=cal.toml", fails=True)
    assert "--force" in again.stderr


def test_a_calibrant_with_the_wrong_cross_section_is_named_and_left_out(acqd, tmp_path):
    ions = [(mz, 1, ccs_a2 * (1.05 if round(mz) == 922 else 1)) for mz, _, ccs_a2 in tune_mix()]
    done = acqd("peaks", write_run(tmp_path / "tune.acq", ions), "--tune-mix", "--json")
    assert "calibrant at m/z 922.009798 does not fit" in done.stderr
    found = [peak["ccs"] for peak in json.loads(done.stdout)]
    assert found == pytest.approx([ccs_a2 for _, _, ccs_a2 in ions], rel=0.002)


@pytest.mark.parametrize("wrong", range(5))
def test_a_mistyped_mass_is_named_and_left_out(wrong):
    true = np.array([200.0, 400, 600, 900, 1200])
    shown = true * (1.0001 + np.array([1, -2, 2, 0, -1]) * 1e-6)
    typed = true + 0.1 * (np.arange(5) == wrong)
    _, fit = fit_mz(TOF, list(zip(shown, typed, strict=True)))
    assert [calibrant.calibrated for calibrant in fit.calibrants] == pytest.approx(true, rel=1e-5)
    (warning,) = fit.warnings
    assert f"calibrant {typed[wrong]:g} does not fit" in warning
    assert fit_mz(TOF, list(zip(shown, true, strict=True)))[1].warnings == []


def test_three_calibrants_that_disagree_are_warned_of():
    (warning,) = fit_mz(TOF, [(200, 200), (600, 600.2), (900, 900)])[1].warnings
    assert "do not fit one line" in warning


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ({}, ["--tune-mix"], "found 0 of the tune mix's 6 ions"),
        ({"sample": Sample(polarity="negative")}, ["--tune-mix"], "positive ions"),
        ({}, ["--save-calibration=cal.toml"], "needs --tune-mix"),
        ({}, ["--calibration=missing.toml"], "missing.toml"),
        ({}, ["--calibration=bad.toml"], "not a calibration: mz.intercept_us: is missing"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(acqd, tmp_path, header, options, message):
    (tmp_path / "bad.toml").write_text("[mz]\nslope_per_us = 0.4\n")
    path = write_run(tmp_path / "run.acq", [PEPTIDE], **header)
    assert message in acqd("peaks", path, *options, fails=True).stderr
    assert not (tmp_path / "cal.toml").exists()


@pytest.mark.parametrize("wrong", [{"mz_intercept_us": 0.02}, {"mz_slope_per_us": None}])
def test_two_known_ions_calibrate_the_mz_of_the_rest(wrong):
    frame, axes = ion_frame(MIXTURE), TOF.model_copy(update=wrong)
    before = find_peaks(frame, axes)
    first, last = before[0], next(peak for peak in before if round(peak.scan) == 450)
    references = [(first.mz or first.bin, 195.088), (last.mz or last.bin, 712.197)]
    assert_lists(find_peaks(frame, calibrate_mz(axes, references)), MIXTURE)


@pytest.mark.parametrize("tube_known", [True, False])
def test_two_known_ions_remove_a_wrong_pressure_and_time_outside_the_tube(tube_known):
    frame = ion_frame(MIXTURE)
    true = find_peaks(frame, TOF, TUBE)
    tube = DriftTube(**TUBE.model_dump() | {"pressure_torr": 3.7}) if tube_known else None
    measured = find_peaks(frame, TOF.model_copy(update={"drift_zero_us": -3000}), tube)
    known = [KnownCrossSection(true[0].ccs, 195.09), KnownCrossSection(true[4].ccs, position=48)]
    calibrated = calibrate_cross_sections(measured, known, tube)
    assert [peak.ccs for peak in calibrated] == pytest.approx([peak.ccs for peak in true])
    if tube_known:
        assert [peak.k0 for peak in calibrated] == pytest.approx([peak.k0 for peak in true])


def test_a_calibration_that_cannot_be_right_is_refused():
    found = find_peaks(ion_frame(MIXTURE[:2]), TOF, TUBE)
    with pytest.raises(InputError, match="no peak at m/z 900"):
        calibrate_cross_sections(found, [KnownCrossSection(200, 900)], TUBE)
    with pytest.raises(InputError, match="same ion twice"):
        calibrate_mz(TOF, [(500, 500.1), (500, 500.1)])
    with pytest.raises(InputError, match="arriving sooner"):
        calibrate_mz(TOF, [(500, 700), (700, 500)])


@pytest.mark.parametrize("bin_ns", [0.25, 1.0, 4.0])
def test_a_calibration_holds_at_another_bin_width(bin_ns):
    def bin_of(mz, width_ns):  # bin 0 is centred half a bin after the extraction
        return (np.sqrt(mz) / 0.7 + 0.05) * 1e3 / width_ns - 0.5

    uncalibrated = TOF.model_copy(update={"bin_ns": 1.0, "mz_slope_per_us": None})
    saved, _ = fit_mz(uncalibrated, [(bin_of(mz, 1.0), mz) for mz in (322.048, 922.010)])
    axes = saved.calibrated_axes(uncalibrated.model_copy(update={"bin_ns": bin_ns}))
    assert axes.mz(bin_of(622.029, bin_ns)) == pytest.approx(622.029, rel=1e-8)
