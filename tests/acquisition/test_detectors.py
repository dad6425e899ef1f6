"""What real detectors do to a run: dead time, a period other than the config's, pulse heights."""

import json

import pytest

import acqd
from acqd.acquisition.checks import check
from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.hal import DeviceError, Flag

UNPACED = "detector.paced=false"
FILLED_S = 0.0912
"""The time for which the trap of `sim-tof` takes in ions, in each period."""


def run_and_list(acqd_cli, path, config, frames, *settings):
    """What the run printed, and each peak with the ion that it is."""
    options = [f"--set={setting}" for setting in (UNPACED, *settings)]
    done = acqd_cli("run", config, "--frames", frames, "-o", path, *options)
    with acqd.open_run(path) as run:
        ions = sorted(run.header.devices["detector"].known_ions, key=lambda ion: ion.mz)
    peaks = sorted(json.loads(acqd_cli("peaks", path, "--json").stdout), key=lambda p: p["mz"])
    return done.stderr, list(zip(peaks, ions, strict=True))


def test_one_anode_gives_true_areas_or_says_that_it_cannot(acqd_cli, tmp_path):
    species = ", ".join(
        f"{{name='ion', mz={mz}, charge=2, ccs_a2=343, ions_per_s={current}}}"
        for mz, current in ((450, 2e3), (500, 5e3), (550, 1e5))
    )
    settings = f"detector.species=[{species}]", "detector.tof={anodes=1, dead_time_ns=2}"
    printed, found = run_and_list(
        acqd_cli, tmp_path / "run.acq", "sim-tof", 4, "method.accumulations=10", *settings
    )
    assert "turn the source down" in printed
    assert [bool(peak.get("saturated")) for peak, _ in found] == [False, False, True]
    for peak, ion in found[:2]:
        assert peak["area"] == pytest.approx(ion.ions_per_s * FILLED_S * 40, rel=0.06)
    with acqd.open_run(tmp_path / "run.acq") as run:
        result = run.result()
        assert result.intensities.sum() + result.unassigned == pytest.approx(run.raw_sum().sum())


@pytest.mark.parametrize("name", ["sim-tof", "sim-tof-averaging"])
@pytest.mark.parametrize(("anodes", "warns"), [(1, True), (256, False)])
def test_a_single_frame_shows_saturation(name, anodes, warns):
    config = load_config(name, [UNPACED, f"detector.tof.anodes={anodes}"])
    header, (frame,) = acquire(config, 1)
    result = config.method.decode_frame(frame.intensities, header.axes)
    assert bool(result.saturated_bins) == any("saturated" in w for w in result.warnings) == warns


@pytest.mark.parametrize("period_us", [120, 100.2, 200, 80])
@pytest.mark.parametrize("name", ["sim-tof", "sim-digitizer"])
def test_a_run_is_refused_if_the_tof_has_another_period(name, period_us):
    settings = [UNPACED, f"detector.tof.period_us={period_us}", "detector.digest.peptides=0"]
    with pytest.raises(DeviceError, match=f"every {period_us} µs, but detector.period_us says 100"):
        acquire(load_config(name, settings), 1)


def test_a_period_within_a_thousandth_is_accepted():
    _, (frame,) = acquire(load_config("sim-tof", [UNPACED, "detector.tof.period_us=100.05"]), 1)
    assert frame.flags == Flag.NONE


def test_check_names_the_true_period():
    found = []
    config = load_config("sim-tof", [UNPACED, "detector.tof.period_us=120"])
    check(config, found.append, listen_s=0.2, driver_timeout_s=60)
    (problem,) = [finding for finding in found if finding.verdict == "problem"]
    assert "every 120 µs" in problem.detail


def test_a_digitizer_s_pulse_heights_run_through_the_pipeline(acqd_cli, tmp_path):
    species = ", ".join(
        f"{{name='ion', mz={mz}, charge=2, ccs_a2={ccs}, ions_per_s={current}}}"
        for mz, ccs, current in ((450, 300, 5e3), (500, 320, 2e4), (550, 343, 5e5))
    )
    sample = "detector.digest.peptides=0", "detector.chemical_noise.ions_per_s=0"
    path = tmp_path / "run.acq"
    _, found = run_and_list(
        acqd_cli, path, "sim-digitizer", 8, f"detector.species=[{species}]", *sample
    )
    assert [bool(peak.get("saturated")) for peak, _ in found] == [False, False, True]
    for peak, ion in found[:2]:
        assert (peak["mz"], peak["drift_ms"]) == pytest.approx((ion.mz, ion.drift_ms), abs=0.02)
        assert peak["area"] == pytest.approx(20 * ion.ions_per_s * FILLED_S * 8, rel=0.07)
    with acqd.open_run(path) as run:
        assert (run.axes.unit, run.axes.clip_level) == ("pulse heights", 255)
