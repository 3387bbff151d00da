"""The logs of PX4 and ArduPilot need no flags, and damage gives a partial result that says so."""

import json
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rosbags import rosbag2
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main
from qkde_ros.core.errors import InputError
from qkde_ros.recordings.source import open_recording
from support import flight_logs as flight
from support.log_files import read_all, read_reference

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LOGS = {"ulog": flight.ulog(), "dataflash": flight.dataflash(), "old dataflash": flight.dataflash(False)}
PX4_TOPICS = {"sensor_combined": "SensorCombined", "vehicle_attitude": "VehicleAttitude"}
PX4_TOPICS |= {"vehicle_magnetometer": "VehicleMagnetometer"}


def write(folder, kind):
    path = folder / "flight"
    if kind in LOGS:
        path.write_bytes(LOGS[kind])
        return path
    with rosbag2.Writer(path, version=8) as bag:
        topics = [
            bag.add_connection(f"/fmu/out/{name}", f"px4_msgs/msg/{kind}", msgdef="-", rihs01="-")
            for name, kind in PX4_TOPICS.items()
        ]
        for number, time_us, fields in flight.px4_messages():
            if number < len(topics):
                bag.write(topics[number], 10**18 + time_us * 1000, b"\0\1\0\0" + fields + bytes(8))
    return path


