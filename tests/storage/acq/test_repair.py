import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from acqd import AcqdError, open_run
from acqd.frame import Ambiguity, Result
from acqd.header import Sample
from acqd.storage.acq.records import ResultRecord
from acqd.storage.acq.repair import repair
from acqd.storage.acq.writer import PAGE_BYTES, RunWriter
from tests.recordings import BINS, SCANS, header, record, spectrum
from tests.service.checks import rows

# Small frames share a page, and large ones run on through several.
FRAMES = {
    n: record(
        n,
        np.random.default_rng(n).poisson(5 if n % 3 == 0 else 0.02, (SCANS, BINS)) * n**2,
        facts={"n": n},
    )
    for n in range(1, 31)
    if n != 5
}


def write(writer):
    for number, frame in FRAMES.items():
        writer.add_frame(frame)
        marked = (Ambiguity(number, 40, 250, 251, 50),) * (number % 2)
        result = Result(csr_array(spectrum(number)), "inverse", ambiguities=marked)
        writer.add_result(ResultRecord.pack(number, result))
    writer.add_losses([(5, "disk_too_slow")])
    writer.add_event("armed", "as usual")


def finished(path, **changes):
    with RunWriter.create(path, header(**changes)) as writer:
        with writer.transaction():
            write(writer)
        writer.set_verdict("complete")
    return path


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return finished(tmp_path_factory.mktemp("repair") / "whole.acq")


def repaired(tmp_path, data, **options):
    """The report and the saved frames' numbers, once each frame is seen to be the original."""
    (source := tmp_path / "damaged.acq").write_bytes(data)
    (output := tmp_path / "repaired.acq").unlink(missing_ok=True)
    report = repair(source, output, **options)
    assert source.read_bytes() == data
    with open_run(output) as run:
        numbers = run.frame_numbers
        for number in numbers:
            assert run.recording.frame_record(number).blob == FRAMES[number].blob
        assert {*report["missing"], 5} == {*run.recording.losses(), 5}
    assert len(numbers) == report["frames"]
    assert {*numbers, *report["missing"], 5} >= set(range(1, max(numbers)))
    return report, numbers


def places(data, frame):
    """The offsets in the file of the first and the last bytes of a frame."""
    return data.index(frame.blob[:64]), data.index(frame.blob[-16:])


def test_a_whole_file_comes_through_unchanged(whole, tmp_path):
    report, _ = repaired(tmp_path, whole.read_bytes())
    assert report == {"frames": 29, "results": 29, "missing": [], "warnings": []}
    for query in ("frames", "results", "facts", "losses", "events"):
        query = f"SELECT * FROM {query}"
        assert rows(tmp_path / "repaired.acq", query) == rows(whole, query)
    query = "SELECT verdict, header FROM run"
    assert rows(tmp_path / "repaired.acq", query) == rows(whole, query)


def test_version_1_with_small_pages_comes_through(tmp_path):
    source = shutil.copy(Path(__file__).with_name("format-1.acq"), tmp_path)
    assert repair(Path(source), tmp_path / "new.acq")["missing"] == []
    for query in ("SELECT * FROM frames", "SELECT * FROM programs", "SELECT * FROM losses"):
        assert rows(tmp_path / "new.acq", query) == rows(source, query)


@pytest.mark.parametrize("share", [0.55, 0.77, 0.9])
def test_a_truncated_file_gives_every_frame_that_lies_before_the_cut(whole, tmp_path, share):
    data = whole.read_bytes()
    cut = round(len(data) * share)
    report, numbers = repaired(tmp_path, data[:cut])
    page_cut = cut - cut % PAGE_BYTES
    assert set(numbers) >= {n for n in FRAMES if max(places(data, FRAMES[n])) < page_cut}
    assert "they are missing" in report["warnings"][0]
    with pytest.raises(AcqdError, match="acqd repair"):
        open_run(tmp_path / "damaged.acq")
    with open_run(tmp_path / "repaired.acq") as run:
        assert (run.verdict, run.header.sample) == ("interrupted", header().sample)


def test_one_wrong_bit_costs_one_frame(whole, tmp_path):
    data = bytearray(whole.read_bytes())
    for number in (2, 9):
        data[places(data, FRAMES[number])[1]] ^= 1
    report, _ = repaired(tmp_path, data)
    assert (report["missing"], report["frames"], report["warnings"]) == ([2, 9], 27, [])


