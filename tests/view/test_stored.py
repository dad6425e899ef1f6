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
from tests.view.browser import viewing
from tests.view.truth import IONS, MARKUP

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


def until_total(browser, counts):
    browser.until(lambda: browser.map_total("decoded_map") == pytest.approx(counts, rel=1e-4))


def test_a_stored_run_is_browsed_offline_and_its_names_stay_text(viewer, browser, stored_run):
    browser.open(viewer.url)
    until_total(browser, 6 * FRAME_1)
    assert browser.map_total("raw_map") == 6 * FRAME_1
    assert browser.column("totals_line", "y") == [FRAME_1, 2 * FRAME_1, 3 * FRAME_1]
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
    assert "17 % of the counts" in browser.ask("model('decoded_map').title.text")

    browser.click("peaks", ".slick-row.even .slick-cell")
    until_total(browser, 6 * strong.counts)
    low, high = browser.span("mass_range")
    assert low < strong.mz < high < low + 10
    browser.click("whole")
    until_total(browser, 6 * FRAME_1)
    assert browser.span("mass_range") == pytest.approx([0, 2000], abs=0.1)

    browser.element("frame", ".noUi-handle").send_keys(Keys.RIGHT)
    browser.until_text("caption", "Frame 2 ")
    until_total(browser, 2 * FRAME_1)
    assert browser.errors() == []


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
    assert any(part.select_one({"name": "abort"}) for part in feeds[0].controls) == has_buttons
