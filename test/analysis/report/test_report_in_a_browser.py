"""The report, driven in Chromium and Firefox with the mouse, a finger and the keys."""

import re

import numpy as np
import pytest

from qkde_ros.analysis.report.page import write_report
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli.main import main
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.faults import ADVICE, Fault, SourceState, Status
from qkde_ros.core.geometry.rotations import about_axis
from qkde_ros.core.settings import Settings
from qkde_ros.simulation.bag import write_simulated_bag
from support import browsers
from support.browsers import eventually
from support.report_page import DESKTOP, PHONE, ReportPage
from support.traces import HOSTILE, an_hour, noise, using

GYRO = "gyro ("
FITS = "it.scrollWidth <= it.clientWidth + 1 && it.getBoundingClientRect().right <= innerWidth"


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request, tmp_path_factory):
    with getattr(browsers, request.param)(tmp_path_factory.mktemp("profile")) as started:
        yield started


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report or a trace's, and at the end checks that it loaded nothing and raised no error."""

    def open_it(report, size=DESKTOP):
        path = written(report, tmp_path) if isinstance(report, Trace) else report
        return ReportPage(browser, path, size)

    browser.complaints.clear()
    yield open_it
    # Plotly 5 probes for WebP with a picture of its own, which the page's policy refuses.
    assert [complaint for complaint in browser.complaints if "data:image/webp" not in complaint] == []


def written(trace, folder):
    counts = {fault: 1 for fault in Fault if (trace.run.flags[:, 0] & fault).any()}
    write_report(folder / "out.html", HOSTILE, trace, {}, counts, {}, [HOSTILE])
    return folder / "out.html"


def traced(samples, rows):
    trace = Trace(Settings())
    trace.add(samples, rows)
    return trace


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    return written(an_hour(), tmp_path_factory.mktemp("hour"))


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """200 s with three episodes of faults. From 100 s on, GNSS fails its test."""
    samples, rows = noise(np.arange(2001) * 10**8)
    rows.faults[200:600:20] = rows.faults[1800] = Fault.BAD_GNSS
    rows.faults[1200], rows.status[:50] = Fault.GYRO_SPIKE, Status.AT_REST
    rows.evidence = np.full((2001, len(SOURCES), 3), np.nan, np.float32)
    gnss, fails = rows.evidence[:, SOURCES.index("gnss")], np.arange(2001) >= 1000
    gnss[:, 0] = np.where(fails, SourceState.REJECTED, SourceState.IN_USE)
    gnss[:, 1], gnss[:, 2] = np.linspace(1, 3, 2001), np.where(fails, 40, 0.25)
    return written(traced(samples, rows), tmp_path_factory.mktemp("troubled"))


def test_an_hour_can_be_explored(show, hour):
    page = show(hour)
    assert hour.stat().st_size < 10_000_000
    assert page.browser.script("document.title") == page.text("h1") == HOSTILE
    assert page.view() == [0, 3600] and np.nanmax(page.drawn(GYRO, 1, "y")) == 77
    assert len(page.drawn(GYRO, 1, "y")) < 2500
    assert np.nanmean(page.drawn("raised", 0, "x")) == pytest.approx(1867.77, abs=0.2)

    view = page.view_after(page.browser.drag, page.points(GYRO, 600, 700, 900))
    assert view == pytest.approx([600, 900], abs=8)
    np.testing.assert_allclose(page.each(".plot", "it.layout.xaxis.range"), [view] * 13, atol=0.06)
    assert np.nanmax(page.drawn(GYRO, 1, "y")) < 10

    (point,) = page.points(GYRO, 750)
    page.browser.hover(point)
    eventually(lambda: page.readings(GYRO)[0] == "12")
    assert page.each(".cursor", "it.getBoundingClientRect().x") == pytest.approx([point[0]] * 13, abs=2)
    assert all(page.readings(title)[0] for title in ("odometry", "GNSS"))

    assert page.view_after(page.click, "#next") == pytest.approx([1862.8, 1872.8], abs=0.2)
    assert page.readings(GYRO)[1].endswith("77") and page.readings("raised") == ["on"]
    assert len(set(page.drawn(GYRO, 1, "x"))) > 50
    assert page.view_after(page.click, "#whole") == [0, 3600]

    for size in PHONE, (760, 800):
        page.resize(size)
        assert_the_cursor_moves_nothing_and_no_value_is_cut_off(page)