def validate(capsys, *words):
    assert main(["validate", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("kind", [*LOGS, "bag"])
def test_the_readings_are_in_si_units_and_the_velocity_in_enu(kind, tmp_path):
    (samples,) = open_recording(write(tmp_path, kind)).chunks()
    np.testing.assert_array_equal(samples.stamp_ns, flight.TIME_US * 1000)
    np.testing.assert_allclose(samples.accel, flight.ACCEL, atol=1e-6)
    np.testing.assert_allclose(samples.mag[::5], flight.FIELD_GAUSS[::5] * 1e-4, atol=6e-8)
    assert np.isfinite(samples.mag[:, 0]).sum() == flight.COUNT // 5
    if kind != "bag":
        rows = np.flatnonzero(np.isfinite(samples.values_of("world_velocity")[:, 0]))
        assert rows.tolist() == list(range(flight.FIRST_FIX, flight.COUNT, 20))
        np.testing.assert_allclose(
            samples.values_of("world_velocity")[rows], [flight.VELOCITY_ENU] * len(rows), atol=1e-5
        )


@pytest.mark.parametrize("kind", [*LOGS, "bag"])
def test_axes_sampling_and_trim_need_no_flags(kind, tmp_path, capsys):
    path = write(tmp_path, kind)
    result = validate(capsys, path, "--set", "aiding=none")
    assert result["total"]["max_deg"] < 0.02 and result["compared"] == flight.COUNT // 2
    assert any("own estimate" in note and "not the truth" in note for note in result["notes"])
    other = "averaged" if "dataflash" in kind else "instant"
    assert (
        validate(capsys, path, "--set=aiding=none", "--set", f"gyro_sampling={other}")["total"]["max_deg"]
        > 0.15
    )
    assert validate(capsys, path, "--set", "aiding=accel_mag", "--keep-yaw")["total"]["max_deg"] < 1


def attitude_with_resets():
    """PX4's heading is 30 deg short at first. It gains 22 deg after a second, and the rest after three."""
    counter = (flight.SECONDS >= 1).astype("u1") + (flight.SECONDS >= 3)
    short, step = (
        Rotation.from_euler("z", np.c_[angles][counter], True) for angles in ([-30, -8, 0], [0, 22, 8])
    )
    q, delta = (np.roll(turn.as_quat(), 1, axis=1).astype("f4") for turn in (short * flight.ATTITUDE, step))
    time_us = flight.TIME_US.astype("u8")
    # The counter has eight bits, and wraps.
    rest = {"q": q, "delta_q_reset": delta, "quat_reset_counter": counter + np.uint8(255)}
    return {"timestamp": time_us, "timestamp_sample": time_us, **rest}


@pytest.mark.parametrize("kind", ["ulog", "bag"])
def test_px4s_resets_are_undone_and_said(kind, tmp_path, capsys):
    topics = {"sensor_combined": flight.sensor_combined(), "vehicle_attitude": attitude_with_resets()}
    path = tmp_path / "flight"
    if kind == "ulog":
        path.write_bytes(flight.ulog_of(**topics))
    else:
        with rosbag2.Writer(path, version=8) as bag:
            for name, columns in topics.items():
                msgtype = f"px4_msgs/msg/{PX4_TOPICS[name]}"
                topic = bag.add_connection(f"/fmu/out/{name}", msgtype, msgdef="-", rihs01="-")
                for row in zip(*columns.values(), strict=True):
                    bag.write(
                        topic, int(row[0]) * 1000, b"\0\1\0\0" + b"".join(part.tobytes() for part in row)
                    )
    reference = Rotation.from_quat(np.roll(read_reference(path).quaternion, -1, axis=1))
    assert np.degrees((reference.inv() * flight.ATTITUDE).magnitude()).max() < 1e-3
    result = validate(capsys, path, "--set", "aiding=none")
    assert result["total"]["max_deg"] < 0.02
    assert any("2 resets" in note and "+22.0 deg after 1.0 s" in note for note in result["notes"])


@pytest.mark.parametrize(("topic", "prefix"), [("vehicle_gnss", "receiver."), ("sensor_gnss", "")])
def test_the_newest_px4s_gnss_is_read(topic, prefix, tmp_path):
    rows = np.arange(0, flight.COUNT, 20)
    fields = {
        f"vel_{axis}": np.full(len(rows), speed, "f4")
        for axis, speed in zip(("north", "east", "down"), flight.VELOCITY_NED, strict=True)
    }
    fields |= {"fix_type": (3 * (rows >= 40)).astype("u1"), "vel_ned_valid": (rows != 100).astype("u1")}
    fields |= {"latitude": np.full(len(rows), -35.4), "longitude": np.full(len(rows), 149.0)}
    columns = {"timestamp": flight.TIME_US[rows].astype("u8")} | {prefix + key: fields[key] for key in fields}
    (tmp_path / "log").write_bytes(
        flight.ulog_of(sensor_combined=flight.sensor_combined(), **{topic: columns})
    )
    recording = open_recording(tmp_path / "log")
    (samples,) = recording.chunks()
    read = np.flatnonzero(np.isfinite(samples.values_of("world_velocity")[:, 0]))
    assert read.tolist() == [row for row in rows if row >= 40 and row != 100]
    assert (
        samples.values_of("world_velocity")[read] == flight.VELOCITY_ENU
    ).all() and recording.position_deg() == (
        -35.4,
        149,
    )


def test_gnss_with_unknown_fields_is_not_dropped_in_silence(tmp_path):
    gnss = {"timestamp": flight.TIME_US.astype("u8"), "speed": np.ones(flight.COUNT, "f4")}
    (tmp_path / "log").write_bytes(flight.ulog_of(sensor_combined=flight.sensor_combined(), sensor_gnss=gnss))
    assert "sensor_gnss is not read" in read_all(tmp_path / "log").notes


@pytest.mark.parametrize(("every", "named"), [(1, False), (10, True)])
def test_a_decimated_px4_log_is_named_whatever_the_integrator(every, named, tmp_path, capsys):
    (tmp_path / "log").write_bytes(flight.ulog_of(sensor_combined=flight.sensor_combined(every)))
    assert main(["inspect", str(tmp_path / "log"), "--set", "integrator=magnus4"]) == 0
    printed = capsys.readouterr()
    assert ("covers 10 ms of each 100 ms" in printed.err) == named
    assert ("gyro_sampling=averaged" in printed.out) != named


def test_a_pause_between_two_flights_is_a_gap(tmp_path, capsys):
    (tmp_path / "log").write_bytes(flight.dataflash(pause_us=628 * 10**6))
    assert main(["inspect", str(tmp_path / "log"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "gap" in found["faults"] and "clock_jump" not in found["faults"]
    assert (found["timing"]["gaps"], found["timing"]["clock_jumps"]) == (1, 0)


def test_ardupilots_position_is_read(tmp_path):
    assert open_recording(write(tmp_path, "dataflash")).position_deg() == pytest.approx(
        (-35.363261, 149.16523)
    )


def test_inspect_does_not_take_z_down_for_upside_down(tmp_path, capsys):
    assert main(["inspect", str(write(tmp_path, "ulog"))]) == 0
    printed = capsys.readouterr().out
    assert "z is down" in printed and "mount_rpy" not in printed


@pytest.mark.parametrize("world", ["enu", "nwu"])
def test_the_reference_follows_another_world_and_mount(world, tmp_path, capsys):
    frames = ("--set", f"world_frame={world}", "--set", "mount_rpy=3.14159,0.2,0.5")
    result = validate(capsys, write(tmp_path, "ulog"), *frames, "--set", "aiding=accel_mag", "--keep-yaw")
    assert result["total"]["max_deg"] < 1


@pytest.mark.parametrize(("kind", "second"), [("dataflash", "IMU[1]"), ("old dataflash", "IMU2")])
def test_topic_chooses_among_the_imus(kind, second, tmp_path):
    path = write(tmp_path, kind)
    assert f"--topic chooses {second}" in read_all(path).notes
    np.testing.assert_allclose(read_all(path, topic=second).gyro, 2 * flight.RATE, atol=1e-6)
    with pytest.raises(InputError, match="no IMU7.*--topic among IMU"):
        read_all(path, topic="IMU7")


@pytest.mark.parametrize(("kind", "module"), [("ulog", "pyulog"), ("dataflash", "pymavlink.DFReader")])
def test_a_missing_library_comes_with_an_install_hint(kind, module, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["estimate", str(write(tmp_path, kind))]) == 2
    assert f"pip install {module.partition('.')[0]}" in capsys.readouterr().err


@pytest.mark.parametrize("kind", LOGS)
def test_a_cut_or_holed_log_gives_the_rest_and_says_so(kind, tmp_path):
    path, data = write(tmp_path, kind), LOGS[kind]
    assert "damaged" not in read_all(path).notes
    middle = len(data) // 2 + 1
    for damaged, share in (data[:middle], 0.5), (data[:middle] + bytes(300) + data[middle + 300 :], 1.0):
        path.write_bytes(damaged)
        log = read_all(path)
        assert "cut short or damaged" in log.notes
        assert share - 0.05 < len(log.gyro) / flight.COUNT < share


def test_a_length_that_runs_past_the_end_of_a_ulog_is_no_endless_loop(tmp_path):
    (tmp_path / "log").write_bytes(LOGS["ulog"][:16] + b"\xee" * 100)
    with pytest.raises(InputError, match="damaged"):
        read_all(tmp_path / "log")
    (tmp_path / "log").write_bytes(LOGS["ulog"][:16] + b"\x00\x28?" * 4000)
    with pytest.raises(InputError, match="cut short or damaged"):
        read_all(tmp_path / "log")


@pytest.mark.parametrize("kind", ["ulog", "dataflash"])
def test_thirty_gigabytes_of_zeros_after_a_log_are_not_read_through(kind, tmp_path):
    whole = read_all(path := write(tmp_path, kind))
    with path.open("r+b") as file:
        file.truncate(30 << 30)  # a hole, which takes no disk
    np.testing.assert_array_equal((padded := read_all(path)).gyro, whole.gyro)
    assert "goes on with zero bytes" in padded.notes


def test_the_padding_of_flash_memory_is_no_damage(tmp_path):
    (tmp_path / "log.bin").write_bytes(LOGS["dataflash"] + b"\xff" * 200)
    log = read_all(tmp_path / "log.bin")
    assert len(log.gyro) == flight.COUNT and "damaged" not in log.notes


@pytest.mark.parametrize("kind", ["ulog", "dataflash"])
@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(
    edits=st.lists(st.tuples(st.integers(8, 900) | st.integers(8, 5000), st.binary(max_size=9)), max_size=4),
    length=st.integers(8, 6000),
)
def test_no_damage_ends_in_a_traceback(kind, tmp_path, capfd, edits, length):
    data = bytearray(LOGS[kind][:length])
    for at, piece in edits:
        data[at : at + max(len(piece), 1)] = piece
    (tmp_path / "log").write_bytes(data)
    for command in "inspect", "validate":
        status = main([command, str(tmp_path / "log"), "--set", "aiding=accel_mag", "--json"])
        printed = capfd.readouterr()
        assert json.loads(printed.out) if status == 0 else status == 2 and "qkde: error" in printed.err


@pytest.mark.parametrize("name", ["px4.ulg", "ardusub.BIN"])
def test_a_real_log_agrees_with_its_autopilot(name, shared_data, capsys):
    result = validate(capsys, shared_data / "logs" / name, "--set", "aiding=accel")
    assert result["tilt"]["rms_deg"] < 1 and not any("damaged" in note for note in result["notes"])


def test_ardupilots_attitude_less_its_trim_is_that_of_its_filter(shared_data):
    from pymavlink.DFReader import DFReader_binary

    path = shared_data / "logs" / "ardusub.BIN"
    reader = DFReader_binary(str(path))
    own = [(item.Q2, item.Q3, item.Q4, item.Q1) for item in iter(lambda: reader.recv_match(type="XKQ"), None)]
    ours = Rotation.from_quat(np.roll(read_reference(path).quaternion, -1, axis=1))
    assert np.degrees((ours.inv() * Rotation.from_quat(own)).magnitude()).max() < 0.03
