import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.sparse import csr_array
from typer.testing import CliRunner

import acqd
from acqd.acquisition.instrument import acquire
from acqd.cli import app
from acqd.config import Config, bundled_configs
from acqd.errors import AcqdError, MissingExtraError
from acqd.header import Axes, Header
from acqd.methods import parse_method
from acqd.storage.acq.records import FrameRecord
from acqd.storage.text import read_toml
from acqd.view.picture import draw, save_picture
from acqd.view.scene import Scene, summed_scene
from tests.manual import code_blocks, run_example
from tests.recordings import write_run
from tests.view.truth import IONS, MARKUP


def command(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


def titles(figure):
    return [title for plot in figure.axes if (title := plot.get_title("left"))]


def labels(figure):
    return [text.get_text() for plot in figure.axes for text in plot.texts]


def test_ions_one_bin_wide_are_seen_where_they_belong(stored_run, tmp_path):
    with acqd.open_run(stored_run) as run:
        figure = draw(summed_scene(run), "run", whole=True)
    figure.texts[0].set_visible(False)  # the font lacks a letter of the sample's name
    figure.savefig(tmp_path / "whole.png")
    pixels = imread(tmp_path / "whole.png")[::-1, :, :3]
    decoded = next(plot for plot in figure.axes if plot.get_title("left") == "Decoded")

    def brightness(drift_ms, mz):
        x, y = decoded.transData.transform((drift_ms, mz)).round().astype(int)
        return pixels[y - 2 : y + 3, x - 2 : x + 3].max()

    assert titles(figure) == ["Raw", "Decoded", "Mass spectrum"]
    for ion in IONS:
        assert brightness(ion.drift_ms, ion.mz) > 0.8
        assert brightness(ion.drift_ms + 10, ion.mz) < 0.1  # where the raw frame has a packet
        assert {f"{ion.drift_ms:.2f}", f"{ion.mz:.2f}"} <= set(labels(figure))
    assert MARKUP in figure.get_suptitle()


@pytest.mark.parametrize(
    ("name", "settings", "expected_titles", "label"),
    [
        ("sim-faraday-averaging", {}, ["Not multiplexed"], "7.1"),
        ("sim-faraday-sylvester", {"method.order": 31}, ["Raw", "Decoded"], "7.1"),
        (
            "sim-overtone",
            {"method.ranges": [{"start_hz": 900, "stop_hz": 1740, "step_hz": 40}]},
            ["Frequency scan", "Mass spectrum"],
            "m = 1",
        ),
    ],
)
def test_each_method_gets_its_own_plots(name, settings, expected_titles, label):
    config = Config.parse(read_toml(bundled_configs()[name]), {"detector.paced": False, **settings})
    header, (frame,) = acquire(config, 1)
    result = parse_method(header.method).decode(frame.intensities, header.axes)
    figure = draw(Scene(header, frame.intensities, result.intensities, result.decoder, ""), name)
    assert titles(figure) == expected_titles
    assert any(text.startswith(label) for text in labels(figure))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("sim-faraday-hadamard", {"method.sequence": "maximal-8", "method.accumulations": 4}),
        ("sim-faraday-sylvester", {"method.order": 31}),
        ("sim-faraday-fourier", {}),
    ],
)
def test_decoded_volts_are_drawn_as_large_as_one_opening_makes_them(tmp_path, name, settings):
    def area_per_open_us(name, settings):
        settings = {"detector.depletion_mm": 0, **settings}
        config = Config.parse(
            read_toml(bundled_configs()[name]), {"detector.paced": False, **settings}
        )
        header, (frame,) = acquire(config, 1)
        path = write_run(tmp_path / f"{name}.acq", [FrameRecord.pack(frame)], **dict(header))
        with acqd.open_run(path) as run:
            times_ms, volts = summed_scene(run).panels[-1].line((4.5, 8))
        open_us = header.method.get("open_us") or header.axes.scan_us
        return np.trapezoid(volts, times_ms) / open_us

    averaged = area_per_open_us("sim-faraday-averaging", {"method.accumulations": 50})
    assert area_per_open_us(name, settings) == pytest.approx(averaged, rel=0.05)


@pytest.mark.parametrize("empty", [csr_array((31, 500)), csr_array((1, 1)), np.zeros(31)])
def test_a_frame_without_ions_or_axes_is_drawn(empty):
    axes = Axes(scans=empty.shape[0], bins=empty.shape[1] if empty.ndim == 2 else None)
    figure = draw(Scene(Header(axes=axes), None, empty, "unknown", ""), "empty")
    figure.draw_without_rendering()
    assert (titles(figure)[0], labels(figure)) == ("Decoded elsewhere", [])


def test_the_real_frame_shows_its_peptides(real_data):
    with acqd.open_run(next(real_data.glob("9pep*.uimf"))) as run:
        found = labels(draw(summed_scene(run), run.path.name))
    masses = {text[:5] for text in found}
    assert {"432.9", "463.7", "558.3", "768.8"} <= masses
    assert not {"462.5", "556.3", "647.3"} & masses  # weak ions just below strong ones


def test_the_manuals_examples_run(stored_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.acq").write_bytes(stored_run.read_bytes())
    (example,) = [block for block in code_blocks("view.md", "sh") if block.startswith("acqd plot")]
    assert command(*example.split()[1:]).stdout == "run.png\n"
    run_example("view.md")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.png", "run.acq", "run.png"]
    assert imread("run.png").shape == imread("first.png").shape == (1078, 1540, 4)


def test_a_trace_is_decoded_by_the_sequence_given_and_never_replaces_a_file_unasked(tmp_path):
    trace, picture = tmp_path / "trace.csv", tmp_path / "trace.png"
    np.savetxt(trace, np.kron([1, 1, 1, 0, 1, 0, 0], [0, 0, 10, 90, 10, 0, 0, 0]))
    picture.write_text("mine")
    with pytest.raises(AcqdError, match="--force"):
        command("plot", trace)
    assert picture.read_text() == "mine"
    assert "no sequence" in command("plot", trace, "--force").stderr
    assert command("plot", trace, "--force", "--sequence", "1110100").stderr == ""


@pytest.mark.parametrize(
    ("output", "frames", "message"),
    [
        ("a.jpg", None, "must end in .png"),
        ("no/a.png", None, "no folder"),
        ("a.png", [9], "no frame"),
    ],
)
def test_a_picture_that_cannot_be_made_leaves_nothing(
    stored_run, tmp_path, output, frames, message
):
    with acqd.open_run(stored_run) as run, pytest.raises(AcqdError, match=message):
        save_picture(run, tmp_path / output, frames=frames)
    assert not list(tmp_path.iterdir())


def test_only_the_page_needs_bokeh(stored_run, tmp_path, monkeypatch):
    for name in list(sys.modules):
        if name.startswith(("bokeh.", "acqd.view")):
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(acqd, "view", acqd.view)  # importing it afresh rebinds the name
    monkeypatch.setitem(sys.modules, "bokeh", None)
    command("plot", stored_run, "-o", tmp_path / "run.png")
    assert (tmp_path / "run.png").exists()
    with pytest.raises(MissingExtraError, match="'view' extra"):
        command("view")