def test_a_short_run_shows_every_sample_and_its_holes(show):
    samples, rows = noise(np.r_[0:100, 200:300] * 10**7)
    samples.gyro[50] = np.inf
    page = show(traced(samples, rows))
    values = page.drawn(GYRO, 2, "y")
    assert np.flatnonzero(np.isnan(values))[0] == 99
    np.testing.assert_allclose(values[~np.isnan(values)], np.delete(samples.gyro[:, 2], 50), rtol=1e-6)
    assert page.view_after(page.click, "#in") == pytest.approx([1, 2], abs=0.01)
    assert page.view_after(page.click, "#later") == pytest.approx([1.5, 2.5], abs=0.01)


def test_one_sample_is_drawn_without_error(show):
    assert np.isfinite(show(traced(*noise(np.array([5])))).drawn("roll", 0, "y")).sum() == 1


def colours(page):
    """Of the verdicts on tilt and heading."""
    found = page.each("#verdict > div", "getComputedStyle(it).borderLeftColor.match(/\\d+/g).map(Number)")
    return ["green" if green > red else "amber" if green > red / 2 else "red" for red, green, _ in found]


def test_a_validation_opens_with_its_verdict_and_its_sensors(show, tmp_path):
    write_simulated_bag(tmp_path / "bag", "drive", 30.0, 50.0)
    flags = ["--odometry-topic", "/odom", "--keep-yaw", "--report", str(tmp_path / "out.html")]
    assert main(["validate", str(tmp_path / "bag"), *flags]) == 0
    page = show(tmp_path / "out.html")
    tilt, heading = page.each("#verdict strong", "it.innerText")
    assert tilt.startswith("The tilt can be trusted") and "cannot be trusted: its error is 141 deg" in heading
    assert colours(page) == ["green", "red"] and page.box("#summary")["bottom"] < DESKTOP[1]
    assert page.each("#sensors dt", "it.innerText") == [
        "Gyro",
        "Accelerometer",
        "Magnetometer",
        "Odometry",
        "GNSS",
    ]
    assert "--set aiding=accel_mag" in page.text("#sensors") and "--gnss-topic /fix" in page.text("#sensors")
    assert not re.search(
        r"(?<![\w-])(wheels|motion|rest|field|gnss)\b(?!-)", page.text("#sources ~ *") + page.text("table")
    )
    assert page.text("#sources .lanes").split() == ["accelerometer", "odometry"]
    titles = page.each(".panel:not(:has(.meanings)) .legend > b", "it.textContent")
    assert "magnetometer (µT)" in titles and all(re.search(r"\(.+\)$", title) for title in titles)

    worst, moment = map(float, re.search(r"([\d.]+) deg at worst, at ([\d.]+) s", tilt).groups())
    start, end = page.view_after(page.click, "a[data-moment]")
    assert start <= moment <= end and end - start == pytest.approx(10, abs=0.1)
    assert page.cursor() == (True, pytest.approx(moment, abs=0.06))
    assert float(page.readings("tilt")[1]) == pytest.approx(worst, rel=0.01)
    assert page.box("nav")["bottom"] <= page.box("#tilt")["top"] < DESKTOP[1] / 2
    start, end = page.view_after(page.browser.press, "-")
    assert end - start > 25

    for size in PHONE, (720, 800):
        page.resize(size)
        assert len(page.each("table", "1")) == 2 and all(page.each("html, table, td, dl > div", FITS))