def test_the_schema_and_the_lists_of_rows_are_not_needed(whole, tmp_path):
    data = bytearray(whole.read_bytes())
    data[:PAGE_BYTES] = bytes(PAGE_BYTES)
    for start in range(0, len(data), PAGE_BYTES):
        if data[start] in (0x05, 0x0D):  # the pages of a B-tree
            data[start : start + 12] = bytes(12)
    assert repaired(tmp_path, data)[1] == list(FRAMES)
    with open_run(tmp_path / "repaired.acq") as run, open_run(whole) as original:
        assert run.header == original.header


def test_a_lost_header_is_said_and_can_come_from_a_like_run(whole, tmp_path):
    data = bytes(2 * PAGE_BYTES) + whole.read_bytes()[2 * PAGE_BYTES :]
    report, numbers = repaired(tmp_path, data)
    assert (numbers, "--like RUN" in report["warnings"][0]) == (list(FRAMES), True)
    repaired(tmp_path, data, like=header())
    with open_run(tmp_path / "repaired.acq") as run:
        assert (run.axes, run.header.method) == (header().axes, header().method)
        assert run.header.sample == Sample()  # that of another run would be a falsehood


@pytest.mark.parametrize("moved", [False, True], ids=["now", "as version 1 left it"])
def test_a_long_header_survives_truncation(tmp_path, moved):
    config = {"long": "x" * 100_000}
    path = finished(tmp_path / "long.acq", config=config)
    if moved:
        with RunWriter(path) as writer:
            writer._rows("UPDATE run SET reason = 'a longer row is written anew'")
    repaired(tmp_path, path.read_bytes()[:400_000])
    with open_run(tmp_path / "repaired.acq") as run:
        assert (run.axes, run.header.method) == (header().axes, header().method)
        assert run.header.config == (None if moved else config)


def test_a_damaged_log_gives_the_frames_after_the_damage_too(tmp_path):
    with RunWriter.create(tmp_path / "live.acq", header()) as writer:
        writer._rows("PRAGMA wal_autocheckpoint = 0")
        write(writer)
        data, log = writer.path.read_bytes(), (tmp_path / "live.acq-wal").read_bytes()
    log = log.replace(FRAMES[6].blob[-16:], bytes(16))
    (tmp_path / "damaged.acq-wal").write_bytes(log)
    report, numbers = repaired(tmp_path, data)
    assert (report["missing"], len(numbers)) == ([6], 28)
    assert (tmp_path / "damaged.acq-wal").read_bytes() == log


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(0, 1), st.sampled_from([512, 4096, 50_000])), max_size=5))
def test_no_bad_sectors_give_a_wrong_frame_or_cost_one_that_they_miss(whole, tmp_path, sectors):
    original = whole.read_bytes()
    data, hit = bytearray(original), set()
    for share, size in sectors:
        start = int(share * (len(data) - size)) // 512 * 512
        data[start : start + size] = np.random.default_rng(start).bytes(size)
        hit |= {*range(start // PAGE_BYTES, (start + size) // PAGE_BYTES + 1)}
    _, numbers = repaired(tmp_path, data)
    for number, frame in FRAMES.items():
        pieces = (frame.blob[at : at + 16] for at in range(0, len(frame.blob), 500))
        pages = {original.find(piece) // PAGE_BYTES for piece in (*pieces, frame.blob[-16:])}
        assert number in numbers or (pages | {places(original, frame)[0] // PAGE_BYTES}) & hit


def test_the_command(whole, tmp_path, acqd):
    data = bytearray(whole.read_bytes())
    for number in (2, 7, 8, 9):
        data[places(data, FRAMES[number])[1]] ^= 1
    (source := tmp_path / "bad.acq").write_bytes(data)
    assert "frames 2, 7-9" in acqd("repair", source, "-o", tmp_path / "good.acq").stdout
    printed = acqd("repair", source, "-o", tmp_path / "good.acq", "--force", "--json").stdout
    assert json.loads(printed)["frames"] == 25
    (tmp_path / "text.acq").write_text("not a run")
    for arguments, named in (
        ([source, "-o", source, "--force"], "the input itself"),
        ([source, "-o", tmp_path / "good.acq"], "already exists"),
        ([tmp_path / "text.acq", "-o", tmp_path / "new.acq"], "no whole frame"),
    ):
        assert named in acqd("repair", *arguments, fails=True).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.acq", "good.acq", "text.acq"]
