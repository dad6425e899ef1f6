"""`acqd view FILE` in a browser, and what the viewer refuses to serve."""

import base64
import http.client
import os
import re
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import psutil
import pytest
from selenium.webdriver import Keys
from typer.testing import CliRunner

from acqd.cli import app
from acqd.errors import AcqdError
from acqd.view.server import Visit
from acqd_sim.browser import viewing
from tests.view.truth import DELAY_SCANS, IONS, MARKUP

FRAME_1 = sum(ion.counts for ion in IONS)


@pytest.fixture(scope="module")
def viewer(stored_run):
    # Set for some other Bokeh server, the variable must not open this one.
    env = {**os.environ, "BOKEH_ALLOW_WS_ORIGIN": "*"}
    with viewing(stored_run, "--allow-host", "lab-pc", env=env) as viewer:
        yield viewer


def get(viewer, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", viewer.port, timeout=60)
    try:
        connection.request(
            "GET", path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        with connection.getresponse() as response:
            return response.status, response.headers, response.read().decode(errors="replace")
    finally:
        connection.close()


def in_frames(ion):
    return [n * ion.counts for n in (1, 2, 3)]


def until_total(browser, counts):
    browser.until(lambda: browser.map_total("decoded_map") == pytest.approx(counts, rel=1e-4))


def test_a_stored_run_is_browsed_offline_and_its_names_stay_text(viewer, browser, stored_run):
    browser.open(viewer.url)
    until_total(browser, 6 * FRAME_1)
    assert browser.map_total("raw_map") == 6 * FRAME_1
    assert browser.curves("left") == [[[1, 2, 3], [FRAME_1, 2 * FRAME_1, 3 * FRAME_1]]]
    assert (browser.text("headline"), browser.fact("File")) == ("Stopped", stored_run.name)
    assert browser.text("details").count(MARKUP) == 4
    assert browser.ask("[document.title, document.querySelector('aside img')]") == ["acqd", None]
    for peak, ion in zip(browser.until(browser.peaks), IONS, strict=True):
        assert float(peak["m/z"]) == pytest.approx(ion.mz, abs=0.01)
        assert float(peak["drift ms"]) == pytest.approx(ion.drift_ms, abs=0.01)

    # A zoom on the map is binned afresh, and both spectra follow it.
    strong, weak = IONS
    browser.drag("decoded_map", (weak.drift_ms - 4, 950), (weak.drift_ms + 4, weak.mz + 40))
    until_total(browser, 6 * weak.counts)
    # The two ranges reach the server one by one, and the raw map follows only that of m/z.
    browser.until(lambda: browser.map_total("raw_map") == 6 * weak.counts)
    for source, at in (("decoded_spectrum_line", weak.drift_ms), ("mass_spectrum_line", weak.mz)):
        positions, heights = (browser.column(source, key) for key in ("position", "height"))
        assert positions[heights.index(max(heights))] == pytest.approx(at)
        assert sum(heights) == pytest.approx(6 * weak.counts)
    assert "17 % is in view" in browser.ask("model('decoded_map').title.text")

    browser.click("#peaks tbody tr")
    until_total(browser, 6 * strong.counts)
    low, high = browser.span("mass_range")
    assert low < strong.mz < high < low + 10
    browser.until(lambda: browser.curves("right") == [[[1, 2, 3], in_frames(strong)]])
    browser.type("masses", f"{weak.mz:.2f}", enter=True)
    browser.until(lambda: browser.curves("right") == [[[1, 2, 3], in_frames(weak)]])
    browser.press("whole")
    until_total(browser, 6 * FRAME_1)
    assert browser.span("mass_range") == pytest.approx([0, 2000], abs=0.1)

    browser.use("#frame", lambda slider: slider.send_keys(Keys.RIGHT))
    browser.until_text("caption", "Frame 2 ")
    until_total(browser, 2 * FRAME_1)
    browser.drag("chart", (1.6, FRAME_1), (3.1, FRAME_1))
    browser.until_text("caption", "Sum of 2 frames from 2 to 3")
    until_total(browser, 5 * FRAME_1)
    assert browser.errors() == []


def test_a_folders_runs_are_listed_and_two_are_overlaid(browser, stored_run):
    with viewing(stored_run.parent) as viewer:
        browser.open(viewer.url)
        rows = {row["Run"]: row for row in browser.until(lambda: browser.rows("runs"))}
        assert rows["broken"]["Verdict"].startswith("damaged: ")
        assert (rows[stored_run.stem]["Sample"], rows["later"]["Frames"]) == (MARKUP, "1")
        browser.use("#filter", lambda field: field.send_keys("hadamard stopped"))
        assert [row["Run"] for row in browser.rows("runs")] == ["later", stored_run.stem]
        for name in ("later.acq", stored_run.name):
            browser.click(f"#runs input[value='{name}']")
        browser.click("#overlay")

        # The overlay has three frames and the run one, so the overlay is drawn at a third.
        browser.until_text("reference", "× 0.333")
        strong = IONS[0]
        for source, drift_ms, counts in (
            ("line", strong.drift_ms + DELAY_SCANS * 0.1, FRAME_1),
            ("reference", strong.drift_ms, 2 * FRAME_1),
        ):
            heights = browser.column(f"decoded_spectrum_{source}", "height")
            positions = browser.column(f"decoded_spectrum_{source}", "position")
            assert positions[heights.index(max(heights))] == pytest.approx(drift_ms)
            assert sum(heights) == pytest.approx(counts, rel=1e-4)

        browser.open(f"{viewer.url}?run=../{stored_run.parent.name}/later.acq")
        browser.until_text("errors", "is not the name of a run file")
        assert browser.errors() == []
        browser.driver.get("about:blank")


def test_another_page_can_neither_frame_the_viewer_nor_read_it(viewer, browser, tmp_path):
    (tmp_path / "index.html").write_text(f'<iframe src="{viewer.url}"></iframe>')
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever).start()
        try:
            browser.driver.get(f"http://127.0.0.1:{other.server_port}/")
            read = browser.ask(f"fetch('{viewer.url}').then((r) => r.text(), () => 'refused')")
            browser.driver.switch_to.frame(0)
            assert (read, browser.ask("document.getElementById('headline')")) == ("refused", None)
        finally:
            browser.driver.get("about:blank")
            other.shutdown()


def test_only_the_viewers_own_page_may_open_its_websocket(viewer):
    def handshake(origin):
        token = re.search(r'"token":\s*"([^"]+)"', get(viewer)[2])[1]
        return get(
            viewer,
            "/ws",
            Origin=origin,
            Connection="Upgrade",
            Upgrade="websocket",
            Sec_WebSocket_Version="13",
            Sec_WebSocket_Key=base64.b64encode(bytes(16)).decode(),
            Sec_WebSocket_Protocol=f"bokeh, {token}",
        )[0]

    assert handshake(viewer.url.rstrip("/")) == 101
    for origin in ("http://other.example", f"http://127.0.0.1:{viewer.port + 1}", "null"):
        assert handshake(origin) == 403


def test_the_viewer_answers_only_on_loopback_and_to_its_own_names(viewer):
    sockets = psutil.Process(viewer.process.pid).net_connections()
    assert [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN] == ["127.0.0.1"]
    for name, status in (("localhost", 200), ("lab-pc", 200), ("other.example", 403)):
        assert get(viewer, "/favicon.ico", Host=f"{name}:{viewer.port}")[0] == status
    assert get(viewer, "/autoload.js?bokeh-autoload-element=1")[0] == 403
    assert get(viewer, "/?bokeh-session-id=chosen")[0] == 403


def test_bad_arguments_are_named_before_anything_is_served(stored_run, tmp_path):
    (tmp_path / "bad.acq").write_text("not a run")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, message in (
            ([tmp_path / "bad.acq"], "bad.acq"),
            ([stored_run, "--port", taken.getsockname()[1]], "choose another --host or --port"),
            ([stored_run, "--allow-host", "*"], "not a host name"),
            (["--control", "5730"], "not an endpoint"),
            (["--sequence", "1110100"], "for a file"),
        ):
            with pytest.raises(AcqdError, match=message):
                CliRunner().invoke(app, ["view", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("options", "has_buttons"),
    [([], True), (["--read-only"], False), (["--host", "0.0.0.0"], False)],
)
def test_a_page_beyond_loopback_has_no_buttons(monkeypatch, tmp_path, options, has_buttons):
    feeds, visit = [], Visit(has_token=True, query={})
    monkeypatch.setattr(
        "acqd.view.server.serve", lambda make_feed, *_: feeds.append(make_feed(visit))
    )
    arguments = ["view", "--control", "ipc://nobody", *options]
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert ("abort" in feeds[0].actions()) == ("buttons" in feeds[0].sections()) == has_buttons
