"""The viewer as a process of its own, and a headless browser that uses it as a person would."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass

from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from tests.daemons import PATIENCE_S, running

TOOLS = ("chromium", "chromedriver")
_FLAGS = (
    "--headless",
    "--window-size=1500,1040",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # so the page must work offline
)
_HELPERS = """
const model = (name) => (window.Bokeh?.documents[0]?.roots() ?? [])
    .flatMap((root) => [...root.references()]).find((part) => part.name == name)
const view = (name) => model(name) && Bokeh.index.find_one(model(name))
"""


@dataclass
class Viewer:
    url: str
    port: int
    process: subprocess.Popen


@contextmanager
def viewing(*arguments, port=0, env=None):
    with tempfile.TemporaryFile("w+") as log:
        options = {"stdout": subprocess.PIPE, "stderr": log, "text": True, "env": env}
        with running("view", "--port", port, *arguments, **options) as process:
            if found := re.search(r"http://\S+:(\d+)/\S*", process.stdout.readline()):
                yield Viewer(found[0], int(found[1]), process)
        log.seek(0)
        complaints = [line for line in log if not re.match("403 |.*invalid signature", line)]
        assert not complaints, "".join(complaints)
        assert process.returncode == 0


@contextmanager
def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location, driver_path = map(shutil.which, TOOLS)
    assert driver_path, "install chromedriver: without it, Selenium would download one"
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, *(["--no-sandbox"] if is_root else [])):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        yield Browser(driver)


class Browser:
    """Parts of the page go by the names of their Bokeh models."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, url):
        self.driver.get(url)
        self.until(lambda: self.text("headline"))

    def until(self, condition):
        """Its first true value."""
        return WebDriverWait(self.driver, PATIENCE_S, 0.15).until(lambda _: condition())

    def ask(self, expression):
        return self.driver.execute_script(f"{_HELPERS} return {expression}")

    def has(self, name):
        return self.ask(f"view('{name}') != null")

    def text(self, name):
        return self.ask(f"document.getElementById('{name}')?.innerText.trim()") or ""

    def fact(self, name):
        found = re.search(rf"^{name}\n(.*)$", self.text("details"), re.MULTILINE)
        return found and found[1]

    def until_text(self, name, part):
        self.until(lambda: part.lower() in self.text(name).lower())

    def column(self, source, key):
        return self.ask(f"Array.from(model('{source}')?.data['{key}'] ?? [])")

    def map_total(self, plot):
        return self.ask(f"model('{plot}_cells')?.data.image[0]?.reduce((a, b) => a + b, 0)")

    def span(self, name):
        return self.ask(f"[model('{name}').start, model('{name}').end]")

    def peaks(self):
        """The rows of the table, each by its headings."""
        table = self.ask(
            "model('peaks').columns.map((c) => [c.title, model('peak_rows').data[c.field] ?? []])"
        )
        headings = [heading for heading, _ in table]
        rows = zip(*(cells for _, cells in table), strict=False)
        return [dict(zip(headings, row, strict=True)) for row in rows]

    def element(self, name, selector):
        query = f"view('{name}')?.shadow_el.querySelector({json.dumps(selector)})"
        return self.until(lambda: self.ask(query))

    def click(self, name, selector="button:enabled"):
        self.element(name, selector).click()

    def type(self, name, text):
        field = self.element(name, "input")
        field.clear()
        field.send_keys(text, "\t")

    def drag(self, plot, start, end):
        """From one point to another, in the plot's own units."""
        actions = ActionChains(self.driver, duration=20)
        pointer = actions.w3c_actions.pointer_action
        (x0, y0), (x1, y1) = self._pixel(plot, *start), self._pixel(plot, *end)
        pointer.move_to_location(x0, y0).pointer_down()
        pointer.move_to_location((x0 + x1) // 2, (y0 + y1) // 2)
        pointer.move_to_location(x1, y1).pointer_up()
        actions.perform()

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser")]

    def _pixel(self, plot, x, y):
        return self.ask(
            f"""((plot) => {{
                const {{left, top}} = plot.el.getBoundingClientRect(), frame = plot.frame
                return [left + frame.x_scale.compute({x}), top + frame.y_scale.compute({y})]
            }})(view('{plot}')).map(Math.round)"""
        )
