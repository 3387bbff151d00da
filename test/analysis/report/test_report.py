"""What the summary and the report say of a run. The page stays light, and treats names as text."""

import json
import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkde_ros.analysis.envelope import Envelope
from qkde_ros.analysis.report.findings import FAIR, GOOD, POOR, verdicts
from qkde_ros.analysis.report.page import write_report
from qkde_ros.analysis.sources import STATE_MEANINGS, SourceUse
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli.main import main
from qkde_ros.core.faults import ADVICE, Fault, SourceState, flag_name
from qkde_ros.core.geometry.rotations import about_axis
from qkde_ros.core.settings import Settings
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.sensors import Sensor
from support.traces import HOSTILE, noise, using


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data if self.tags[-1:] != ["script"] else ""


@pytest.fixture(scope="module")
def rover(tmp_path_factory):
    """It has all five sources."""
    bag = tmp_path_factory.mktemp("rover") / "bag"
    write_simulated_bag(bag, "rover", 20.0, 50.0, Sensor(2e-4, 2e-3))
    return bag


@pytest.fixture
def qkde(capsys):
    def run(*words):
        """Standard output and standard error, each as one line."""
        assert main(list(map(str, words))) == 0
        return [" ".join(text.split()) for text in capsys.readouterr()]

    return run


def test_every_state_and_fault_has_a_meaning():
    assert set(map(flag_name, SourceState)) <= set(STATE_MEANINGS) and set(Fault) <= set(ADVICE)


@pytest.mark.parametrize("aiding", ["none", "auto"])
def test_each_sensor_that_is_left_off_has_a_row_whose_flags_turn_it_on(rover, qkde, aiding):
    words = ["validate", rover, "--set", f"aiding={aiding}"]
    rows = re.findall(r"(\w+) Not used: [^.]+\. Give (--.+?)\. ", qkde(*words)[0])
    off = ["Accelerometer"] * (aiding == "none") + ["Magnetometer", "Odometry", "GNSS", "Heading"]
    assert [label for label, _ in rows] == off
    flags = [word for _, text in sorted(rows, key=lambda row: "mag" in row[1]) for word in shlex.split(text)]
    out = qkde(*words, *flags)[0]
    assert "Not used" not in out and all(f"{label} Used" in out for label in off)


def test_a_stateless_run_says_what_it_leaves_out(rover, qkde):
    out = qkde("estimate", rover, "--set", "stateless=true", "--set", "aiding=accel", "--gnss-topic", "fix")[
        0
    ]
    assert "Accelerometer Used" in out and "GNSS Not used: stateless is set" in out


def test_an_accelerometer_without_gravity_is_named(shared_data, qkde):
    out = qkde("estimate", shared_data / "bags/turtlebot3_gazebo.bag")[0]
    assert (
        "The tilt cannot be trusted" in out
        and "Accelerometer It was never used: no accelerometer shows" in out
    )


def test_json_has_each_source_that_was_given(rover, qkde):
    sources = json.loads(qkde("validate", rover, "--odometry-topic", "odom", "--json")[0])["sources"]
    wheels = sources["wheels"]
    assert "gnss" not in sources and wheels["innovation_unit"] == "m/s" and wheels["measurements"] > 20
    assert wheels["states"]["in_use"] > 0.5 and sum(wheels["states"].values()) == pytest.approx(1)


def test_rest_is_not_in_use_while_the_sensor_tumbles(tmp_path, qkde):
    write_simulated_bag(tmp_path / "bag", "tumble", duration=6)
    assert (
        json.loads(qkde("validate", tmp_path / "bag", "--json")[0])["sources"]["rest"]["states"]["in_use"]
        == 0
    )


