"""A real node loads what `qkde calibrate` and `qkde inspect -o` write."""

from importlib.util import find_spec

import numpy as np
import pytest
import yaml

from qkde_ros.cli.main import main
from qkde_ros.core.faults import Fault
from qkde_ros.simulation.sensors import Sensor, simulate
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support.rig import xyz

pytestmark = pytest.mark.skipif(not find_spec("charset_normalizer"), reason="text logs need it")

BIAS = (0.01, -0.02, 0.03)


def test_the_node_removes_the_calibrated_bias(rig, tmp_path):
    (run,) = simulate(TRAJECTORIES["tumble"], 30, 100, Sensor(gyro_bias=BIAS))
    moving = np.hstack([run.gyro, run.accel, run.mag + 1e-5])
    resting = np.tile([*BIAS, *moving[0, 3:]], (500, 1))
    resting[:, :6] += np.random.default_rng(0).normal(0, 1e-4, (500, 6))
    table = np.column_stack([np.arange(3501) / 100, np.vstack([resting, moving])])
    log, parameters = tmp_path / "imu.csv", tmp_path / "calibration.yaml"
    np.savetxt(log, table, delimiter=",", header="time_s,gx,gy,gz,ax,ay,az,mx,my,mz", comments="")
    assert main(["calibrate", str(log), "-o", str(parameters)]) == 0
    assert all(f"    {name}: " in parameters.read_text() for name in ("gyro_noise", "mag_soft_iron"))
    rig.start("--params-file", str(parameters), aiding="none")
    assert np.abs(xyz(rig.feed(5, gyro=BIAS).angular_velocity)).max() < 1e-4


ROBOT = """
/left/qkde_node:
  ros__parameters: {child_frame: "1e3", fixed_frame: "y", publish_tf: n, gyro_bias: [0.5, 0.0, 0.0]}
/right/qkde_node:
  ros__parameters: {aiding: accel}
---
/**:
  ros__parameters:
    use_sim_time: true
    qos_overrides: {/left/imu/data: {publisher: {depth: 7}}}
ekf:
  ros__parameters: {Kp: 2, sizes: [1, 2], names: [a, "n"], gains: {P: 1.0e-5}}
"""


def test_the_calibrated_file_takes_the_place_of_the_robots_own(make_rig, tmp_path):
    gyro = np.random.default_rng(0).normal(BIAS, 1e-4, (1000, 3))
    log, old, new = tmp_path / "imu.csv", tmp_path / "robot.yaml", tmp_path / "new.yaml"
    table = np.column_stack([np.arange(1000) / 100, gyro])
    np.savetxt(log, table, delimiter=",", header="time_s,gx,gy,gz", comments="")
    old.write_text(ROBOT)
    assert (
        main(["calibrate", str(log), "--params", str(old), "--node", "/left/qkde_node", "-o", str(new)]) == 0
    )

    written, (first, second) = yaml.safe_load(new.read_text()), yaml.safe_load_all(ROBOT)
    assert written["/right/qkde_node"] == first["/right/qkde_node"]
    assert written["ekf"]["ros__parameters"] == {
        "Kp": 2,
        "sizes": [1, 2],
        "names": ["a", "n"],
        "gains.P": 1e-5,
    }
    assert len(written["/**"]["ros__parameters"]) == len(second["/**"]["ros__parameters"])
    rig = make_rig("/left").start("--params-file", str(new))
    names = "child_frame", "fixed_frame", "publish_tf", "use_sim_time"
    *kept, bias = rig.parameters(
        rig.name, *names, "qos_overrides./left/imu/data.publisher.depth", "gyro_bias"
    )
    assert kept == ["1e3", "y", False, True, 7] and np.allclose(bias, BIAS, atol=1e-4)


BAGS = "husky_on_its_side.bag phidgets_upside_down.bag turtlebot3_gazebo.bag jazzy_simulation"
BAGS += " microstrain_tumbling rov_zero_stamps"
LOGS = "ardusub.BIN euroc_imu.csv px4.ulg px4_sensor_combined.csv xio_fusion.csv xsens.txt"
THROUGH_A_NODE = "bags/husky_on_its_side.bag", "bags/rov_zero_stamps", "logs/px4.ulg"
MENDABLE = Fault.NO_STAMP | Fault.STAMP_PACE | Fault.ACCEL_IN_G | Fault.ACCEL_SCALED | Fault.GYRO_IN_DEGREES
MENDABLE |= Fault.GYRO_MISMATCH | Fault.FIELD_MISMATCH | Fault.FIELD_DISTURBED | Fault.HEADING_CONFLICT


@pytest.mark.parametrize("name", [f"bags/{n}" for n in BAGS.split()] + [f"logs/{n}" for n in LOGS.split()])
def test_what_inspect_writes_leaves_no_setting_to_mend(make_rig, shared_data, tmp_path, name):
    recording, parameters, out = str(shared_data / name), tmp_path / "robot.yaml", tmp_path / "out.csv"
    assert main(["inspect", recording, "-o", str(parameters)]) == 0
    if name in THROUGH_A_NODE:
        written = yaml.safe_load(parameters.read_text())["/**"]["ros__parameters"]
        rig = make_rig().start("--params-file", str(parameters))
        loaded = rig.parameters(rig.name, *written)
        assert [np.asarray(value).tolist() for value in loaded] == list(written.values())
    assert main(["estimate", recording, "--params", str(parameters), "-o", str(out)]) == 0
    assert not (np.genfromtxt(out, delimiter=",", names=True)["faults"].astype(int) & MENDABLE).any()
