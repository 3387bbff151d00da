"""The report stays light, loses no spike, and treats names as text."""

from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkde_ros.analysis.envelope import BINS, Envelope
from qkde_ros.analysis.report.episodes import episodes
from qkde_ros.analysis.report.page import write_report
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.validation.verdict import Tally
from qkde_ros.cli.main import main
from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.core.geometry.rotations import about_axis
from qkde_ros.core.settings import Settings
from qkde_ros.simulation.bag import write_simulated_bag
from support.traces import HOSTILE, an_hour, noise


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.source = [], "", path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data if self.tags[-1:] != ["script"] else ""


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=6).filter(sum))
def test_an_envelope_is_the_same_however_it_is_chunked(sizes):
    random, envelope = np.random.default_rng(0), Envelope(bins=1024)
    values, flags = random.normal(size=(sum(sizes), 2)), 1 << random.integers(0, 63, (sum(sizes), 2))
    for chunk, masks in zip(*(np.split(column, np.cumsum(sizes)) for column in (values, flags)), strict=True):
        envelope.add(masks, a=chunk)
    width = 2 ** max(0, int(np.ceil(np.log2(len(values) / 1024))))
    starts = range(0, len(values), width)
    assert np.array_equal(envelope.low["a"], [values[start : start + width].min(axis=0) for start in starts])
    assert np.array_equal(envelope.high["a"], [values[start : start + width].max(axis=0) for start in starts])
    for kept, bits in zip(envelope.flags.T.tolist(), flags.T.tolist(), strict=True):
        assert kept == [sum(set(bits[start : start + width])) for start in starts]


def test_an_hour_is_bounded_and_keeps_a_fault_of_one_sample(tmp_path):
    trace = an_hour()
    write_report(tmp_path / "out.html", "an hour", trace, Settings(), counts={Fault.BAD_GYRO: 1})
    (where,) = np.flatnonzero(trace.run.flags.any(axis=1))
    assert trace.run.low["seconds"][where] <= 31 * 60 + 7.77 <= trace.run.high["seconds"][where]
    page = Page(tmp_path / "out.html")
    assert len(trace.run.flags) <= BINS and len(page.source) < 10_000_000
    assert ADVICE[Fault.BAD_GYRO] in page.text


def test_clock_faults_take_no_room_and_the_reference_follows():
    trace, stamp_ns = Trace(), np.arange(200) * 10**7 + np.repeat([10**9, 10**18], 100)
    stamp_ns[20] += 100 * 10**9
    trace.add(*noise(stamp_ns))
    trace.add_reference(stamp_ns[[50, 150]], np.eye(4)[:2], np.zeros(2), np.zeros(2))
    assert trace.run.high["seconds"][-1] == pytest.approx(1.98)
    assert trace.compared.low["seconds"] == pytest.approx([0.5, 1.49], abs=1e-6)


def test_an_attitude_that_is_not_a_number_is_counted():
    tally, (samples, rows) = Tally(), noise(np.arange(9))
    rows.quaternion[4, 0] = np.nan
    list(tally.watch(iter([(samples, rows)]), None))
    assert (tally.samples, tally.broken) == (9, 1)


@pytest.mark.parametrize("count", [1, 2, 50])
def test_names_stay_text(tmp_path, count):
    trace = Trace()
    trace.add(*noise(np.arange(count) * 10**7))
    write_report(
        tmp_path / "out.html",
        HOSTILE,
        trace,
        Settings(),
        {HOSTILE: HOSTILE},
        notes=[HOSTILE, "\udcff"],
        counts={Fault.GAP: 1},
        advice={Fault.GAP: HOSTILE},
    )
    page = Page(tmp_path / "out.html")
    assert page.text.count(HOSTILE) == 6 and page.tags.count("script") == 2 and "img" not in page.tags


def test_a_validation_report_is_complete(tmp_path):
    write_simulated_bag(tmp_path / "bag", "tumble", duration=3)
    words = ["validate", str(tmp_path / "bag"), "--report", str(tmp_path / "out.html"), "--max-error-deg"]
    assert main([*words, "1e-6"]) == 1
    page = Page(tmp_path / "out.html")
    for part in ("Failed", "reference", "95 % bound", "Gyro bias", "Quaternion norm", "Faults", "/imu/truth"):
        assert part in page.text
    assert all(
        sensor in page.text
        for sensor in ("gyro (rad/s)", "accelerometer (m/s²)", "magnetic field (µT)", "bias (rad/s)")
    )
    assert (main([*words, "1"]), main([*words, "1", "--force"])) == (2, 0)
    assert "Passed" in Page(tmp_path / "out.html").text


@pytest.mark.parametrize("command", ["estimate", "validate"])
def test_the_page_has_every_warning_and_sentence_of_the_terminal(tmp_path, capsys, command):
    write_simulated_bag(tmp_path / "bag", "drive", duration=10)
    (tmp_path / "empty.yaml").write_text("/other:\n  ros__parameters:\n    speed: 1\n")
    flags = ["--odometry-topic", "odom", "--smooth", "--params", str(tmp_path / "empty.yaml")]
    flags += ["--set", "aiding=none", "--set", "gyro_range=0.01", "--report", str(tmp_path / "out.html")]
    assert main([command, str(tmp_path / "bag"), *flags]) == 0
    out, err = capsys.readouterr()
    top = Page(tmp_path / "out.html").text.partition("Whole run")[0]
    for part in ("sets nothing for this node", "the velocity is not used", "the gyro clips"):
        assert part in err
    assert [line for line in err.splitlines() if line.removeprefix("qkde: ") not in top] == []
    sentences = [line[12:] for line in out.split("\n\n")[1].splitlines()]
    assert len(sentences) >= 4 and [line for line in sentences if line not in top] == []
    assert "relative to the start" in top


def test_a_fault_that_keeps_recurring_is_one_episode():
    trace, (samples, rows) = Trace(), noise(np.arange(1000) * 10**8)
    rows.faults[100:400:20] = rows.faults[900] = Fault.BAD_GNSS
    rows.faults[200] |= Fault.GAP
    trace.add(samples, rows)
    assert episodes(trace.run) == [(10, 38, Fault.BAD_GNSS), (20, 20, Fault.GAP), (90, 90, Fault.BAD_GNSS)]


def test_an_angle_goes_on_past_half_a_turn_from_chunk_to_chunk():
    trace, yaw = Trace(), np.linspace(0, 1000, 90)
    for part in np.split(np.arange(90), 9):
        samples, rows = noise(part * 10**7)
        rows.quaternion = about_axis(2, np.radians(yaw[part]))
        trace.add(samples, rows)
    np.testing.assert_allclose(trace.run.high["attitude"][:, 2], yaw, atol=1e-9)
