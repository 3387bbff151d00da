"""Chromium and Firefox behind one small interface: a script, the mouse, a finger and the keys.

Playwright drives Chromium. It cannot drive a distribution's Firefox, which speaks Marionette: WebDriver's
commands as JSON on a socket of the loopback interface.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import time

import pytest

PATIENCE = 120.0  # s
_CHROMIUM_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]
_FIREFOX_PREFERENCES = {
    "marionette.port": 0,  # any free one
    "network.dns.disabled": True,
    "dom.w3c_touch_events.enabled": 1,
    "toolkit.legacyUserProfileCustomizations.stylesheets": True,
}
_ANY_WIDTH = ":root, #navigator-toolbox, #navigator-toolbox * { min-width: 0 !important; }"
_DOWN, _UP = ({"type": name, "button": 0} for name in ("pointerDown", "pointerUp"))
_WEBDRIVER_KEYS = {
    "Tab": "\ue004",
    "Control": "\ue009",
    "Shift": "\ue008",
    "Escape": "\ue00c",
    "End": "\ue010",
    "Home": "\ue011",
    "ArrowLeft": "\ue012",
    "ArrowRight": "\ue014",
}


def eventually(read, accept=bool):
    """The first value of `read()` that is accepted."""
    deadline = time.monotonic() + PATIENCE
    while not accept(value := read()):
        assert time.monotonic() < deadline, f"it stayed {value!r}"
        time.sleep(0.03)
    return value


def _program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(
        f"there is no {names[0]} on PATH"
    )


def _environment():
    """The ROS wheels put their own libraries on the loader's path."""
    return {name: value for name, value in os.environ.items() if name != "LD_LIBRARY_PATH"}


class Browser:
    @contextlib.contextmanager
    def holding(self, key):
        self.key(key, down=True)
        try:
            yield
        finally:
            self.key(key, down=False)

    def press(self, *keys):
        with contextlib.ExitStack() as held:
            for key in keys:
                held.enter_context(self.holding(key))


class Chromium(Browser):
    """`complaints` has the errors on the page's console, and whatever it tried to load."""

    def __init__(self, browser):
        self._page, self.complaints = browser.new_page(has_touch=True), []
        self._page.set_default_timeout(1000 * PATIENCE)
        self._page.on(
            "request", lambda sent: sent.is_navigation_request() or self.complaints.append(sent.url)
        )
        self._page.on("pageerror", lambda error: self.complaints.append(str(error)))
        self._page.on("console", lambda line: line.type == "error" and self.complaints.append(line.text))
        self._devtools = self._page.context.new_cdp_session(self._page)

    def open(self, path, width, height):
        self._page.goto("about:blank")
        self.resize(width, height)
        self._page.goto(path.as_uri())

    def resize(self, width, height):
        self._page.set_viewport_size({"width": width, "height": height})

    def script(self, expression):
        return self._page.evaluate(expression)

    def hover(self, point):
        self._page.mouse.move(*point)

    def drag(self, points):
        self.hover(points[0])
        self._page.mouse.down()
        for point in points[1:]:
            self.hover(point)
        self._page.mouse.up()

    def swipe(self, points):
        for at, (x, y) in enumerate(points):
            event = {"type": "touchMove" if at else "touchStart", "touchPoints": [{"x": x, "y": y}]}
            self._devtools.send("Input.dispatchTouchEvent", event)
        self._devtools.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def double_click(self, point):
        self._page.mouse.dblclick(*point)

    def wheel(self, point, pixels):
        self.hover(point)
        self._page.mouse.wheel(0, pixels)

    def key(self, key, down):
        (self._page.keyboard.down if down else self._page.keyboard.up)(key)


class Firefox(Browser):
    """Marionette shows no console, so `complaints` stays empty."""

    def __init__(self, connection):
        self._stream, self.complaints = connection.makefile("rwb"), []
        self._receive()
        self._send("NewSession")

    def open(self, path, width, height):
        self._send("Navigate", url="about:blank")
        self.resize(width, height)
        self._send("Navigate", url=path.as_uri())

    def resize(self, width, height):
        self._send("SetWindowRect", width=width, height=height)
        toolbars = height - self.script("innerHeight")
        self._send("SetWindowRect", width=width, height=height + toolbars)

    def script(self, expression):
        return self._send("ExecuteScript", script=f"return {expression}", args=[])["value"]

    def hover(self, point):
        self._pointer("mouse", [self._move(point)])

    def drag(self, points, kind="mouse"):
        first, *others = map(self._move, points)
        self._pointer(kind, [first, _DOWN, *others, _UP])

    def swipe(self, points):
        self.drag(points, "touch")

    def double_click(self, point):
        self._pointer("mouse", [self._move(point), _DOWN, _UP, _DOWN, _UP])

    def wheel(self, point, pixels):
        turn = self._move(point) | {"type": "scroll", "deltaX": 0, "deltaY": pixels}
        self._send("PerformActions", actions=[{"type": "wheel", "id": "wheel", "actions": [turn]}])

    def key(self, key, down):
        action = {"type": "keyDown" if down else "keyUp", "value": _WEBDRIVER_KEYS.get(key, key)}
        self._send("PerformActions", actions=[{"type": "key", "id": "keys", "actions": [action]}])

    def _move(self, point):
        return {"type": "pointerMove", "x": round(point[0]), "y": round(point[1]), "duration": 0}

    def _pointer(self, kind, actions):
        device = {"type": "pointer", "id": kind, "parameters": {"pointerType": kind}, "actions": actions}
        self._send("PerformActions", actions=[device])

    def _send(self, command, **parameters):
        message = json.dumps([0, 0, f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%s" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._receive()
        assert not error, error
        return result

    def _receive(self):
        length = b""
        while (digit := self._stream.read(1)).isdigit():
            length += digit
        return json.loads(self._stream.read(int(length)))


@contextlib.contextmanager
def chromium(_folder):
    from playwright.sync_api import sync_playwright

    program = _program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as driver:
        yield Chromium(
            driver.chromium.launch(executable_path=program, args=_CHROMIUM_OFFLINE, env=_environment())
        )


@contextlib.contextmanager
def firefox(folder):
    """`folder` becomes its profile."""
    lines = (
        f"user_pref({json.dumps(name)}, {json.dumps(value)});\n"
        for name, value in _FIREFOX_PREFERENCES.items()
    )
    (folder / "user.js").write_text("".join(lines))
    (folder / "chrome").mkdir()
    (folder / "chrome" / "userChrome.css").write_text(_ANY_WIDTH)
    words = [_program("firefox-esr"), "--headless", "--marionette", "--no-remote", "--profile", folder]
    environment, quiet = _environment() | {"HOME": str(folder)}, subprocess.DEVNULL
    with subprocess.Popen(words, env=environment, stdout=quiet, stderr=quiet) as process:
        try:
            port = folder / "MarionetteActivePort"
            number = int(eventually(lambda: port.exists() and port.read_text()))
            with socket.create_connection(("127.0.0.1", number), PATIENCE) as connection:
                yield Firefox(connection)
        finally:
            process.terminate()
