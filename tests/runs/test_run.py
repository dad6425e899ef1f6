import numpy as np
import pytest

from acqd import AcqdError, demultiplex, open_run
from acqd.frame import OUT_OF_STEP, Flag
from acqd.storage.acq.writer import RunWriter
from tests.recordings import (
    BITS,
    SAMPLE,
    TUBE,
    encoded,
    header,
    record,
    spectrum,
    write_run,
    write_trace,
)


def test_frames_sums_traces_and_axes(run_file):
    with open_run(str(run_file)) as run:
        assert (run.frame_numbers, run.verdict) == ([1, 2, 3], "stopped")
        assert (run.header.sample, run.header.drift_tube) == (SAMPLE, TUBE)
        np.testing.assert_array_equal(run.raw(2).intensities.toarray(), encoded(spectrum(2)))
        np.testing.assert_array_equal(run.raw_sum([1, 3]).toarray(), encoded(spectrum(4)))
        assert run.decoded(2).intensities.toarray() == pytest.approx(spectrum(2))
        for total in (run.result(), run.decoded_sum()):
            assert total.intensities.toarray() == pytest.approx(spectrum(6))
        assert run.trace() == pytest.approx(spectrum(6).sum(axis=1))
        assert run.trace(398.4, width=1) == pytest.approx(spectrum(6)[:, 250])
        assert run.drift_ms[run.trace(574.1).argmax()] == pytest.approx(4.5)


def test_the_result_decodes_the_sum_so_that_single_ions_add_up(tmp_path):
    whole = encoded(spectrum() // 200 * 8)
    parts = [np.where(np.arange(60)[:, None] // 4 == n, whole, 0) for n in range(15)]
    path = write_run(tmp_path / "weak.acq", [record(n, part) for n, part in enumerate(parts, 1)])
    with open_run(path) as run:
        for total in (run.result(), run.decoded_sum()):
            assert total.intensities[45, 300] == pytest.approx(96)


def test_frames_that_lost_sync_stay_out_of_sums_unless_asked_for(tmp_path):
    path = write_run(tmp_path / "run.acq", [record(1), record(2, flags=Flag.LOST_SYNC)])
    with open_run(path) as run:
        assert run.raw_sum().sum() == spectrum(1).sum()
        assert run.raw_sum([1, 2]).sum() == spectrum(3).sum()
        assert "left out frame 2: lost sync" in run.result().warnings
        assert OUT_OF_STEP in run.decoded(2).warnings


def test_a_run_grows_while_it_is_open(tmp_path):
    writer = RunWriter.create(tmp_path / "live.acq", header())
    with open_run(writer.path) as run:
        with writer:
            assert (run.frame_numbers, run.verdict) == ([], None)
            for number in (1, 2):
                writer.add_frame(record(number))
                assert run.decoded(number).intensities.sum() == pytest.approx(
                    spectrum(number).sum()
                )
            writer.add_frame(record(3))
            writer.set_verdict("complete")
        assert (run.frame_numbers, run.verdict) == ([1, 2, 3], "complete")
    assert [path.name for path in tmp_path.iterdir()] == ["live.acq"]


def test_a_trace_is_decoded_by_the_sequence_given(tmp_path):
    raw = encoded(spectrum())[:, 250]
    with open_run(write_trace(tmp_path / "t.csv", raw), sequence=[*map(int, BITS)]) as run:
        assert run.trace() == pytest.approx(demultiplex(raw, BITS))
        with pytest.raises(AcqdError, match="no drift-time axis"):
            _ = run.drift_ms


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run.raw(9), "no raw frame 9"),
        (lambda run: run.decoded(0), "no frame 0"),
        (lambda run: run.raw_sum([]), "no frames to add up"),
        (lambda run: run.trace(5000), "no bin lies within"),
    ],
)
def test_what_is_not_there_is_named(run_file, ask, message):
    with open_run(run_file) as run, pytest.raises(AcqdError, match=message):
        ask(run)
