"""`acqd list`."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from acqd.header import DeviceIdentity, KnownIon
from acqd.storage.acq.writer import RunWriter
from tests.recordings import SAMPLE, TUBE, header, record, write_run


def listed(acqd):
    return {entry["name"]: entry for entry in json.loads(acqd("list", ".", "--json").stdout)}


def test_runs_are_listed_by_time_and_agree_with_info(acqd, tmp_path):
    early = datetime(2020, 1, 2, 12, tzinfo=UTC)
    write_run(
        tmp_path / "a.acq", map(record, (1, 2, 4)), [(3, "write_failed"), (5, "write_failed")]
    )
    write_run(tmp_path / "b.acq", [], started=early)
    acqd("export", "a.acq", "-o", "part.acq", "--frames", "2,4", "--raw")
    (tmp_path / "notes.txt").write_text("not a run")

    entries = listed(acqd)
    assert list(entries) == ["b", "a", "part"]
    assert datetime.fromisoformat(entries["b"]["time"]) == early
    for entry in entries.values():
        info = json.loads(acqd("info", entry["path"], "--json").stdout)
        for key in ("frames", "lost", "duration_s", "verdict", "reason"):
            assert entry[key] == info[key], (entry["name"], key)
        assert (entry["sample"], entry["method"]) == (SAMPLE.name, "hadamard")
        assert entry["conditions"]["pressure_torr"] == 4
    assert "stopped, 2 lost" in acqd("list").stdout.splitlines()[2]


def test_conditions_are_those_that_were_read(acqd, tmp_path):
    readings = [{"drift_v": 2100, "pressure_torr": torr, "funnel_v": 30} for torr in (3.0, 3.2)]
    frames = [record(n + 1, facts={"readings": read}) for n, read in enumerate(readings)]
    write_run(tmp_path / "run.acq", frames)
    conditions = listed(acqd)["run"]["conditions"]
    assert conditions["field_v_per_m"] == 2100 / TUBE.length_m
    assert "drift_v=2100 pressure_torr=3.1 funnel_v=30 temperature_k=300" in acqd("list").stdout


def test_a_large_header_is_listed_like_a_small_one_and_scipy_is_not_loaded(acqd, tmp_path):
    for name, count in (("few", 1), ("many", 2000)):
        detector = DeviceIdentity(model="sim", known_ions=[KnownIon(name="ion")] * count)
        write_run(tmp_path / f"{name}.acq", devices={"detector": detector})
    few, many = listed(acqd).values()
    assert {key for key in few if few[key] != many[key]} == {"name", "path", "time"}
    code = "import sys, acqd.cli, acqd.storage.acq.catalog; sys.exit('scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_damaged_file_is_a_row_that_says_so(acqd, run_file, tmp_path):
    whole = run_file.read_bytes()
    damaged = {
        "empty": b"",
        "text": b"not a run" * 100,
        "cut": whole[: len(whole) // 2],
        "header": whole.replace(b'"axes":{', b'"axes":['),
    }
    for name, content in damaged.items():
        (tmp_path / f"{name}.acq").write_bytes(content)
    (tmp_path / "link.acq").symlink_to("gone.acq")

    entries = listed(acqd)
    assert entries.pop("run")["verdict"] == "stopped"
    assert entries.keys() == {*damaged, "link"}
    assert all(entry["verdict"] == "damaged" and entry["reason"] for entry in entries.values())
    assert acqd("list").stdout.count("damaged: ") == 5


def test_a_run_in_progress_and_one_of_the_first_release_are_listed(acqd, tmp_path):
    (tmp_path / "old.acq").write_bytes(Path(__file__).with_name("format-1.acq").read_bytes())
    with RunWriter.create(tmp_path / "now.acq", header()) as writer:
        writer.add_frame(record(1))
        entries = listed(acqd)
    assert (entries["now"]["verdict"], entries["now"]["frames"]) == ("running", 1)
    assert (
        entries["old"]["frames"] == json.loads(acqd("info", "old.acq", "--json").stdout)["frames"]
    )
    assert listed(acqd)["now"]["verdict"] == "interrupted"


def test_a_missing_folder_is_an_error_and_an_empty_one_is_not(acqd):
    assert "is not a folder" in acqd("list", "nowhere", fails=True).stderr
    assert listed(acqd) == {}
