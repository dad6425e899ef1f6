"""Stepped-field fits, against the simulator's physics."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

from acqd.analysis.peaks import Peak
from acqd.analysis.stepped_field import FieldStep, fit_stepped_field
from acqd.config import load_config
from acqd.errors import InputError
from acqd.header import DriftTube
from acqd_sim.ions import Species, TubeSettings
from tests.daemons import serving

VOLTS = (2700, 3100, 3600, 4100)
T0_MS = 4.0


def ion(ccs_a2, mz=500.0):
    return Species(name="", mz=mz, charge=2, ccs_a2=ccs_a2, ions_per_s=1)


def step(volts, ions, torr=4.0, true_volts=None, has_mz=True, noise_ms=lambda: 0.0):
    tube = {"length_m": 2.1, "pressure_torr": torr, "temperature_k": 300}
    true = TubeSettings(field_v_per_m=(true_volts or volts) / 2.1, **tube)
    peaks = [
        Peak(
            mz=one.mz if has_mz else None,
            charge=2,
            mass_da=2 * one.mz,
            drift_ms=true.drift_s(one) * 1e3 + T0_MS + noise_ms(),
            fwhm_ms=0.4,
            area=1e3,
            resolving_power=None,
            snr=None,
        )
        for one in ions
    ]
    return FieldStep(f"{volts} V", DriftTube(field_v_per_m=volts / 2.1, **tube), peaks)


@pytest.mark.parametrize("has_mz", [True, False], ids=["TOF", "Faraday plate"])
def test_close_conformers_are_followed_though_the_pressure_drifts_and_one_goes_missing(has_mz):
    ions = [ion(ccs) for ccs in (300, 306, 312, 400)]
    steps = [
        step(volts, ions[1:] if volts == 3100 else ions, torr=4 + 0.05 * n, has_mz=has_mz)
        for n, volts in enumerate(VOLTS)
    ]
    fits, warnings = fit_stepped_field(steps)
    assert [fit.ccs for fit in fits] == pytest.approx([300, 306, 312, 400], rel=1e-5)
    assert [fit.t0_ms for fit in fits] == pytest.approx([T0_MS] * 4)
    assert [(len(fit.points), fit.warning) for fit in fits] == [(3, None), *[(4, None)] * 3]
    assert warnings == []


@pytest.mark.parametrize("wrong", range(4))
@pytest.mark.parametrize("factor", [1.01, 0.8])
def test_one_wrong_voltage_is_no_line(wrong, factor):
    true_volts = [volts * (factor if n == wrong else 1) for n, volts in enumerate(VOLTS)]
    steps = [
        step(v, [ion(300)], true_volts=true) for v, true in zip(VOLTS, true_volts, strict=True)
    ]
    (fit,), _ = fit_stepped_field(steps)
    assert "not linear" in fit.warning
    assert len(fit.points) == 4


def test_a_peak_that_ignores_the_field_gets_no_cross_section():
    (fit,), _ = fit_stepped_field([step(v, [ion(300)], true_volts=6000 - v / 100) for v in VOLTS])
    assert (fit.k0, fit.ccs) == (None, None)
    assert "not a drifting ion" in fit.warning


def test_the_stated_error_is_the_real_one():
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        steps = [step(v, [ion(300)], noise_ms=lambda: rng.normal(0, 0.01)) for v in VOLTS * 3]
        (fit,), _ = fit_stepped_field(steps)
        assert fit.warning is None
        scores.append((fit.ccs - 300) / fit.ccs_sd)
    assert 0.8 < np.std(scores) < 1.35


def test_replicates_are_not_voltages():
    with pytest.raises(InputError, match="3 or more drift voltages, and these have 2"):
        fit_stepped_field([step(volts, [ion(300)]) for volts in (3000, 3000.5, 3001, 4000)])


def test_four_voltages_of_three_frames_give_the_benchs_six_peptides(tmp_path, acqd):
    plan = {"name": "fields", "frames": 3, "shuffle": True, "vary": {"drift_v": list(VOLTS)}}
    with serving(tmp_path, "sim-bench", ["detector.buffer_s=600"], "--workers", 0) as daemon:
        daemon.client.series(plan)
        daemon.client.wait_series()
    files = sorted(daemon.data_dir.glob("fields-*.acq"))
    done = acqd("ccs", *files, files[0], "--json", "--plot", "fit.png")
    assert "the same run" in done.stderr
    assert "not linear" not in done.stderr
    fits = json.loads(done.stdout)
    assert len(fits) == 6
    for fit, true in zip(fits, load_config("sim-bench").detector.species, strict=True):
        assert fit["mz"] == pytest.approx(true.mz, abs=0.02)
        assert fit["ccs"] == pytest.approx(true.ccs_a2, rel=0.005)
        assert fit["t0_ms"] == pytest.approx(1.2, abs=0.15)
    assert imread(tmp_path / "fit.png").std() > 0
    assert "3 or more" in acqd("ccs", *files[:2], fails=True).stderr
