"""`acqd view` in a browser, on a real daemon."""

import tempfile

import pytest

import acqd
from tests.daemons import SMALL_TOF, serving
from tests.view.browser import viewing
from tests.view.truth import MARKUP

FARADAY = {"method.sequence": "maximal-8", "method.accumulations": 8, "detector.paced": False}
OVERTONE = {
    "method.ranges": [{"start_hz": 900, "stop_hz": 1740, "step_hz": 40}],
    "detector.paced": False,
}


@pytest.fixture(scope="module")
def endpoint():
    with tempfile.TemporaryDirectory() as folder:
        yield f"ipc://{folder}/control"


@pytest.fixture(scope="module")
def viewer(chromium, endpoint):
    with viewing("--control", endpoint) as viewer:
        yield viewer


def press_start(browser, name, frames):
    browser.type("run_name", name)
    browser.type("frames", frames)
    browser.click("start")
    browser.until(lambda: browser.fact("Run") == name)


def test_the_page_drives_a_daemon_that_comes_late_and_goes_away(
    viewer, browser, endpoint, tmp_path
):
    browser.open(viewer.url)
    browser.until_text("details", "is `acqd serve` running")
    assert browser.ask("model('start').disabled")

    with serving(tmp_path, "sim-tof", SMALL_TOF, endpoint=endpoint) as daemon:
        browser.type("run_name", "../<b>up</b>")
        browser.click("start")
        browser.until_text("details", "Start: ")
        assert "plain file name" in browser.text("details")

        browser.type("notes", MARKUP)
        press_start(browser, "first", "")
        browser.until_text("caption", "Frame")
        browser.click("stop")
        run = daemon.until(lambda status: status["state"] == "idle")["run"]
        last = run["frames_stored"]
        browser.until_text("caption", f"Frame {last} ")
        browser.click("whole")
        with acqd.open_run(run["path"]) as stored:
            assert (stored.verdict, stored.header.sample.notes) == ("stopped", MARKUP)
            totals = [entry.total for entry in stored.entries.values()]
            decoded = stored.decoded(last).intensities.sum()
        browser.until(lambda: browser.map_total("raw_map") == totals[-1])
        assert browser.map_total("decoded_map") == pytest.approx(decoded, rel=1e-4)
        if len(totals) < 700:  # or the line is thinned
            assert browser.column("totals_line", "y") == totals
        browser.until(lambda: browser.fact("Verdict") == "stopped")
        assert [browser.fact(n) for n in ("Stored", "Lost", "Notes")] == [f"{last:,}", "0", MARKUP]

        daemon.kill()
        browser.until_text("headline", "disconnected")
    assert browser.errors() == []


def test_the_page_follows_the_next_daemon_through_methods_and_faults(
    viewer, browser, endpoint, tmp_path
):
    browser.open(viewer.url)
    with serving(tmp_path, "sim-faraday-hadamard", endpoint=endpoint) as daemon:
        daemon.client.configure(None, FARADAY)
        press_start(browser, "plate", "1")
        browser.until(lambda: browser.has("raw_spectrum") and not browser.has("raw_map"))
        browser.until(lambda: [round(float(p["drift ms"])) for p in browser.peaks()] == [5, 7])

        daemon.client.wait()
        daemon.client.configure("sim-overtone", OVERTONE)
        press_start(browser, "scan", "1")
        browser.until(lambda: browser.has("decoded_map") and not browser.has("raw_spectrum"))
        assert browser.ask("model('decoded_spectrum').below[0].axis_label").endswith("(Hz)")
        browser.until(lambda: {peak.get("m") for peak in browser.peaks()} == {"1"})

        daemon.client.wait()
        faulty = {"gate.faults": [{"name": "unplug", "at_s": 0.1}]}
        daemon.client.configure("sim-faraday-averaging", faulty)
        press_start(browser, "unplugged", "")
        browser.until_text("headline", "fault")
        assert daemon.client.status()["reason"] in browser.text("details")
        browser.click("reset")
        browser.until_text("headline", "idle")

        daemon.client.configure("sim-faraday-averaging")
        press_start(browser, "aborted", "")
        browser.click("abort")
        browser.until(lambda: browser.fact("Verdict") == "aborted")
    assert browser.errors() == []


def test_a_page_whose_viewer_has_ended_says_so(viewer, browser):
    browser.open(viewer.url)
    assert browser.ask("document.getElementById('lost').hidden")
    viewer.process.terminate()
    assert viewer.process.wait() == 0
    browser.until(lambda: not browser.ask("document.getElementById('lost').hidden"))
