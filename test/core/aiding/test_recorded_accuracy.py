"""On real recordings, against VQF run here."""

import numpy as np
import pytest

from bench.recorded import GROUND_SETS, geometric_mean, recorded, sets
from bench.scores import rms_error
from qkde_ros import estimate

pytest.importorskip("vqf")
from bench import accuracy, velocity  # noqa: E402

pytestmark = pytest.mark.population


@pytest.fixture
def recordings(shared_data):
    return sets(shared_data / "truth")


def ratios(part):
    """Of the error and of the yaw's drift, to VQF's."""
    tracks = (estimate(t.t, t.gyro, t.accel, t.mag, **part.settings).quaternion for t in part.trials)
    return np.mean(list(map(part.score, part.trials, tracks)), axis=0) / part.vqf()


def test_whole_recordings(recordings):
    found = {part.name: ratios(part) for part in recordings}
    assert max(error for error, _ in found.values()) < 1.15, found
    assert geometric_mean([error for error, _ in found.values()]) < 0.65, found
    assert max(drift for name, (_, drift) in found.items() if "field" not in name) < 1.5, found


def test_real_ground_robots(shared_data):
    for name in GROUND_SETS:
        found = accuracy.ground_errors(recorded(shared_data / "ground" / name))
        assert found["ours"] < found["VQF"] and found["with odometry"] < 1.15 * found["ours"], found
        assert found["odometry blamed"] == 0, found


def test_recordings_started_in_motion(recordings):
    found = {part.name: ratios(part.in_motion())[0] for part in recordings}
    assert max(found.values()) < 1.3, found
    assert geometric_mean(list(found.values())) < 0.75, found


def test_a_velocity_helps_and_a_spoilt_one_does_no_harm(recordings):
    gains, headings = [], []
    for part in velocity.with_velocity(recordings):
        kinds = (lambda trial: trial, velocity.spoilt, velocity.no_velocity)
        sound, spoilt, none = (
            np.mean([rms_error(trial, velocity.attitude(kind(trial))) for trial in part.trials])
            for kind in kinds
        )
        assert spoilt < 1.25 * none, part.name
        gains.append(sound / part.vqf()[0])
        headings += [velocity.late_heading(t, velocity.attitude(velocity.gnss_alone(t))) for t in part.trials]
    assert geometric_mean(gains) < 0.2, gains
    assert np.median(headings) < 4.0, headings


def test_smoothing_gains_in_the_mean_and_harms_no_set(recordings):
    found = {part.name: velocity.smoothing_errors(part) for part in recordings}
    assert all(smoothed < 1.05 * forward for forward, smoothed, _ in found.values()), found
    assert geometric_mean([smoothed / peer for _, smoothed, peer in found.values()]) < 0.6, found
