"""The page's feed, on UIMF files from other software."""

import sqlite3
from contextlib import closing

import pytest

from acqd import open_run
from acqd.cli.reading import following
from acqd.view.scene import summed_scene
from acqd.view.stored import StoredFeed
from tests.daemons import wait_for
from tests.recordings import encoded, spectrum
from tests.storage.uimf import pnnl

SCANS = pnnl.scans_of(encoded(spectrum()))


def test_whole_frames_appear_as_they_are_written_and_a_deleted_file_is_reported(tmp_path):
    path = pnnl.write(tmp_path / "in.uimf", [(SCANS, {}), (SCANS[:9], {}), ([], {})])
    with closing(StoredFeed(following(path, {}, None))) as feed:
        assert wait_for(feed.scene).caption == "Frame 1"
        assert feed.report().state == "running"
        with closing(sqlite3.connect(path, timeout=0)) as db, db:
            db.executemany("INSERT INTO Frame_Scans VALUES (2, ?, ?, ?, ?)", SCANS[9:])
            db.execute("INSERT INTO Frame_Scans VALUES (3, ?, ?, ?, ?)", SCANS[0])
        wait_for(lambda: feed.scene().caption == "Sum of 2 frames from 1 to 2")
        assert feed.scene().decoded[45, 300] == pytest.approx(spectrum(2)[45, 300], rel=0.01)
        path.unlink()
        wait_for(lambda: feed.scene() and "deleted" in " ".join(feed.report().errors))


@pytest.mark.parametrize(
    ("parameters", "title"),
    [
        ({"IMFProfile": ""}, "Not multiplexed"),
        ({"IMFProfile": "unheard-of.txt"}, "As recorded"),
        ({"Decoded": 1}, "Decoded elsewhere"),
    ],
)
def test_a_picture_says_what_kind_of_data_it_shows(tmp_path, parameters, title):
    with open_run(pnnl.write(tmp_path / "in.uimf", [(SCANS, parameters)])) as run:
        assert [panel.title for panel in summed_scene(run).panels] == [title]
