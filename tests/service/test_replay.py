import json
from pathlib import Path

import pytest

import acqd
from acqd.acquisition.replay import Replay
from acqd.client import RefusedError
from tests.service.checks import rows


def holds(actual, expected):
    if isinstance(expected, dict):
        return actual is not None and all(holds(actual[k], v) for k, v in expected.items())
    return actual == expected


def test_a_recorded_script_of_commands_gets_the_same_answers(daemon):
    """The script is what released clients send and rely on: add to it, and change no line."""
    for line in Path(__file__).with_name("commands.jsonl").read_text().splitlines():
        step = json.loads(line)
        if "until" in step:
            daemon.until(lambda status, step=step: holds(status, step["until"]))
            continue
        method, params = step["send"]
        if "error" in step:
            with pytest.raises(RefusedError) as refusal:
                daemon.client.call(method, **params)
            assert refusal.value.code == step["error"], line
        else:
            assert holds(daemon.client.call(method, **params), step["expect"]), line


def test_a_replayed_run_is_identical_to_the_first(daemon, acqd_cli, tmp_path):
    daemon.client.configure(overrides={"detector.faults": [{"name": "missed-pulse", "at_s": 0.3}]})
    first, again = daemon.acquire(6)["path"], tmp_path / "again.acq"
    acqd_cli("replay", first, "-o", again, "--workers=2")
    assert rows(again, "SELECT 1 FROM frames WHERE flags")
    for table in ("frames", "results", "programs"):
        assert rows(again, f"SELECT * FROM {table}") == rows(first, f"SELECT * FROM {table}")
    assert "input itself" in acqd_cli("replay", again, "-o", again, "--force", fails=True).stderr


@pytest.mark.parametrize("paced", [False, True])
def test_a_paced_replay_waits_until_each_frame_is_due(daemon, monkeypatch, paced):
    waits_s = []
    with Replay(Path(daemon.acquire(3)["path"]), paced=paced) as replay:
        monkeypatch.setattr("time.monotonic", lambda: 0.0)
        monkeypatch.setattr(replay.interrupt, "wait", waits_s.append)
        assert len(list(replay.frames(lambda *_: None))) == 3
    monkeypatch.undo()
    assert waits_s == pytest.approx([0.124 * paced * n for n in (1, 2, 3)])


def test_a_replayed_uimf_file_gives_what_decoding_it_directly_gives(real_data, acqd_cli, tmp_path):
    source = next(real_data.rglob("9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf"))
    acqd_cli("replay", source, "-o", tmp_path / "replayed.acq")
    with acqd.open_run(source) as direct, acqd.open_run(tmp_path / "replayed.acq") as replayed:
        assert replayed.frame_numbers == direct.frame_numbers != []
        for number, entry in replayed.entries.items():
            assert entry.result is not None
            assert replayed.frame_axes(number) == direct.frame_axes(number)
            difference = replayed.decoded(number).intensities - direct.decoded(number).intensities
            assert difference.count_nonzero() == 0
