"""What the page is told, for runs that go wrong or are not over."""

import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import acqd
from acqd.errors import InputError
from acqd.frame import Flag, Frame
from acqd.header import Axes, Header
from acqd.service.recording.progress import RunProgress
from acqd.storage.acq import codec
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter
from acqd.view.labels import scene_peaks
from acqd.view.live import LiveFeed
from acqd.view.report import daemon_report
from acqd.view.stored import StoredFeed
from acqd.view.watcher import TUNE_POINTS, Acquisition, Preview
from tests.daemons import wait_for
from tests.recordings import TUBE, record, write_run

HEADER = Header(axes=Axes(scans=8), method={"name": "averaging"})


def add_frame(writer, number):
    with writer.transaction():
        writer.add_frame(FrameRecord.pack(Frame(number, np.full(8, number))))


def stored_feed(path):
    return closing(StoredFeed(partial(acqd.open_run, path)))


def until_caption(feed, caption):
    return wait_for(lambda: (scene := feed.scene()) and scene.caption == caption and scene)


def errors(feed):
    return " ".join(feed.report().errors)


def test_a_file_is_followed_to_the_end_of_its_run(tmp_path):
    path = tmp_path / "run.acq"
    with stored_feed(path) as feed:
        with RunWriter.create(path, HEADER, []) as writer:
            add_frame(writer, 1)
            until_caption(feed, "Frame 1")
            assert feed.report().state == "running"
            add_frame(writer, 3)
            assert until_caption(feed, "Sum of 2 frames from 1 to 3").decoded.tolist() == [4] * 8
            with writer.transaction():
                writer.add_losses([(2, "disk_too_slow")])
                writer.set_verdict("complete", "")
        wait_for(lambda: feed.scene() and feed.report().state == "complete")
        assert feed.report().facts["Lost"] == "1"


def test_a_damaged_frame_is_named_and_the_others_can_be_seen(tmp_path):
    path = tmp_path / "run.acq"
    with RunWriter.create(path, HEADER, []) as writer:
        for number in (1, 2):
            add_frame(writer, number)
    blob = codec.encode(np.full(8, 1))
    assert path.read_bytes().count(blob) == 1
    path.write_bytes(path.read_bytes().replace(blob, bytes(len(blob))))
    with stored_feed(path) as feed:
        wait_for(lambda: feed.scene() is None and "damaged" in errors(feed))
        feed.actions()["sum"]({"first": "2"})
        until_caption(feed, "Frame 2")
        assert "damaged" not in errors(feed)


def test_a_dragged_sum_leaves_out_a_frame_that_lost_sync(tmp_path):
    flags = {3: Flag.LOST_SYNC}
    frames = [record(n, flags=flags.get(n, Flag.NONE)) for n in range(1, 6)]  # 6 s apart
    with stored_feed(write_run(tmp_path / "run.acq", frames)) as feed:
        feed.choose_time((11, 25))
        scene = until_caption(feed, "Sum of 2 frames from 2 to 4")
        assert scene.raw.sum() == frames[1].total + frames[3].total
        assert "left out frame 3: lost sync" in scene.warnings
        assert (feed.chart().summed, feed.chart().flagged.times.tolist()) == ((12, 24), [18])
        with pytest.raises(InputError, match="no frame from 7 to 9"):
            feed.actions()["sum"]({"first": "7", "last": "9"})


def test_a_large_file_opens_at_its_strongest_frame(tmp_path, monkeypatch):
    monkeypatch.setattr("acqd.view.run_reader._LARGE_FILE_BYTES", 1000)
    frames = [record(n, np.full(8, value)) for n, value in enumerate((1, 9, 2), 1)]
    path = write_run(tmp_path / "run.acq", frames, axes=HEADER.axes, method=HEADER.method)
    with stored_feed(path) as feed:
        assert wait_for(feed.scene).caption == "Frame 2"


def test_volts_are_shown_as_a_mean(tmp_path):
    frames = [
        record(n, np.full(8, 50 * volts), accumulations=50) for n, volts in ((1, 1.0), (2, 2.0))
    ]
    axes = Axes(scans=8, unit="volts")
    path = write_run(tmp_path / "run.acq", frames, axes=axes, method=HEADER.method)
    with stored_feed(path) as feed:
        scene = wait_for(feed.scene)
        assert (scene.panels[0].intensities.tolist(), scene.unit) == ([1.5] * 8, "Mean signal (V)")
        assert feed.chart().left[0].values.tolist() == [1, 2]