def test_faults_are_visited_by_episode_from_the_present_view(show, troubled):
    page = show(troubled)
    start, end = page.view_after(page.click, "#next")
    assert start < 20 and 58 < end < 70 and page.cursor() == (True, 20)
    assert f"bad_gnss from 20.0 to 58.0 s (episode 1 of 3): {ADVICE[Fault.BAD_GNSS]}" in page.text("#episode")
    assert ADVICE[Fault.BAD_GNSS] in page.text("#summary") and ADVICE[Fault.BAD_GNSS] in page.text("#faults")
    for button, moment in ("#next", 120), ("#next", 180), ("#next", 20), ("#previous", 180):
        page.view_after(page.click, button)
        assert page.cursor() == (True, moment)
    for button, expected in ("#next", "gyro_spike at 120.0 s"), ("#previous", "bad_gnss from 20.0"):
        page.view_after(page.click, "#whole")
        page.view_after(page.browser.drag, page.points(GYRO, 80, 90, 100))
        assert page.ask("#episode", "it.hidden")
        page.view_after(page.click, button)
        assert expected in page.text("#episode")


def test_the_mouse_pins_the_cursor_zooms_and_pans(show, troubled):
    page = show(troubled)
    early, late = page.points("GNSS: test ratio", 50, 150)
    page.browser.drag([late])
    page.browser.hover(early)
    assert page.cursor() == (True, pytest.approx(150, abs=0.3))
    assert (page.readings("GNSS: test ratio"), page.readings("state")) == (["40"], ["rejected"])
    assert float(page.readings("GNSS: innovation (m/s)")[0]) == pytest.approx(2.5, abs=0.01)
    assert page.drawn("GNSS: test ratio", 1, "y").tolist() == [1, 1]
    page.browser.press("Escape")
    page.browser.hover((early[0], early[1] + 2))
    eventually(lambda: page.readings("state") == ["in use"])
    assert page.cursor() == (False, pytest.approx(50, abs=0.3))
    assert "at_rest The sensor is still" in page.text("#faults")

    with page.browser.holding("Control"):
        start, end = page.view_after(page.browser.wheel, *page.points(GYRO, 100), -120)
    assert 0 < start < 100 < end < 200
    with page.browser.holding("Shift"):
        view = page.view_after(page.browser.drag, page.points(GYRO, 100, 95, 90))
    assert view == pytest.approx([start + 10, end + 10], abs=0.5)
    assert page.view_after(page.browser.double_click, *page.points(GYRO, 100)) == [0, 200]


@pytest.mark.parametrize("last_yaw", [175.0, 2000.0])
def test_close_yaws_are_drawn_close_across_half_a_turn(show, last_yaw):
    (samples, rows), yaw = noise(np.arange(300) * 10**8), np.radians(np.linspace(170, last_yaw, 300))
    rows.quaternion = about_axis(2, yaw)
    trace = traced(samples, rows)
    trace.add_reference(rows.stamp_ns, about_axis(2, yaw + np.radians(19)), 0 * yaw, 0 * yaw + np.radians(19))
    page = show(trace)
    reference, estimate = (page.drawn("yaw", series, "y") for series in (0, 1))
    np.testing.assert_allclose(reference, estimate + 19, atol=1e-3)
    assert np.nanmax(np.abs(estimate)) <= 180 and np.nanmax(np.abs(np.diff(estimate))) < 7
    page.browser.drag(page.points("yaw", 3))
    assert np.diff(np.array(page.readings("yaw"), float)) == pytest.approx(-19, abs=0.11)


