"""A real node loads what `qkde inspect -o` writes for real recordings, and no setting is left to mend."""

import numpy as np
import pytest
import yaml

from qkde_ros.cli.main import main
from qkde_ros.core.faults import Fault

BAGS = "husky_on_its_side.bag phidgets_upside_down.bag turtlebot3_gazebo.bag jazzy_simulation"
BAGS += " microstrain_tumbling rov_zero_stamps"
LOGS = "ardusub.BIN euroc_imu.csv px4.ulg px4_sensor_combined.csv xio_fusion.csv xsens.txt"
THROUGH_A_NODE = "bags/husky_on_its_side.bag", "bags/rov_zero_stamps", "logs/px4.ulg"
MENDABLE = Fault.NO_STAMP | Fault.STAMP_PACE | Fault.ACCEL_IN_G | Fault.ACCEL_SCALED | Fault.GYRO_IN_DEGREES
MENDABLE |= Fault.GYRO_MISMATCH | Fault.FIELD_MISMATCH | Fault.FIELD_DISTURBED | Fault.HEADING_CONFLICT


@pytest.mark.parametrize("name", [f"bags/{n}" for n in BAGS.split()] + [f"logs/{n}" for n in LOGS.split()])
def test_the_written_file_serves_the_node_and_the_commands(make_rig, shared_data, tmp_path, name):
    recording, parameters, out = str(shared_data / name), tmp_path / "robot.yaml", tmp_path / "out.csv"
    assert main(["inspect", recording, "-o", str(parameters)]) == 0
    if name in THROUGH_A_NODE:
        written = yaml.safe_load(parameters.read_text())["/**"]["ros__parameters"]
        rig = make_rig().start("--params-file", str(parameters))
        loaded = rig.parameters(rig.name, *written)
        assert [np.asarray(value).tolist() for value in loaded] == list(written.values())
    assert main(["estimate", recording, "--params", str(parameters), "-o", str(out)]) == 0
    assert not (np.genfromtxt(out, delimiter=",", names=True)["faults"].astype(int) & MENDABLE).any()
