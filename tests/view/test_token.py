"""The viewer holds a key to the daemon. Only whoever has the printed address may use it."""

import shutil

from acqd.protocol.endpoints import make_keys
from acqd_sim.browser import viewing
from tests.daemons import SMALL_TOF, serving


def test_only_the_printed_address_drives_a_daemon_that_needs_keys(browser, tmp_path):
    (daemon_key, daemon_secret), (own_key, secret) = (make_keys(tmp_path / n) for n in "ab")
    (allowed := tmp_path / "allowed").mkdir()
    shutil.copy(own_key, allowed)
    options = ("--key", daemon_secret, "--allow", allowed, "--workers", 0)
    keys = {"key": secret, "daemon_key": daemon_key}
    with (
        serving(tmp_path, "sim-tof", SMALL_TOF, *options, keys=keys) as daemon,
        viewing("--control", daemon.endpoint, "--key", secret, "--daemon-key", daemon_key) as view,
    ):
        bare, token = view.url.split("?token=")
        for address in (bare, f"{bare}?token={token[:-1]}", f"{bare}?token=%FF"):
            browser.open(address)
            browser.until_text("headline", "idle")
            assert "open the address that `acqd view` printed" in browser.text("warnings")
            assert not browser.finds("[data-action=start], [data-action=runs]")
            assert token not in browser.driver.page_source
        browser.ask("send('tune')")
        browser.until_text("errors", "this page cannot tune")
        browser.open(f"{bare}?run=any.acq")
        browser.until_text("errors", "this page cannot open runs")

        browser.open(view.url)
        browser.until_text("headline", "idle")
        browser.press("start")
        daemon.until_run(frames_stored=1)
        browser.driver.get("about:blank")
