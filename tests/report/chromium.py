"""Headless Chromium, kept off the network, and a few ways to read the page in it."""

import os
import shutil
import time

from selenium import webdriver

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,900",
]


def installed():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


def start():
    """Both programs are given by their paths, so Selenium never looks for one to download."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Page:
    def __init__(self, driver):
        self.driver = driver
        self.open = driver.get

    def evaluate(self, expression, *arguments):
        return self.driver.execute_script(f"return {expression}", *arguments)

    def texts(self, selector):
        return self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)

    def text(self, selector):
        return "".join(self.texts(selector))

    def visible(self, selector):
        return self.evaluate("document.querySelector(arguments[0]).checkVisibility()", selector)

    def table(self, name):
        """Each row as a dict from heading to text, by the text of its first cell."""
        rows, table = (
            "[...document.querySelector(arguments[0]).rows]",
            f"table#{name}, #{name} table, [data-name={name}] table",
        )
        headings, *rows = self.evaluate(f"{rows}.map(r => [...r.cells].map(c => c.textContent))", table) or [
            []
        ]
        return {row[0]: dict(zip(headings, row, strict=True)) for row in rows}

    def states(self):
        """The state in whose colour the graph draws each agent."""
        nodes = "[...document.querySelectorAll('#graph .agent')]"
        pairs = self.evaluate(f"{nodes}.map(node => [node.textContent, node.dataset.state])")
        return {tooltip.rpartition(": ")[0]: state for tooltip, state in pairs}

    def plotted(self, plot):
        """The x and y of each line in a plot."""
        lines = "(document.getElementById(arguments[0]).data ?? [])"
        return self.evaluate(f"{lines}.map(line => [line.x, line.y])", plot)

    def last_round(self):
        lines = self.plotted("error-plot")
        return lines[0][0][-1] if lines else 0

    def until(self, condition, timeout=60):
        deadline = time.monotonic() + timeout
        while not (value := condition()):
            assert time.monotonic() < deadline, f"The page still says: {self.text('#summary')}"
            time.sleep(0.05)
        return value

    def errors(self):
        return [line["message"] for line in self.driver.get_log("browser") if line["level"] == "SEVERE"]
