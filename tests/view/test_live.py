"""`acqd view` in a browser, on a real daemon."""

import tempfile

import pytest

import acqd
from acqd_sim.browser import viewing
from tests.daemons import SMALL_TOF, serving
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
    browser.type("name", name)
    browser.type("frames", frames)
    browser.press("start")
    browser.until(lambda: browser.fact("Run") == name)


def test_the_page_drives_a_daemon_that_comes_late_and_goes_away(
    viewer, browser, endpoint, tmp_path
):
    browser.open(viewer.url)
    browser.until_text("errors", "is `acqd serve` running")
    assert browser.finds("[data-action=start]:disabled")

    with serving(tmp_path, "sim-tof", SMALL_TOF, endpoint=endpoint) as daemon:
        browser.type("name", "../<b>up</b>")
        browser.press("start")
        browser.until_text("errors", "Start: ")
        assert "plain file name" in browser.text("errors")

        browser.type("notes", MARKUP)
        press_start(browser, "first", "")
        browser.until_text("caption", "Frame")
        browser.press("stop")
        run = daemon.until(lambda status: status["state"] == "idle")["run"]
        last = run["frames_stored"]
        browser.until_text("caption", f"Frame {last} ")
        browser.press("whole")
        with acqd.open_run(run["path"]) as stored:
            assert (stored.verdict, stored.header.sample.notes) == ("stopped", MARKUP)
            totals = [entry.total for entry in stored.entries.values()]
            decoded = stored.decoded(last).intensities.sum()
        browser.until(lambda: browser.map_total("raw_map") == totals[-1])
        assert browser.map_total("decoded_map") == pytest.approx(decoded, rel=1e-4)
        if len(totals) < 700:  # or the line is thinned
            assert browser.curves("left")[0][1] == totals
        browser.until(lambda: browser.fact("Verdict") == "stopped")
        assert [browser.fact(n) for n in ("Stored", "Lost", "Notes")] == [f"{last:,}", "0", MARKUP]

        browser.type("seconds", "0.9")
        press_start(browser, "timed", "")
        browser.until(lambda: browser.fact("Verdict") == "complete")
        stored = int(browser.fact("Stored"))
        browser.until(lambda: len(browser.curves("left")[0][0]) == stored)
        ((times, totals),) = browser.curves("left")
        assert times[-1] < 0.9 <= times[-1] + 0.124
        browser.drag("chart", (times[1] - 0.06, totals[1] / 2), (times[4] + 0.06, totals[1] / 2))
        browser.until_text("caption", "Sum of 4 frames from 2 to 5")
        browser.until(lambda: browser.map_total("raw_map") == sum(totals[1:5]))
        browser.press("runs")
        browser.until(lambda: [row["Run"] for row in browser.rows("runs")] == ["timed", "first"])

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
        assert daemon.client.status()["reason"] in browser.text("errors")
        browser.press("reset")
        browser.until_text("headline", "idle")

        daemon.client.configure("sim-faraday-averaging")
        press_start(browser, "aborted", "")
        browser.press("abort")
        browser.until(lambda: browser.fact("Verdict") == "aborted")
    assert browser.errors() == []


def test_the_page_tunes_the_instrument_and_queues_a_series(viewer, browser, endpoint, tmp_path):
    def bradykinin_ms():
        found = [float(p["drift ms"]) for p in browser.peaks() if p["m/z"].startswith("530.")]
        return found[0] if len(found) == 1 else 0

    def apex_ms(source):
        heights = browser.column(source, "height")
        return browser.column(source, "position")[heights.index(max(heights))]

    settings = (*SMALL_TOF, "method.accumulations=4", "detector.buffer_s=60")
    with serving(tmp_path, "sim-bench", settings, endpoint=endpoint) as daemon:
        browser.open(viewer.url)
        browser.press("tune")
        browser.choose("depth", "Average of 5")
        browser.until_text("caption", "Average of 5 frames")
        before_ms = browser.until(bradykinin_ms)
        browser.press("freeze")
        browser.until_text("reference", "Average of")
        frozen_ms = apex_ms("decoded_spectrum_reference")
        browser.type("masses", "530.5:533", enter=True)

        browser.type("drift_v", "9000", enter=True)
        browser.until_text("errors", "5000")
        browser.type("drift_v", "3000", enter=True)
        # The painted table follows, and so does the zoom, which did not reach this far.
        browser.until(lambda: bradykinin_ms() == pytest.approx(before_ms * 4200 / 3000, rel=0.015))
        low, high = browser.span("decoded_range")
        assert low < frozen_ms < bradykinin_ms() < high
        assert apex_ms("decoded_spectrum_reference") == frozen_ms
        browser.until(lambda: abs(float(browser.text("reading-0").split()[0]) - 3000) < 2)

        browser.click("#method-part summary")
        browser.type("accumulations", "8", enter=True)
        daemon.until(lambda status: status["frame_s"] == pytest.approx(8 * 0.124))
        browser.until(lambda: "0.992 s" in browser.fact("Method"))
        browser.press("stop")
        browser.until_text("headline", "idle")
        ((_, rates),), ((_, resolving_powers),) = browser.curves("left"), browser.curves("right")
        rates, resolving_powers = ([v for v in vs if v] for vs in (rates, resolving_powers))
        assert max(rates) < 1.5 * min(rates)  # ions a second, whatever the length of a frame
        assert 80 < min(resolving_powers) <= max(resolving_powers) < 220
        assert not list(daemon.data_dir.glob("*.acq"))

        browser.click("#series-part summary")
        browser.type("plan", 'name = "fields"\nframes = 1\nreplicates = 500')
        browser.click("#series-part button")
        browser.press("pause")
        browser.until_text("queue", "paused")
        daemon.client.wait()
        done = len(list(daemon.data_dir.glob("fields-*.acq")))
        browser.until_text("queue", f"{done} of 500 runs done")
        browser.press("clear")
        daemon.until(lambda status: not status["queue"]["waiting"])
    assert browser.errors() == []


def test_a_page_whose_viewer_has_ended_says_so(viewer, browser):
    browser.open(viewer.url)
    assert browser.ask("document.getElementById('lost').hidden")
    viewer.process.terminate()
    assert viewer.process.wait() == 0
    browser.until(lambda: not browser.ask("document.getElementById('lost').hidden"))
