import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from scipy.sparse import csr_array

from acqd import open_run
from acqd.frame import Ambiguity, Result
from acqd.offline.info import RunInfo, describe
from acqd.offline.printout import info_fields
from acqd.storage.acq.reader import RunFile
from acqd.storage.acq.records import ResultRecord
from acqd.storage.acq.writer import RunWriter
from tests.recordings import header, record, spectrum, write_run
from tests.service.checks import rows

RESULT = Result(
    csr_array(spectrum() / 7),
    "poisson",
    unassigned=2.5,
    noise_model="pulse heights",
    ion_intensity=31.5,
    ambiguities=(Ambiguity(20, 22, 250, 251, 50),),
)


def without_intensities(result):
    return replace(result, intensities=None)


@pytest.mark.parametrize("suffix", [".acq", ".uimf"])
def test_all_of_a_result_is_stored_and_exported(tmp_path, acqd, suffix):
    path, copy = write_run(tmp_path / "run.acq", [record(1)]), tmp_path / f"copy{suffix}"
    with RunWriter(path) as writer:
        writer.add_result(ResultRecord.pack(1, RESULT))
    acqd("export", path, "-o", copy)
    with open_run(copy) as run:
        # Where raw frames are held, a sum is decoded from them.
        for result in (run.decoded(1), run.decoded_sum() if suffix == ".uimf" else run.decoded(1)):
            assert without_intensities(result) == without_intensities(RESULT)
            assert result.ambiguities[0].mirror_scan == 50
        info = describe(run)
    assert set(info) >= set(RunInfo.__annotations__)
    assert info_fields(info)["noise model"] == "pulse heights, about 31.5 an ion"


def test_a_frames_facts_are_stored_and_exported(tmp_path, acqd):
    facts = {"readings": {"pressure_torr": 3.98}, "note": "µ"}
    path = write_run(tmp_path / "run.acq", [record(1), record(2, facts=facts)])
    acqd("demux", path, "--decoder=inverse", "-o", tmp_path / "copy.acq")
    with open_run(tmp_path / "copy.acq") as run:
        assert [entry.facts for entry in run.entries.values()] == [{}, facts]
        assert run.raw(2).facts == facts


def test_a_summary_key_from_a_later_release_is_ignored(tmp_path):
    with RunWriter(write_run(tmp_path / "run.acq")) as writer:
        writer.add_result(ResultRecord.pack(1, RESULT))
        writer._rows("UPDATE results SET summary = json_set(summary, '$.later', 1)")
        assert writer.result(1).ion_intensity == 31.5


def test_version_1_stays_version_1_until_it_gains_a_result(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("format-1.acq"), tmp_path))
    with open_run(path) as run:
        before, result = run.entries, replace(run.decoded(1), ambiguities=RESULT.ambiguities)
    with RunWriter(path) as writer:
        writer.set_verdict("interrupted")
    assert rows(path, "PRAGMA user_version") == [(1,)]
    with RunWriter(path) as writer:
        with suppress(KeyError), writer.transaction():  # which takes the upgrade back with it
            writer.add_result(ResultRecord.pack(5, result))
            raise KeyError
        writer.add_result(ResultRecord.pack(5, result))
    with open_run(path) as run:
        assert (run.recording.version, run.decoded(5).ambiguities) == (2, RESULT.ambiguities)
        assert run.entries | {5: before[5]} == before


def test_a_listing_follows_a_live_run_and_reads_no_settled_frame_again(tmp_path):
    with RunWriter.create(tmp_path / "live.acq", header()) as writer, RunFile(writer.path) as file:
        for step, number in zip("fffrrfrr", (1, 2, 3, 1, 3, 5, 2, 5), strict=True):
            before = file.entries()
            if step == "f":
                writer.add_frame(record(number, facts={"n": number}))
            else:
                writer.add_result(ResultRecord.pack(number, RESULT))
            with RunFile(writer.path) as fresh:
                assert file.entries() == fresh.entries() != before
        assert file.entries()[0] is before[0]
        assert (before[0].result.ambiguities, file.result(1).ambiguities) == (
            (),
            RESULT.ambiguities,
        )


def test_summing_a_live_run_lists_its_frames_a_fixed_number_of_times(tmp_path, monkeypatch):
    listings, entries = [], RunFile.entries
    monkeypatch.setattr(RunFile, "entries", lambda file: listings.append(1) or entries(file))
    method = header().method | {"decoder": "inverse"}
    with RunWriter.create(tmp_path / "live.acq", header(method=method)) as writer:
        for number in range(1, 21):
            writer.add_frame(record(number, spectrum()))
        with open_run(writer.path) as run:
            assert run.decoded_sum().intensities.sum() == pytest.approx(20 * spectrum().sum())
    assert len(listings) <= 3
