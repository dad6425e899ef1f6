"""What an open page costs a full-size run, and how often it shows a new frame."""

import tempfile
import time
from contextlib import ExitStack

import numpy as np
import psutil

from acqd_sim.browser import open_chromium, viewing
from acqd_sim.daemons import serving, wait_for
from benchmarks.report import print_table

FRAMES = 240
COUNT_UPDATES = """
new MutationObserver(() => { window.updates += 1 })
    .observe(document.getElementById("caption"), {childList: true})
"""


def cpu_s(process):
    return sum(sum(p.cpu_times()[:2]) for p in (process, *process.children(recursive=True)))


def measure(daemon, browser=None, **pids):
    """One run in real time, as a column of figures."""
    processes = {name: psutil.Process(pid) for name, pid in pids.items()}
    with daemon.client.subscribe(["result"]) as results:
        daemon.acquire(3)  # by whose end the subscription is connected
        if browser:
            wait_for(lambda: browser.find_elements("css selector", "#peaks td"))
            browser.execute_script("window.updates = 0")
        while results.receive(0.1):
            pass
        used_s, began = {name: cpu_s(p) for name, p in processes.items()}, time.monotonic()
        daemon.client.start(frames=FRAMES)
        delays_s = [results.receive(60).data["delay_s"] for _ in range(FRAMES)]
    took_s = time.monotonic() - began
    delays_s = [np.inf if s is None else s for s in delays_s]  # decoded after the run was closed
    cores = {name: f"{(cpu_s(p) - used_s[name]) / took_s:.2f}" for name, p in processes.items()}
    updates = browser and f"{browser.execute_script('return window.updates') / took_s:.1f}"
    run = daemon.client.wait()["run"]
    return {
        "New frames on the page, a second": updates or "",
        "Frames decoded, a second": f"{run['frames_decoded'] / took_s:.2f}",
        "Frames lost, flagged": f"{run['frames_lost']}, {run['frames_flagged']}",
        "Median delay to a stored result": f"{np.median(delays_s) * 1e3:.0f} ms",
        "Cores used by the daemon and its worker": cores["acqd"],
        "Cores used by `acqd view`": cores.get("viewer", ""),
        "Cores used by the browser, with no GPU": cores.get("chromium", ""),
    }


def main():
    with ExitStack() as stack:
        daemon = stack.enter_context(serving(stack.enter_context(tempfile.TemporaryDirectory())))
        alone = measure(daemon, acqd=daemon.process.pid)
        viewer = stack.enter_context(viewing("--control", daemon.endpoint))
        browser = stack.enter_context(open_chromium())
        browser.get(viewer.url)
        browser.execute_script(COUNT_UPDATES)
        pids = {"viewer": viewer.process.pid, "chromium": browser.service.process.pid}
        watched = measure(daemon, browser, acqd=daemon.process.pid, **pids)
    print_table(["", "No viewer", "Page open"], [(key, alone[key], watched[key]) for key in alone])


if __name__ == "__main__":
    main()
