"""Uses the page in a browser, as a person would."""

import re
from contextlib import suppress

from selenium.common import ElementNotInteractableException, StaleElementReferenceException
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from tests.daemons import PATIENCE_S

_HELPERS = """
const model = (name) => (window.Bokeh?.documents[0]?.roots() ?? [])
    .flatMap((root) => [...root.references()]).find((part) => part.name == name)
const view = (name) => model(name) && Bokeh.index.find_one(model(name))
"""


class Browser:
    """Plots go by the names of their Bokeh models, and text by the id of its element."""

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

    def curves(self, side):
        """Times and values of each curve on the chart's left or right axis."""
        data = f"model('chart_{side}').data"
        return self.ask(f"{data}.xs.map((xs, n) => [Array.from(xs), Array.from({data}.ys[n])])")

    def rows(self, section):
        """The rows of a table as they are painted, each by its headings."""
        headings, *rows = self.ask(
            f"[...document.querySelectorAll('#{section} tr:not([hidden])')]"
            ".map((row) => [...row.cells].map((cell) => cell.innerText))"
        ) or [[]]
        return [dict(zip(headings, row, strict=True)) for row in rows]

    def peaks(self):
        return self.rows("peaks")

    def finds(self, selector):
        return bool(self.driver.find_elements(By.CSS_SELECTOR, selector))

    def use(self, selector, act):
        """Waits for the element, and tries again if the page replaces it meanwhile."""

        def attempt():
            with suppress(StaleElementReferenceException, ElementNotInteractableException):
                act(self.driver.find_element(By.CSS_SELECTOR, selector))
                return True

        self.until(attempt)

    def click(self, selector):
        self.use(selector, lambda element: element.click())

    def press(self, action):
        self.click(f"button[data-action={action}]:enabled")

    def type(self, name, text, enter=False):
        keys = f"{text}\n" if enter else text
        self.use(f"[name={name}]:not(select)", lambda field: (field.clear(), field.send_keys(keys)))

    def choose(self, name, label):
        self.use(f"select[name={name}]", lambda field: Select(field).select_by_visible_text(label))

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