@pytest.mark.parametrize("command", ["estimate", "validate"])
def test_the_page_has_every_warning_and_sentence_of_the_terminal(rover, tmp_path, capsys, command):
    (tmp_path / "empty.yaml").write_text("/other:\n  ros__parameters:\n    speed: 1\n")
    flags = ["--odometry-topic", "odom", "--smooth", "--params", str(tmp_path / "empty.yaml")]
    flags += ["--set", "aiding=none", "--set", "gyro_range=0.01", "--report", str(tmp_path / "out.html")]
    assert main([command, str(rover), *flags]) == 0
    out, err = capsys.readouterr()
    top = Page(tmp_path / "out.html").text.partition("Whole run")[0]
    assert all(
        part in err for part in ("sets nothing for this node", "odometry is not used", "the gyro clips")
    )
    assert [line for line in err.splitlines() if line.removeprefix("qkde: ") not in top] == []
    sentences = [line[15:] for block in out.split("\n\n")[1:3] for line in block.splitlines()]
    assert len(sentences) >= 8 and [line for line in sentences if line not in top] == []


def test_the_page_says_whether_the_run_passed(rover, tmp_path):
    words = ["validate", str(rover), "--report", str(tmp_path / "out.html"), "--max-error-deg"]
    assert main([*words, "1e-6"]) == 1 and "Failed" in Page(tmp_path / "out.html").text
    assert (main([*words, "90"]), main([*words, "90", "--force"])) == (2, 0)
    assert "Passed" in Page(tmp_path / "out.html").text


def judged(tilt=None, heading=0.0, sigma=0.5, sources=("motion", "field"), offset=0.0):
    """The verdicts on 100 s. Errors and sigma are in degrees, each one number or a hundred."""
    trace, (samples, rows) = Trace(Settings(), plots=False), noise(np.arange(100) * 10**9)
    rows.covariance = np.radians(np.broadcast_to(sigma, 100))[:, None, None] ** 2 * np.eye(3)
    trace.add(samples, using(rows, *sources))
    if tilt is None:
        return verdicts(trace)
    errors = {"tilt": np.broadcast_to(tilt, 100), "heading": np.broadcast_to(heading, 100)}
    trace.add_reference(rows.stamp_ns, rows.quaternion, *np.radians(list(errors.values())))
    figures = {name: {"rms_deg": np.sqrt(np.mean(values**2))} for name, values in errors.items()}
    return verdicts(trace, figures | {"yaw_offset_deg": offset})


ONCE = np.arange(100) == 54
MOSTLY_UNKNOWN = np.where(np.arange(100) < 9, 0.5, np.linspace(50, 100, 100))


@pytest.mark.parametrize(
    ("run", "qualities"),
    [
        ({"tilt": 0.08, "heading": 0.1, "sigma": 0.001}, [GOOD, GOOD]),
        ({"tilt": 3.0, "heading": 180.0 * ONCE, "sigma": 100.0}, [FAIR, POOR]),
        ({"tilt": 15.0 * ONCE, "heading": 20.0}, [FAIR, POOR]),
        ({"tilt": 1.0, "offset": 90.0}, [GOOD, FAIR]),
        ({"tilt": 1.0, "offset": 90.0, "sources": ["motion"]}, [GOOD, GOOD]),
        ({"sigma": np.where(np.arange(100) < 15, 100.0, 0.5)}, [GOOD, GOOD]),
        ({"sigma": np.where(np.arange(100) > 80, 100.0, 0.5)}, [FAIR, FAIR]),
        ({"sigma": 10.0}, [POOR, FAIR]),
        ({"sources": ["motion"]}, [GOOD, FAIR]),
        ({"sources": []}, [POOR, POOR]),
    ],
)
def test_the_verdict_follows_the_quality(run, qualities):
    assert [verdict.quality for verdict in judged(**run)] == qualities


def test_errors_are_held_against_the_bound():
    tilt, _ = judged(np.r_[np.ones(54), 7.0, np.full(45, 2.0)])
    assert tilt.moment == 54 and "7 deg at worst, at 54.0 s" in tilt.lead
    assert "bound 54 % of the time, so that bound is too tight" in tilt.detail


def test_a_relative_heading_is_bounded_by_its_change_since_the_start():
    _, heading = judged(1.0, np.r_[np.full(97, 179.8), -179.8, -179.8, -170.0], sources=["motion"])
    assert "Its change since the start is inside the 95 % bound 99 % of the time" in heading.detail
    assert "drifts: its 95 % bound ends at 0.98 deg" in judged(sources=["motion"])[1].lead


