"""A file of each format version must open, whole, for ever. Neither it nor its test may change.

`format-1.acq` is a simulated run with a missed pulse. A loss and a failure were added with SQL.
`format-2.acq` is two weak frames of `sim-bench`, with their readings. An ambiguity was added.
"""

import shutil
from pathlib import Path

import pytest

import acqd
from acqd.errors import FileError
from acqd.storage.acq.reader import FORMAT_VERSION
from tests.service.checks import rows

FOLDER = Path(__file__).parent


def test_there_is_a_file_of_every_version():
    for version in range(1, FORMAT_VERSION + 1):
        assert rows(FOLDER / f"format-{version}.acq", "PRAGMA user_version") == [(version,)]


def test_version_1_opens_whole(tmp_path):
    with acqd.open_run(shutil.copy(FOLDER / "format-1.acq", tmp_path)) as run:
        assert (run.verdict, run.header.sample.operator) == ("complete", "Zoë")
        assert run.header.config["detector"]["bin_ns"] == run.axes.bin_ns == 100
        assert (run.drift_ms[1], run.mz[500]) == pytest.approx((0.05, 501.0005))
        totals = {number: run.raw(number).intensities.sum() for number in run.frame_numbers}
        assert totals == {1: 463, 2: 481, 3: 469, 5: 485}
        assert run.left_out() == {2: "lost sync", 3: "lost sync"}
        stored = run.decoded(1)
        assert (stored.intensities.sum(), stored.unassigned) == pytest.approx((336.367, 126.633))
        assert run.result("inverse").intensities.sum() == pytest.approx(463 + 485)

        file = run.recording
        assert (file.losses(), list(file.failures())) == ({4: "disk_too_slow"}, [5])
        assert [event.kind for event in file.events()] == ["armed", "lost_sync", "sync_regained"]
        (program,) = file.programs()
        assert (program.ticks, (program.levels & 1).sum()) == (600, 8)


def test_version_2_opens_whole(tmp_path):
    with acqd.open_run(shutil.copy(FOLDER / "format-2.acq", tmp_path)) as run:
        assert (run.verdict, run.header.sample.polarity) == ("complete", "negative")
        assert (run.axes.dead_time_ns, run.axes.anodes) == (1.0, 256)
        assert [run.raw(number).intensities.sum() for number in run.frame_numbers] == [345, 347]
        assert run.raw(2).facts["readings"] == pytest.approx(
            {"drift_v": 4200.137, "pressure_torr": 3.995066, "temperature_k": 299.6116}
        )
        stored = run.decoded(1)
        assert (stored.intensities.sum(), stored.unassigned) == pytest.approx((212.9216, 132.0784))
        assert (stored.noise_model, stored.ion_intensity) == ("counts", 1.0)
        assert (stored.ambiguities, run.decoded(2).ambiguities) == ((), ((20, 22, 250, 251, 50),))


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    path = shutil.copy(FOLDER / "format-1.acq", tmp_path)
    rows(path, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    with pytest.raises(FileError, match="upgrade acqd"):
        acqd.open_run(path)