def test_losses_are_errors_and_a_backlog_is_a_warning():
    counts = {"frames_requested": 20, "frames_acquired": 9, "frames_stored": 7}
    progress = RunProgress(Path("run.acq"), HEADER, losses=Counter(disk_too_slow=2), **counts)
    status = {
        **{"state": "running", "reason": "", "warnings": [], "workers": 1, "lease": None},
        **{"method": "averaging", "frame_s": 10.0, "acquired_s": 95.0, "run": progress.status()},
        **{"tune": None, "controls": {}},
    }
    report = daemon_report(status)
    assert report.errors == ["2 frames lost: disk_too_slow"]
    assert report.warnings == ["decoding is 7 frames behind, and so is this page"]
    assert report.done == pytest.approx(9.5 / 20)


def preview(number, values, flags=(), setpoint=None, **facts):
    event = {"number": number, "decoder": "inverse", "flags": flags, "facts": facts}
    event |= {"start_s": number, "duration_s": 2.0, "accumulations": 1}
    event |= {"raw_total": values.sum(), "total": values.sum(), "unassigned": 0}
    return Preview(event, (codec.encode(values),) * 2, (setpoint,), time.monotonic() + number)


def tuning_feed(previews, header=HEADER):
    tune = Acquisition(header, is_tune=True)
    tune.previews.extend(previews)
    return LiveFeed(SimpleNamespace(acquisition=tune), read_only=True)


@pytest.mark.parametrize(
    ("details", "averaged"),
    [
        ({}, [3, 4, 5, 6, 7]),
        ({7: {"flags": ["lost_sync"]}}, [3, 4, 5, 6]),
        ({5: {"unsettled": ["drift_v"]}}, [6, 7]),
        ({7: {"unsettled": ["drift_v"]}}, [7]),
        ({n: {"setpoint": 3000} for n in (5, 6, 7)}, [5, 6, 7]),
    ],
)
def test_a_running_average_takes_only_frames_that_are_alike(details, averaged):
    feed = tuning_feed(preview(n, np.full(8, n), **details.get(n, {})) for n in range(1, 8))
    feed.actions()["depth"]({"depth": "5"})
    scene = feed.scene()
    assert scene.decoded[0] == sum(averaged)
    assert scene.panels[-1].intensities[0] == pytest.approx(np.mean(averaged))


def test_a_chosen_peak_is_told_from_its_neighbour_when_the_field_changes():
    """At the lower field, the first ion arrives just where the second did."""
    header = Header(axes=Axes(scans=1000, scan_us=100), drift_tube=TUBE)
    times_ms = np.arange(1000) * 0.1

    def frame(number, drift_v, areas):
        shapes = (np.exp(-0.5 * ((times_ms - ms * 4200 / drift_v) / 0.3) ** 2) for ms in (40, 50))
        trace = sum(area * shape / shape.sum() for area, shape in zip(areas, shapes, strict=True))
        return preview(number, np.rint(trace), readings={"drift_v": drift_v})

    frames = [frame(1, 4200, (9e4, 3e4)), frame(2, 3360, (9e4, 2e4)), frame(3, 3360, (9e4, 0))]
    feed = tuning_feed(frames[:1], header)
    _, second = scene_peaks(feed.scene())
    feed.choose_ions((), second)
    feed._watcher.acquisition.previews.extend(frames[1:])
    feed.scene()
    (rate,), (resolving_power,) = feed.chart().left, feed.chart().right
    assert rate.values == pytest.approx([3e4 / 2, 2e4 / 2, np.nan], rel=0.01, nan_ok=True)
    assert resolving_power.values[:2] == pytest.approx(np.array([50, 62.5]) / 0.706, rel=0.02)


def test_a_long_tune_keeps_only_its_recent_totals():
    tune, event = Acquisition(HEADER, is_tune=True), preview(1, np.ones(8)).event
    for number in range(2 * TUNE_POINTS):
        tune.add_frame(event | {"start_s": number})
    assert tune.levels()[0].tolist() == list(range(TUNE_POINTS, 2 * TUNE_POINTS))