def test_a_gap_gives_its_length_and_an_unknown_stretch_is_no_band(show):
    count = 20001  # so one bin holds the samples on both sides of the gap
    seconds = np.r_[np.linspace(0, 40, count), np.linspace(60, 100, count)]
    samples, rows = noise(np.rint(seconds * 1e9).astype(np.int64))
    rows.covariance[:] = 1e-4 * np.eye(3)
    rows.faults[count], rows.covariance[seconds > 80, 2, 2] = Fault.GAP, 3.0
    page = show(traced(samples, using(rows, "motion")))
    assert page.plotted("tilt", "it.data[0].fill") == "toself" and colours(page) == ["green", "amber"]
    for title in "tilt", GYRO:
        x = page.drawn(title, 0, "x")
        assert not np.any((x > 40.1) & (x < 59.9)) and not np.any(np.diff(x > 50) & np.isfinite(np.diff(x)))
        assert "gap of 20 s" in page.plotted(title, "it.textContent")
    page.browser.drag(page.points("tilt", 50))
    assert page.readings("tilt") == [""] and "in a gap of 20 s" in page.text("#cursor")
    assert "gap lasts 20 s, from 40.0 s" in page.text("#summary")

    assert np.nanmax(page.drawn("heading", 0, "x")) < 80.2 and np.nanmin(page.drawn("heading", 1, "x")) > 79.8
    assert page.plotted("heading", "it.data[1].fillpattern.shape") == "/"
    assert ["unknown" in page.plotted(title, "it.textContent") for title in ("tilt", "heading")] == [
        False,
        True,
    ]
    page.browser.drag(page.points("heading", 90))
    assert page.readings("heading") == ["unknown"]
    page.view_after(page.click, "a[data-fault]")
    assert "60.0 s, with no sample for 20 s" in page.text("#episode")


def test_the_keys_place_the_cursor(show, troubled):
    page = show(troubled, PHONE)
    page.ask("#next", "it.focus()")
    for keys, moment in (
        (("Tab",), None),
        (("ArrowRight",), 100),
        (("ArrowRight",), 101),
        (("Shift", "ArrowLeft"), 91),
        (("End",), 200),
        (("Home",), 0),
    ):
        page.browser.press(*keys)
        assert moment is None or page.cursor() == (True, moment)
    assert page.readings("raised")[-1] == "on"
    assert "pinned at 0.0 s" in page.ask(page.frame("tilt"), "it.getAttribute('aria-valuetext')")
    assert page.view_after(page.browser.press, "=") == pytest.approx([0, 66.7], abs=0.1)
    page.browser.press("End")
    assert page.view_after(page.browser.press, "ArrowRight") == pytest.approx([33.3, 100], abs=0.1)

    page.view_after(page.click, "#next")
    page.browser.press("ArrowRight")
    assert page.cursor()[1] > 120

    page.ask(page.frame("GNSS ("), "it.focus()")
    for keys in [("Shift", "Tab")] * 7 + [("Tab",)] * 7:
        page.browser.press(*keys)
        panel = page.box(".panel:focus-within .legend"), page.box(":focus")
        assert page.box("nav")["bottom"] <= panel[0]["top"] + 1 and panel[1]["bottom"] <= PHONE[1]


def assert_the_cursor_moves_nothing_and_no_value_is_cut_off(page):
    before = page.each("nav, .panel", "it.offsetHeight")
    page.browser.swipe(page.points(GYRO, 1000))
    eventually(lambda: "…" in page.readings(GYRO)[2])
    assert page.each("nav, .panel", "it.offsetHeight") == before
    page.view_after(page.click, "#next")
    assert page.each("nav, .panel", "it.offsetHeight") == before
    assert page.ask("html", "it.scrollWidth <= it.clientWidth")
    assert all(page.each(".legend, .legend output, #times, nav button, aside", FITS))
    page.view_after(page.click, "#whole")


def test_a_swipe_across_a_plot_zooms_and_one_along_the_page_scrolls(show, troubled):
    page = show(troubled, PHONE)
    view = page.view_after(page.browser.swipe, page.points(GYRO, *range(50, 151, 20)))
    assert view == pytest.approx([50, 150], abs=2)
    if isinstance(
        page.browser, browsers.Chromium
    ):  # Marionette's touches reach the page, but never scroll it
        ((x, y),), before = page.points(GYRO, 100), page.browser.script("scrollY")
        page.browser.swipe([(x, y + 20 * step) for step in range(10)])
        eventually(lambda: page.browser.script("scrollY") < before - 50)
        assert page.view() == view
