"""A report in a browser, as its reader meets it."""

import json
import re

import numpy as np

from support.browsers import eventually

DESKTOP, PHONE = (1200, 800), (390, 800)


class ReportPage:
    """A plot is named by the start of its title."""

    def __init__(self, browser, path, size):
        self.browser = browser
        browser.open(path, *size)
        eventually(lambda: self.ask("body", "it.classList.contains('ready')"))
        assert browser.script("[innerWidth, innerHeight]") == list(size)

    def resize(self, size):
        self.browser.resize(*size)
        eventually(lambda: all(self.each(".frame", "it.clientWidth === it.firstChild.layout.width")))

    def ask(self, selector, expression):
        """The value of `expression`, in which `it` is the first element that matches."""
        return self.browser.script(f"((it) => {expression})(document.querySelector({json.dumps(selector)}))")

    def each(self, selector, expression):
        elements = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.browser.script(f"{elements}.map((it) => {expression})")

    def text(self, selector):
        return self.ask(selector, "it.innerText")

    def box(self, selector):
        return self.ask(selector, "it.getBoundingClientRect().toJSON()")

    def click(self, selector):
        self.ask(selector, "it.scrollIntoView({block: 'nearest'})")
        box = self.box(selector)
        self.browser.drag([(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)])

    def view(self):
        return [float(time) for time in re.findall(r"[\d.]+", self.text("#view"))]

    def view_after(self, action, *arguments):
        before = self.view()
        action(*arguments)
        return eventually(self.view, lambda view: view != before)

    def cursor(self):
        """Whether it is pinned, and its time."""
        kind, time = re.match(r"(pinned|cursor) at ([\d.]+) s", self.text("#cursor")).groups()
        return kind == "pinned", float(time)

    def frame(self, title):
        return f'.frame[aria-label^="Time cursor on {title}"]'

    def readings(self, title):
        outputs = "[...it.parentElement.querySelectorAll('output')]"
        return self.ask(self.frame(title), f"{outputs}.map((output) => output.textContent)")

    def plotted(self, title, expression):
        """`it` is Plotly's element, with its `data` and `layout`."""
        return self.ask(f"{self.frame(title)} .plot", expression)

    def drawn(self, title, series, axis):
        """NaN where the line is broken."""
        return np.array(self.plotted(title, f"it.data[{series}].{axis}"), float)

    def points(self, title, *times):
        """Where these times are on a plot, once it is scrolled to, by the place at which Plotly drew it."""
        self.ask(self.frame(title), "it.scrollIntoView({block: 'center'})")
        box, (start, end) = self.box(self.frame(title)), self.view()
        left, width = self.plotted(title, "[it._fullLayout.xaxis._offset, it._fullLayout.xaxis._length]")
        return [
            (box["x"] + left + width * (time - start) / (end - start), box["y"] + box["height"] / 2)
            for time in times
        ]
