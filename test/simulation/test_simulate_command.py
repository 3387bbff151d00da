"""`qkde simulate`, read back with rosbags' own deserializer."""

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from qkde_ros.cli.main import main
from qkde_ros.simulation.trajectories import TRAJECTORIES


def read(path):
    topics = {}
    with AnyReader([path]) as reader:
        for connection, record_ns, blob in reader.messages():
            message = reader.deserialize(blob, connection.msgtype)
            assert message.header.stamp.sec * 10**9 + message.header.stamp.nanosec == record_ns > 0
            topics.setdefault(connection.topic, []).append(message)
    return topics


@pytest.mark.parametrize(
    "name, flag, file",
    [("bag", "", "bag_0.db3"), ("bag", "--storage mcap", "bag_0.mcap"), ("x.mcap", "", "x.mcap_0.mcap")],
)
def test_the_bag_holds_the_motion_and_its_truth(tmp_path, name, flag, file):
    words = f"--duration 2 --rate 50 --gyro-bias=-0.1,0,0 --latency 0.25 {flag}".split()
    assert main(["simulate", "tumble", "-o", str(tmp_path / name), *words]) == 0
    assert (tmp_path / name / file).exists()
    topics, tumble = read(tmp_path / name), TRAJECTORIES["tumble"]
    assert [len(topics[name]) for name in ("/imu/data_raw", "/imu/mag", "/imu/truth")] == [101] * 3
    imu, truth = topics["/imu/data_raw"][-1], topics["/imu/truth"][-1].pose.orientation
    rate = imu.angular_velocity
    np.testing.assert_allclose([rate.x + 0.1, rate.y, rate.z], tumble.rate(1.75), atol=1e-14)
    np.testing.assert_allclose([truth.w, truth.x, truth.y, truth.z], tumble.attitude(2), atol=1e-14)
    assert imu.orientation_covariance[0] == -1


@pytest.mark.parametrize(
    "words, named",
    [
        *((f"coning --duration={seconds}", "duration") for seconds in (0, -1, "nan", "inf", 1e12)),
        ("coning --duration 0.1 --rate 1", "duration or the rate"),
        ("coning --duration 1e6 --rate 1000", "50,000,000"),
        *((f"coning --rate {rate}", "rate") for rate in (0, "nan", 1e9)),
        ("coning --gyro-noise=-1", "gyro_noise"),
        ("coning --latency nan", "latency"),
        ("coning --seed=-1", "seed"),
        ("coning --gyro-bias 1,2", "--gyro-bias"),
        ("tumbel", "mean tumble"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(tmp_path, capsys, words, named):
    assert main(["simulate", *words.split(), "-o", str(tmp_path / "bag")]) == 2
    assert named in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_unknown_gyro_sampling_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", "--gyro-sampling", "mean", "-o", str(tmp_path / "bag")])
    assert "--gyro-sampling" in capsys.readouterr().err


def test_a_bag_is_replaced_only_with_force(tmp_path):
    words = ["simulate", "constant", "-o", str(tmp_path / "bag"), "--duration"]
    assert (main([*words, "1"]), main([*words, "2"])) == (0, 2)
    assert len(read(tmp_path / "bag")["/imu/truth"]) == 101
    assert main([*words, "2", "--force"]) == 0
    assert len(read(tmp_path / "bag")["/imu/truth"]) == 201
