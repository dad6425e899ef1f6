"""What the page is told, for runs that go wrong or are not over."""

from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import acqd
from acqd.frame import Frame
from acqd.header import Axes, Header
from acqd.service.recording.progress import RunProgress
from acqd.storage.acq import codec
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter
from acqd.view.live import LiveFeed
from acqd.view.stored import StoredFeed
from acqd.view.totals import Totals
from acqd.view.watcher import Preview, SeenRun
from tests.daemons import wait_for

HEADER = Header(axes=Axes(scans=8), method={"name": "averaging"})


def add_frame(writer, number):
    with writer.transaction():
        writer.add_frame(FrameRecord.pack(Frame(number, np.full(8, number))))


def test_a_file_is_followed_to_the_end_of_its_run(tmp_path, monkeypatch):
    monkeypatch.setattr("acqd.view.stored._GROWTH_CHECK_S", 0.05)
    path = tmp_path / "run.acq"
    with closing(StoredFeed(partial(acqd.open_run, path))) as feed:
        with RunWriter.create(path, HEADER, []) as writer:
            add_frame(writer, 1)
            assert wait_for(feed.scene).caption == "Frame 1"
            assert feed.report().state == "running"
            add_frame(writer, 3)
            with writer.transaction():
                writer.add_losses([(2, "disk_too_slow")])
                writer.set_verdict("complete", "")
        wait_for(lambda: feed.scene().decoded.tolist() == [4] * 8)
        assert (feed.report().state, feed.report().facts["Lost"]) == ("complete", "1")


def test_a_damaged_frame_is_named_and_the_others_can_be_seen(tmp_path):
    path = tmp_path / "run.acq"
    with RunWriter.create(path, HEADER, []) as writer:
        for number in (1, 2):
            add_frame(writer, number)
    blob = codec.encode(np.full(8, 1))
    assert path.read_bytes().count(blob) == 1
    path.write_bytes(path.read_bytes().replace(blob, bytes(len(blob))))
    with closing(StoredFeed(partial(acqd.open_run, path))) as feed:
        wait_for(lambda: feed.scene() is None and "damaged" in feed.report().details_html())
        feed.controls[1].value = 2
        assert wait_for(feed.scene).caption == "Frame 2"
        assert "damaged" not in feed.report().details_html()


def live_feed(previews=(), **counts):
    run = SeenRun(HEADER, Totals())
    run.previews.extend(previews)
    status = {
        **{"state": "running", "reason": "", "warnings": [], "workers": 1, "lease": None},
        **{"method": "averaging", "frame_s": 10.0, "acquired_s": 95.0},
        "run": RunProgress(Path("run.acq"), HEADER, **counts).status(),
    }
    return LiveFeed(SimpleNamespace(status=status, run=run), read_only=True)


def test_losses_are_errors_and_a_backlog_is_a_warning():
    report = live_feed(
        frames_requested=20, frames_acquired=9, frames_stored=7, losses=Counter(disk_too_slow=2)
    ).report()
    assert report.errors == ["2 frames lost: disk_too_slow"]
    assert report.warnings == ["decoding is 7 frames behind, and so is this page"]
    assert report.done == pytest.approx(9.5 / 20)


def test_a_live_sum_leaves_out_a_frame_that_lost_sync():
    def preview(number):
        facts = {"number": number, "decoder": "inverse", "flags": ["lost_sync"] * (number == 7)}
        return Preview(facts, (codec.encode(np.full(8, number)), codec.encode(np.full(8, 1))))

    feed = live_feed(map(preview, range(1, 8)))
    assert feed.scene().warnings == ("the frames shown are flagged as lost_sync",)
    feed.controls[0].value = "the sum of the last 5"
    scene = feed.scene()
    assert scene.caption == "Sum of 4 frames from 3 to 6"
    assert (scene.raw[0], scene.decoded[0]) == (3 + 4 + 5 + 6, 4)