def test_only_the_known_part_of_a_bound_is_judged():
    measured, expected = judged(1.0, sigma=MOSTLY_UNKNOWN)[0], judged(sigma=MOSTLY_UNKNOWN)[0]
    assert (
        "unknown for 91 % of the run" in measured.detail
        and "In the other 9 %, the error is" in measured.detail
    )
    assert expected.quality == POOR and "unknown for 91 % of the run" in expected.lead
    assert "In the other 9 %, its own 95 % bound is typically 1.22 deg" in expected.detail


@pytest.mark.parametrize("cut", [0, 2, 5])
def test_a_measurement_counts_once_however_long_the_filter_repeats_it(cut):
    states = [SourceState.NEVER_HEARD] + 3 * [SourceState.IN_USE] + 2 * [SourceState.REJECTED]
    evidence, use = np.column_stack([states, [0, 3, 3, 3, 4, 4], [0, 0.5, 0.5, 0.5, 2.5, 2.5]]), SourceUse("")
    new = np.vstack([use.add(part) for part in np.split(evidence, [cut])])
    assert np.flatnonzero(np.isfinite(new[:, 1])).tolist() == [1, 4]
    figures = use.as_dict()
    assert (figures["states"]["in_use"], figures["measurements"]) == (0.5, 2)
    assert (figures["test_ratio_mean"], figures["test_ratio_max"]) == (1.5, 2.5)
    assert figures["innovation_rms"] == pytest.approx(12.5**0.5)


@settings(max_examples=20)
@given(st.lists(st.integers(0, 500), min_size=1, max_size=6).filter(sum))
def test_an_envelope_is_the_same_however_it_is_chunked(sizes):
    random, envelope = np.random.default_rng(0), Envelope(bins=128)
    values, flags = random.normal(size=(sum(sizes), 2)), 1 << random.integers(0, 63, (sum(sizes), 2))
    for chunk, masks in zip(*(np.split(column, np.cumsum(sizes)) for column in (values, flags)), strict=True):
        envelope.add(masks, a=chunk)
    width = 2 ** max(0, int(np.ceil(np.log2(len(values) / 128))))
    starts = range(0, len(values), width)
    assert np.array_equal(envelope.low["a"], [values[start : start + width].min(axis=0) for start in starts])
    assert np.array_equal(envelope.high["a"], [values[start : start + width].max(axis=0) for start in starts])
    for kept, bits in zip(envelope.flags.T.tolist(), flags.T.tolist(), strict=True):
        assert kept == [sum(set(bits[start : start + width])) for start in starts]


def test_clock_faults_take_no_room_and_the_reference_follows():
    trace, stamp_ns = Trace(Settings()), np.arange(200) * 10**7 + np.repeat([10**9, 10**18], 100)
    stamp_ns[20] += 100 * 10**9
    trace.add(*noise(stamp_ns))
    trace.add_reference(stamp_ns[[50, 150]], np.eye(4)[:2], np.zeros(2), np.zeros(2))
    assert trace.run.high["seconds"][-1] == pytest.approx(1.98) and not trace.gaps
    assert trace.compared.low["seconds"] == pytest.approx([0.5, 1.49], abs=1e-6)


def test_an_angle_goes_on_past_half_a_turn_and_one_that_is_no_number_is_counted():
    trace, yaw = Trace(Settings()), np.r_[np.linspace(0, 1000, 89), np.nan]
    for part in np.split(np.arange(90), 9):
        samples, rows = noise(part * 10**7)
        rows.quaternion = about_axis(2, np.radians(yaw[part]))
        trace.add(samples, rows)
    np.testing.assert_allclose(trace.run.high["attitude"][:, 2], yaw, atol=1e-9)
    assert trace.broken == 1


@pytest.mark.parametrize("count", [1, 50])
def test_names_stay_text(tmp_path, count):
    trace = Trace(Settings(), idle={"gnss": [HOSTILE]})
    trace.add(*noise(np.arange(count) * 10**7))
    notes, path = [HOSTILE, "\udcff"], tmp_path / "out.html"
    write_report(path, HOSTILE, trace, {HOSTILE: HOSTILE}, {Fault.GAP: 1}, {Fault.GAP: HOSTILE}, notes)
    page = Page(path)
    assert page.text.count(HOSTILE) == 7 and page.tags.count("script") == 2 and "img" not in page.tags
