"""The hand-written CDR against rclpy's own serializer, and rosbags' for big-endian."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from hypothesis import given
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message, serialize_message
from rosbags.typesys import Stores, get_typestore
from sensor_msgs.msg import Imu, MagneticField
from tf2_msgs.msg import TFMessage

from qkde_ros.core.errors import InputError
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ImuDecoder, ImuEncoder, decode_imus, encode_fields
from qkde_ros.messages.poses import RotationEncoder, decode_transforms, encode_poses, encode_transforms
from qkde_ros.messages.types import FIELD_DOUBLES, IMU_DOUBLES

names = st.text(st.characters(min_codepoint=1, max_codepoint=0xD7FF), max_size=300)
stamps = st.integers(-(2**31) * 10**9, 2**31 * 10**9 - 1)
imu_values = st.lists(st.floats(allow_nan=False), min_size=37, max_size=37)


def set_header(message, stamp_ns, frame_id):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id = frame_id
    return message


def typed_imu(stamp_ns, frame_id, values):
    message = set_header(Imu(), stamp_ns, frame_id)
    q, rate, accel = message.orientation, message.angular_velocity, message.linear_acceleration
    q.x, q.y, q.z, q.w = values[:4]
    rate.x, rate.y, rate.z = values[13:16]
    accel.x, accel.y, accel.z = values[25:28]
    message.orientation_covariance[:] = values[4:13]
    message.angular_velocity_covariance[:] = values[16:25]
    message.linear_acceleration_covariance[:] = values[28:]
    return message


def big_endian(blob):
    store, name = get_typestore(Stores.ROS2_JAZZY), "sensor_msgs/msg/Imu"
    return bytes(store.serialize_cdr(store.deserialize_cdr(blob, name), name, little_endian=False))


@given(stamps, names, imu_values)
def test_reads_what_rclpy_writes_in_both_byte_orders(stamp_ns, frame_id, values):
    little = serialize_message(typed_imu(stamp_ns, frame_id, values))
    big = big_endian(little)
    assert deserialize_message(big, Imu) == deserialize_message(little, Imu)
    for blob in little, big:
        assert cdr.decode(blob, 37) == (stamp_ns, frame_id, tuple(values))


@given(stamps, names, imu_values)
def test_rclpy_reads_what_is_written(stamp_ns, frame_id, values):
    blob = cdr.Encoder(37, frame_id).one(stamp_ns, *values)
    assert deserialize_message(blob, Imu) == typed_imu(stamp_ns, frame_id, values)
    assert cdr.Encoder(37, frame_id).many(np.array([stamp_ns]), np.array([values])) == [blob]


@given(stamps, names, imu_values)
def test_the_nodes_encoder(stamp_ns, frame_id, values):
    pack = ImuEncoder.pack_covariance
    attitude, covariances = (values[3], *values[:3]), [pack(*values[at : at + 9]) for at in (4, 16, 28)]
    blob = ImuEncoder(frame_id).imu(stamp_ns, attitude, values[13:16], values[25:28], covariances)
    assert deserialize_message(blob, Imu) == typed_imu(stamp_ns, frame_id, values)
    transform = cdr.Encoder(7, "odom", frame_id).one(stamp_ns, 0, 0, 0, *values[:4])
    assert RotationEncoder("odom", frame_id).rotation(blob, attitude) == transform


@given(
    st.lists(
        st.tuples(
            stamps, st.sampled_from(["a", "b"]) | names, st.sampled_from([0.0, 2.0, -1.0]), st.booleans()
        )
    )
)
def test_the_nodes_decoder_follows_every_change_in_a_stream(cases):
    decoder = ImuDecoder()
    for row, (stamp_ns, frame_id, variance, big) in enumerate(cases):
        gyro, accel, covariance = [row, 1.0, 2.0], [3.0, 4.0, row], [variance] + [0.0] * 8
        values = [float(value) for value in [0] * 13 + gyro + [0] * 9 + accel + covariance]
        blob = serialize_message(typed_imu(stamp_ns, frame_id, values))
        read = decoder.read(big_endian(blob) if big else blob)
        np.testing.assert_equal(read, (stamp_ns, gyro, [np.nan] * 3 if variance == -1 else accel))
        assert decoder.constants == (frame_id, (0,) * 9, tuple(covariance))


@given(stamps, names, names)
def test_transforms_and_poses(stamp_ns, parent, child):
    stamp, quaternion = np.array([stamp_ns]), np.array([[0.1, 0.2, 0.3, 0.4]])
    (blob,) = encode_transforms(stamp, parent, child, quaternion)
    (transform,) = deserialize_message(blob, TFMessage).transforms
    pose = deserialize_message(encode_poses(stamp, parent, quaternion)[0], PoseStamped)
    assert transform.header == pose.header == set_header(Imu(), stamp_ns, parent).header
    assert [column.tolist() for column in decode_transforms([blob])] == [[stamp_ns], quaternion.tolist()]
    assert transform.child_frame_id == child
    for q in transform.transform.rotation, pose.pose.orientation:
        assert (q.w, q.x, q.y, q.z) == (0.1, 0.2, 0.3, 0.4)


@given(stamps, names)
def test_fields(stamp_ns, frame_id):
    values = np.array([[0.0, 1, 2, 11, 0, 0, 0, 11, 0, 0, 0, 11]])
    (blob,) = encode_fields(np.array([stamp_ns]), frame_id, values[:, :3], 11.0)
    message = deserialize_message(blob, MagneticField)
    assert (message.magnetic_field.z, message.magnetic_field_covariance[8]) == (2, 11)
    stamp, read, ok, name = cdr.decode_many([serialize_message(message)], FIELD_DOUBLES)
    assert (stamp.tolist(), read.tolist(), ok.all(), name) == ([stamp_ns], values.tolist(), True, [frame_id])


@given(st.lists(st.tuples(stamps, st.text("ab", max_size=12), st.sampled_from("<>x")), max_size=12))
def test_a_batch_of_mixed_layouts_equals_one_at_a_time(cases):
    blobs = []
    for index, (stamp_ns, frame_id, kind) in enumerate(cases):
        blob = serialize_message(typed_imu(stamp_ns, frame_id, [float(index)] * 37))
        blobs.append({"<": blob, ">": big_endian(blob), "x": blob[:-9]}[kind])
    stamp_ns, values, ok, _ = decode_imus(blobs)
    assert ok.tolist() == [kind != "x" for _, _, kind in cases]
    assert np.isnan(values[~ok]).all()
    for row in np.flatnonzero(ok):
        assert (stamp_ns[row], values[row].tolist()) == (cases[row][0], [row] * 37)


@given(st.integers(0, 330), st.integers(0, 30), st.binary(max_size=6))
def test_damage_is_refused_or_read_but_never_crashes(length, place, noise):
    whole = serialize_message(typed_imu(5, "imu_link", [1.0] * 37))
    blob = (whole[:place] + noise + whole[place + len(noise) :])[:length]
    _, values, ok, _ = decode_imus([whole, blob])
    decoder = ImuDecoder()
    decoder.read(whole)
    if ok[1]:
        np.testing.assert_array_equal(decoder.read(blob)[1], values[1, 13:16])
    else:
        with pytest.raises(cdr.MalformedMessage):
            decoder.read(blob)
    assert ok[0] and decoder.read(whole) == (5, (1, 1, 1), (1, 1, 1))


def test_another_type_is_refused():
    with pytest.raises(cdr.MalformedMessage):
        cdr.decode(serialize_message(MagneticField()), IMU_DOUBLES)


def test_a_time_that_no_stamp_can_hold_is_refused():
    with pytest.raises(InputError, match="2038"):
        encode_poses(np.array([2**31 * 10**9]), "odom", np.ones((1, 4)))
