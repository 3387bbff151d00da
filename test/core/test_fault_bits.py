"""A fault beyond the first 32 bits reaches the counts, the CSV and the report."""

from enum import IntFlag

import numpy as np
import pytest

from qkde_ros.analysis.report import plots
from qkde_ros.analysis.trace import Trace
from qkde_ros.core import faults
from qkde_ros.core.batch import dispatch, estimation
from qkde_ros.core.faults import ADVICE, Fault, Status
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.recordings.attitude_output import attitude_writer
from qkde_ros.recordings.samples import Samples

HIGH_BITS = [32, 40, 62]
STAMPS = 10**9 + np.arange(4) * 10**6
SAMPLES = Samples(STAMPS, None, np.full((4, 3), 0.1), None, None, "")


def with_standing_fault(bit):
    """A batch whose rows all have the fault. No check revises its verdict within so few samples."""
    estimator = estimation.BatchEstimator(Settings(aiding="none"))
    estimator.run(STAMPS[:2] - 2 * 10**6, None, SAMPLES.gyro[:2])
    estimator.pipeline.run.sensors.verdict = 1 << bit
    return estimator, estimator.run(STAMPS, None, SAMPLES.gyro)


def test_every_flag_is_one_bit_that_fits_and_is_also_a_plain_integer():
    _, rows = with_standing_fault(0)
    assert rows.status.dtype == np.uint8 and set(ADVICE) == set(Fault)
    for kind, column in (Fault, rows.faults), (Status, rows.status):
        assert len(kind.__members__) == len(kind)
        for name, flag in kind.__members__.items():
            assert flag.bit_count() == 1 and flag <= np.iinfo(column.dtype).max
            assert type(getattr(faults, name)) is int and getattr(faults, name) == flag


@pytest.mark.parametrize("bit", HIGH_BITS)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_batch(bit, compiled, monkeypatch):
    if compiled:
        pytest.importorskip("numba")
        assert dispatch.load("estimate")
    monkeypatch.setattr(
        estimation, "compiled_loops", lambda job, *_: dispatch.load(job) if compiled else None
    )
    estimator, rows = with_standing_fault(bit)
    assert rows.faults.tolist() == [1 << bit] * 4
    assert estimator.counts == {1 << bit: 4} and estimator.pipeline.output.faults == 1 << bit


@pytest.mark.parametrize("bit", HIGH_BITS)
def test_a_stream(bit):
    estimator = StreamingEstimator(Settings(aiding="none"))
    estimator.pipeline.run.sensors.verdict = 1 << bit
    found = [estimator.push(stamp, None, (0.1, 0.1, 0.1), None, None).faults for stamp in STAMPS.tolist()]
    assert found == [1 << bit] * 4 and estimator.counts == {1 << bit: 4}


@pytest.mark.parametrize("bit", HIGH_BITS)
def test_the_csv(bit, tmp_path):
    _, rows = with_standing_fault(bit)
    rows.faults[0] |= 1
    with attitude_writer(tmp_path / "out.csv", "csv", False, [], ("world", "imu")) as write:
        write(SAMPLES, rows)
    lines = (tmp_path / "out.csv").read_text().splitlines()[1:]
    assert [int(line.split(",")[14]) for line in lines] == [1 << bit | 1] + [1 << bit] * 3


@pytest.mark.parametrize("bit", HIGH_BITS)
def test_the_report_gives_it_a_lane_apart_from_the_status(bit):
    faults = IntFlag("Fault", {f"BIT_{at}": 1 << at for at in range(63)})
    trace, (_, rows) = Trace(Settings()), with_standing_fault(bit)
    rows.status[:] = Status.AT_REST
    trace.add(SAMPLES, rows)
    sections = plots.sections(trace, dict.fromkeys(faults, "a cause: its remedy"))
    (events,) = (part for part in sections if part.heading == "Faults and status")
    lanes = [lane["label"] for lane in events.panels[0]["series"]]
    assert lanes == [f"bit_{bit}", "at_rest"]
