"""Spectra, arrays, peak lists and pictures of a run's decoded sum."""

import sys

import numpy as np
import pytest

from acqd import AcqdError, open_run
from tests.recordings import AXES, BITS, encoded, read_csv, record, spectrum, write_run, write_trace

IONS, MZ = spectrum(6), AXES.mz(np.arange(400))
CLOSE = {"abs": 1e-3 * IONS.max()}


def test_a_drift_spectrum_whole_and_of_a_window(acqd, run_file):
    acqd("spectrum", run_file, "-o", "all.csv")
    acqd("spectrum", run_file, "-o", "one.csv", "--mz", "398:399", "--drift-ms", "2:2.2")
    whole, one = read_csv("all.csv"), read_csv("one.csv")
    assert whole.dtype.names == ("drift_ms", "intensity")
    assert whole["intensity"] == pytest.approx(IONS.sum(axis=1), **CLOSE)
    assert one["drift_ms"] == pytest.approx([2, 2.1, 2.2])
    assert one["intensity"] == pytest.approx(IONS[20:23, 250], **CLOSE)


def test_a_mass_spectrum_plots_as_the_dense_one_would(acqd, run_file):
    acqd("spectrum", run_file, "-o", "out.csv", "--axis=mz", "--drift-ms=2:", "--mz=1:")
    found = read_csv("out.csv")
    line = np.interp(MZ, found["mz"], found["intensity"])
    assert line == pytest.approx(IONS[20:].sum(axis=0), **CLOSE)
    assert len(found) < 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run.acq -o out.csv --mz 5000:6000", "nothing lies between 5000 and 6000: mz runs from"),
        ("run.acq -o out.csv --mz 3:2", "--mz takes LOW:HIGH"),
        ("run.acq -o out.png", "must end in .csv"),
        ("trace.csv -o out.csv --axis mz", "no mass spectrum"),
        ("trace.csv -o out.csv --drift-ms 1:2", "no drift-time axis"),
        ("trace.csv -o trace.csv --force", "the input itself"),
    ],
)
def test_a_bad_request_leaves_no_file(acqd, run_file, tmp_path, arguments, message):
    write_trace(tmp_path / "trace.csv", IONS[:, 250])
    assert message in acqd("spectrum", *arguments.split(), fails=True).stderr
    assert not list(tmp_path.glob("*out*"))


def test_an_array_is_indexed_by_drift_time_and_mz(run_file):
    with open_run(run_file) as run:
        whole, part = run.to_xarray(), run.to_xarray([1], mz=(390, 410))
    assert (whole.dims, whole.drift_ms.units, whole.units) == (("drift_ms", "mz"), "ms", "counts")
    assert whole.to_numpy() == pytest.approx(IONS, **CLOSE)
    assert float(part.sel(drift_ms=2.1, mz=398.4, method="nearest")) == pytest.approx(1600, **CLOSE)


def test_a_trace_without_times_is_indexed_by_scan(tmp_path, monkeypatch):
    with open_run(write_trace(tmp_path / "t.csv", encoded(IONS)[:, 250]), sequence=BITS) as run:
        assert run.to_xarray().idxmax("scan") == 21
        monkeypatch.setitem(sys.modules, "xarray", None)
        with pytest.raises(AcqdError, match="'xarray' extra"):
            run.to_xarray()


def test_peaks_and_a_picture_for_a_notebook(tmp_path):
    ions = IONS * (MZ > 0)
    with open_run(write_run(tmp_path / "run.acq", [record(1, encoded(ions))])) as run:
        largest = max(run.peaks(), key=lambda peak: peak.area)
        figure = run.plot(tmp_path / "run.pdf")
    assert (largest.mz, largest.drift_ms) == pytest.approx((398.6, 2.1), rel=0.01)
    assert "Drift time (ms)" in {plot.get_xlabel() for plot in figure.axes}
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (tmp_path / "run.pdf").read_bytes().startswith(b"%PDF")
