"""The sentences that judge a run, and what they say of each source."""

import json
from dataclasses import replace

import numpy as np
import pytest

from qkde_ros.analysis.meanings import SOURCE_MEANINGS, STATE_MEANINGS, STATUS_MEANINGS
from qkde_ros.analysis.report.findings import findings
from qkde_ros.analysis.source_use import SourceUse
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli.main import main
from qkde_ros.core.aiding.states import UNKNOWN_VARIANCE
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.faults import ADVICE, Fault, SourceState, Status, flag_name
from qkde_ros.messages.navigation import encode_twist
from qkde_ros.messages.types import TWIST
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.sensors import START_NS, Sensor
from support.traces import noise

AIDED = ("--set", "aiding=accel")
FIGURES = {"yaw_offset_deg": 0.0, "tilt": {"rms_deg": 1.0}, "heading": {"rms_deg": 1.0}}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """With /parked, a GNSS velocity that is zero however the vehicle moves."""
    folder = tmp_path_factory.mktemp("drive")
    write_simulated_bag(folder / "plain", "drive", 30.0, 50.0, Sensor(2e-4, 2e-3))
    stamps = range(START_NS, START_NS + 30 * 10**9, 2 * 10**8)
    parked = [("/parked", TWIST, ns, encode_twist(ns, "map", (0, 0, 0))) for ns in stamps]
    with Bag(folder / "plain") as old, BagWriter(folder / "bag") as new:
        kept = [(name, old.topics[name].msgtype, *rest) for name, *rest in old.messages(old.topics)]
        for message in sorted(kept + parked, key=lambda message: message[2]):
            new.write(*message)
    return folder / "bag"


def printed(capsys, *words):
    """Standard output and standard error, each as one line."""
    assert main(list(map(str, words))) == 0
    return [" ".join(text.split()) for text in capsys.readouterr()]


def test_every_source_state_status_and_fault_has_a_meaning():
    assert set(SOURCES) <= set(SOURCE_MEANINGS)
    assert set(map(flag_name, SourceState)) <= set(STATE_MEANINGS)
    assert set(map(flag_name, Status)) <= set(STATUS_MEANINGS)
    assert set(Fault) <= set(ADVICE)


@pytest.mark.parametrize("cut", range(7))
def test_a_measurement_counts_once_however_long_the_filter_repeats_it(cut):
    states = [SourceState.NEVER_HEARD] + 3 * [SourceState.IN_USE] + 2 * [SourceState.REJECTED]
    evidence = np.column_stack([states, [0, 3, 3, 3, 4, 4], [0, 0.5, 0.5, 0.5, 2.5, 2.5]])
    use, (samples, _) = SourceUse("gnss"), noise(np.arange(2))
    new = np.vstack([use.add(samples, part) for part in np.split(evidence, [cut])])
    assert np.flatnonzero(np.isfinite(new[:, 1])).tolist() == [1, 4]
    figures = use.as_dict()
    assert (figures["states"]["in_use"], figures["measurements"]) == (0.5, 2)
    assert (figures["test_ratio_mean"], figures["test_ratio_max"]) == (1.5, 2.5)
    assert figures["innovation_rms"] == pytest.approx(12.5**0.5)


@pytest.mark.parametrize("command", [("estimate",), ("estimate", "--smooth"), ("validate",)])
def test_a_source_that_is_announced_and_not_used_is_named(drive, capsys, command):
    out, err = printed(capsys, *command, drive, *AIDED, "--gnss-topic", "parked", "--odometry-topic", "odom")
    assert "GNSS velocity from /parked" in err and "The GNSS velocity was never used" in out
    assert "the body velocity for 9" in out and "the heading as unknown throughout" in out
    assert "gnss 0 %" in out and "mean test ratio" in out


def test_json_has_each_source_that_was_given(drive, capsys):
    out, err = printed(capsys, "validate", drive, *AIDED, "--gnss-topic", "fix", "--json")
    sources = json.loads(out)["sources"]
    assert "wheels" not in sources and "never used" not in err
    gnss = sources["gnss"]
    assert gnss["states"]["in_use"] > 0.5 and sum(gnss["states"].values()) == pytest.approx(1)
    assert 0 < gnss["test_ratio_mean"] < 1 and 0 < gnss["innovation_rms"] < 0.5
    assert 75 < gnss["measurements"] <= 151
    out, err = printed(capsys, "validate", drive, *AIDED, "--gnss-topic", "parked", "--json")
    assert json.loads(out)["sources"]["gnss"]["states"]["in_use"] == 0 and "never used" in err


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (("--set", "aiding=none"), "Only the gyro was used, so the whole attitude is relative to the start"),
        (AIDED, "No source gave a heading"),
        (("--set", "aiding=accel_mag"), "The heading comes from the magnetic field."),
        ((*AIDED, "--set", "stateless=true", "--gnss-topic", "fix"), "No velocity is used"),
    ],
)
def test_the_summary_says_what_the_attitude_rests_on(drive, capsys, settings, expected):
    assert expected in printed(capsys, "estimate", drive, *settings)[0]


def judged(tilt_deg, heading_deg, yaw_variance=1e-4):
    """100 samples whose bounds are 1.4 and 1.1 degrees, with these errors."""
    trace, (samples, rows) = Trace(plots=False), noise(np.arange(100) * 10**8)
    covariance = np.tile(np.diag([1e-4, 1e-4, yaw_variance]), (100, 1, 1))
    trace.add(samples, replace(rows, covariance=covariance))
    trace.add_reference(rows.stamp_ns, rows.quaternion, np.radians(tilt_deg), np.radians(heading_deg))
    return findings(trace, {}, FIGURES)[:2]


def test_errors_are_held_against_the_bound():
    tilt, heading = judged(np.r_[np.ones(54), 7.0, np.full(45, 2.0)], np.zeros(100), UNKNOWN_VARIANCE)
    assert tilt.warns and "outside the estimator's 95 % bound for 46 % of the run" in tilt.text
    assert tilt.moment == pytest.approx(5.4) and "7 deg at worst, at 5.4 s" in tilt.text
    assert heading.warns and "unknown throughout" in heading.text and "inside" not in heading.text


def test_a_relative_heading_is_bounded_by_its_change_since_the_start():
    tilt, heading = judged(np.ones(100), np.r_[np.full(97, 179.8), -179.8, -179.8, -170.0])
    assert not tilt.warns and "inside the estimator's 95 % bound throughout" in tilt.text
    assert (
        not heading.warns
        and "since the start stays inside the estimator's 95 % bound for 99 %" in heading.text
    )


def test_a_sample_with_several_faults_counts_once():
    trace, (samples, rows) = Trace(plots=False), noise(np.arange(9))
    rows.faults[:5] = Fault.NO_STAMP | Fault.NO_GRAVITY
    trace.add(samples, rows)
    faults = findings(trace, {Fault.NO_STAMP: 5, Fault.NO_GRAVITY: 5})[-1]
    assert faults.text == "A fault was found in 5 of the 9 samples: no_stamp and no_gravity."
