"""Which of a file's parameters a command takes, having no node name of its own."""

import re

import pytest

from qkde_ros.cli.main import main

KALIBR = """#Accelerometers
accelerometer_noise_density: 1.86e-03   #Noise density (continuous-time)
accelerometer_random_walk:   4.33e-04
gyroscope_noise_density:     1.87e-04
gyroscope_random_walk:       2.66e-05
rostopic:                    /imu0
update_rate:                 200.0
"""


def section(name, entries):
    return f"{name}:\n  ros__parameters: {{{entries}}}\n"


@pytest.fixture
def estimate(tmp_path, capsys):
    """Gives the exit status, the settings that are not at their defaults, and what was said."""
    (tmp_path / "log.csv").write_text("t,gx,gy,gz,ax,ay,az\n0.00,0,0,1,0,0,9.8\n0.01,0,0,1,0,0,9.8\n")

    def run(text, *flags):
        (tmp_path / "p.yaml").write_text(text)
        status = main(["estimate", str(tmp_path / "log.csv"), "--params", str(tmp_path / "p.yaml"), *flags])
        out, said = capsys.readouterr()
        settings = set(re.findall(r"\w+=\S+", "".join(re.findall("^Settings.*", out, re.M))))
        return status, settings - {"integrator=na_qkde", "aiding=auto"}, said

    return run


@pytest.mark.parametrize(
    "names",
    [("/r1/**", "/r2/**"), ("/r1/qkde_node", "/r2/qkde_node"), ("front", "rear"), ("qkde_node", "rear")],
)
def test_several_nodes_need_the_flag_and_the_advised_one_works(estimate, names):
    text = section("/**", "latency: 0.5") + section(names[0], "aiding: accel")
    text += section(names[1], "integrator: magnus4")
    status, _, said = estimate(text)
    first, second = re.findall(r"--node (\S+)", said)
    assert status == 2
    assert estimate(text, "--node", first)[:2] == (0, {"latency=0.5", "aiding=accel"})
    assert estimate(text, "--node", second)[:2] == (0, {"latency=0.5", "integrator=magnus4"})


def test_set_overrides_the_file_whose_node_parameters_are_passed_over(estimate):
    entries = "aiding: accel, latency: 0.1, publish_tf: false, use_sim_time: true, wheel_radius: 0.1, "
    entries += "qos_overrides: {/imu/data_raw: {subscription: {depth: 5}}}"
    flags = "--set", "latency:=0", "--set", "gyro_bias=0,0,1"
    status, settings, said = estimate(section("/**", entries), *flags)
    assert (status, settings) == (0, {"aiding=accel", "gyro_bias=0,0,1"}) and "ignored 'wheel_radius'" in said


@pytest.mark.parametrize("name", ["aidng", "publish_tff"])
def test_a_misspelt_name_in_the_file(estimate, name):
    status, _, said = estimate(f"{name}: accel\n")
    assert status == 2 and re.search(f"p.yaml.*{name}.*did you mean (aiding|publish_tf)", said)


def test_a_name_that_no_section_has_is_said(estimate):
    status, settings, said = estimate(
        section("/right/qkde_node", "aiding: accel"), "--node", "/left/qkde_node"
    )
    assert (status, settings) == (0, set()) and "sets nothing" in said and "--node /right/qkde_node" in said


@pytest.mark.parametrize("ours", [section("/**", "aiding: accel"), section("ekf", "world_frame: odom")])
def test_another_nodes_section_is_not_ours(estimate, ours):
    status, settings, _ = estimate(ours + section("navsat_transform", "yaw_offset: 1.57"))
    assert status == 0 and settings == ({"aiding=accel"} if "accel" in ours else set())


def test_other_nodes_names_in_a_shared_section_are_only_reported(estimate):
    entries = "odom_frame: odom, base_frame_id: hull, publish_rate: 5, world_frame: map, aiding: accel"
    status, settings, said = estimate(section("/**", entries))
    assert (status, settings) == (0, {"aiding=accel"}) and "odom_frame" in said and "did you mean" not in said


@pytest.mark.parametrize(
    "text", [KALIBR, "%YAML:1.0\nimu0:\n" + "".join(f"  {line}\n" for line in KALIBR.splitlines())]
)
def test_kalibrs_noise_is_read(estimate, text):
    expected = {"accel_noise=0.00186", "gyro_noise=0.000187", "gyro_bias_walk=2.66e-05"}
    assert estimate(text)[:2] == (0, expected)


def test_kalibrs_file_of_two_imus_needs_the_flag(estimate):
    text = "imu0: {gyroscope_noise_density: 0.1}\nimu1: {gyroscope_noise_density: 0.2}\n"
    status, _, said = estimate(text)
    assert status == 2 and "--node /imu0 or --node /imu1" in said
    assert estimate(text, "--node", "imu1")[:2] == (0, {"gyro_noise=0.2"})


def test_imu_calibs_bias_is_not_offered_as_the_gyros(estimate):
    status, settings, said = estimate("SM: [1, 0, 0, 0, 1, 0, 0, 0, 1]\nbias: [0.1, 0.2, 0.3]\n")
    assert (status, settings) == (0, set()) and "'bias'" in said and "gyro_bias" not in said


def test_presets_and_files_are_layered_in_order(estimate, tmp_path):
    (tmp_path / "last.yaml").write_text(section("qkde_node", "integrator: magnus6"))
    first, expected = section("/**", "latency: 0.5, aiding: none"), {"latency=0.5", "aiding=accel"}
    assert estimate(first, "--params", "six_axis")[:2] == (0, expected)
    both = f"six_axis.yaml,{tmp_path}/last.yaml"
    assert estimate(first, "--params", both)[:2] == (0, {*expected, "integrator=magnus6"})
    status, _, said = estimate(first, "--params", "six_axes")
    assert status == 2 and "none of the presets: attitude, gnss, nine_axis, six_axis, wheeled" in said


def test_a_calibration_without_effect_is_named(estimate):
    calibration = section("/**", "gyro_bias: [0.1, 0.0, 0.0], mag_hard_iron: [1.0, 0.0, 0.0]")
    status, settings, said = estimate(calibration, "--params", "attitude")
    assert (status, settings) == (0, {"mag_hard_iron=1,0,0"})
    assert "attitude.yaml sets gyro_bias back to its default" in said and "no use for mag_hard_iron" in said
