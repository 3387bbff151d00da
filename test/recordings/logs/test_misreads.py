"""Layouts that could be misread in silence give the right samples, or a refusal whose remedy works."""

import re
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qkde_ros.cli.main import main
from qkde_ros.core.errors import InputError
from qkde_ros.recordings.source import open_recording
from support.log_files import ACCEL, GYRO, ROWS, STAMP_NS, log_text, read_all

SENSORS = "gx,gy,gz,ax,ay,az"
EPOCH_NS = 1_700_000_000_300_000_000 + np.arange(ROWS) * 50_000_000
SPLITS = [
    ("sec", "nanosec", 1),
    ("secs", "nsecs", 1),
    ("header.stamp.sec", "header.stamp.nanosec", 1),
    ("tv_sec", "tv_usec", 10**3),
    ("timeSec", "timeNsec", 1),
    ("imu_time_s", "imu_time_ms", 10**6),
    ("Seconds", "Microseconds", 10**3),
    ("timestamp", "nanos", 1),
    ("time [s]", "time [µs]", 10**3),
    ("sec_stamp", "nsec_stamp", 1),
    ("UnixTime", "millis", 10**6),
    ("TimeS", "TimeNS", 1),
    ("timeSeconds", "timeNanos", 1),
    ("msg.header.stamp.sec", "msg.header.stamp.nanosec", 1),
    ("SEC", "NANO_SEC", 1),
]


@pytest.fixture
def read(tmp_path):
    def read_text(text, **choices):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_all(tmp_path / "log.csv", **choices)

    return read_text


def table(**columns):
    """A log with the usual readings and these columns before them."""
    cells = zip(*columns.values(), strict=True)
    return log_text(",".join([*columns, SENSORS]), [",".join(map(str, row)) for row in cells])


@pytest.mark.parametrize(("whole", "part", "part_ns"), SPLITS)
@settings(max_examples=3, suppress_health_check=list(HealthCheck))
@given(order=st.permutations(range(4)), noise=st.sampled_from([0, 0.125]))
def test_a_clock_in_two_columns_in_any_order_and_spelling(read, whole, part, part_ns, order, noise):
    columns = [(whole, EPOCH_NS // 10**9), (part, EPOCH_NS % 10**9 // part_ns)]
    columns += [("header.stamp.__msgtype__", ["a/Time"] * ROWS), ("T", 25 + np.arange(ROWS) % 2 * noise)]
    np.testing.assert_array_equal(read(table(**dict(columns[at] for at in order))).stamp_ns, EPOCH_NS)


def test_other_clocks_in_parts(read):
    time_ns = 86_399_000_000_000 + np.arange(ROWS) * 50_000_000  # runs past midnight
    second, ms = time_ns // 10**9, time_ns // 10**6 % 1000
    parts = {"ms": ms, "hour": second // 3600 % 24, "minute": second // 60 % 60, "second": second % 60}
    np.testing.assert_array_equal(read(table(**parts)).stamp_ns, time_ns)
    dates = [f"1970-01-0{1 + at // 86400} {'23:59:59' if at < 86400 else '00:00:00'}" for at in second]
    np.testing.assert_array_equal(read(table(datetime=dates, ms=ms)).stamp_ns, time_ns)
    unnamed = table(a=second, b=ms)
    np.testing.assert_array_equal(read(unnamed, columns="time_s=a,time_ms=b").stamp_ns, time_ns)


@pytest.mark.parametrize(
    ("whole", "part"),
    [("stamp_sec", "stamp_subsec"), ("seconds", "fraction"), ("rtc_sec", "ms"), ("time", "rest")],
)
def test_a_fraction_whose_name_does_not_tell_is_refused_until_it_is_named(read, whole, part):
    text = table(**{whole: EPOCH_NS // 10**9, part: EPOCH_NS % 10**9 // 10**6})
    with pytest.raises(InputError, match="--columns time_s=NAME,time_ms=NAME"):
        read(text)
    np.testing.assert_array_equal(read(text, columns=f"time_s={whole},time_ms={part}").stamp_ns, EPOCH_NS)


def test_a_running_counter_is_preferred_to_whole_seconds(read):
    uptime_ms = 7777 + np.arange(ROWS) * 50
    log = read(table(timestamp=EPOCH_NS // 10**9, millis=uptime_ms))
    np.testing.assert_array_equal(log.stamp_ns, uptime_ms * 10**6)


@pytest.mark.parametrize("form", ["0:0:{s}.{ms}", "00:00:{s:02}:{ms:03}", "00:00:{seconds:g}"])
def test_the_milliseconds_of_a_time_of_day(read, form):
    time_ms = 1000 + np.arange(ROWS) * 50
    cells = [form.format(s=ms // 1000, ms=ms % 1000, seconds=ms / 1000) for ms in time_ms]
    np.testing.assert_array_equal(read(table(time=cells)).stamp_ns, time_ms * 10**6)


def test_a_whole_clock_gets_no_fraction_added(read):
    seconds = [f"{stamp / 1e9:.2f}" for stamp in EPOCH_NS]
    for beside in {"nanosec": EPOCH_NS % 10**9}, {"time_ns": EPOCH_NS}:
        np.testing.assert_array_equal(read(table(time_s=seconds, **beside)).stamp_ns, EPOCH_NS)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"nanosec": EPOCH_NS % 10**9}, "only the fraction"),
        ({"sec": EPOCH_NS // 10**9 * 1000, "nanosec": EPOCH_NS % 10**9}, "too large for seconds"),
        ({"T": 25 + np.arange(ROWS) % 2 / 100}, "up and down"),
        ({"time_s": STAMP_NS / 1e9, "time_ms": STAMP_NS // 10**5}, "several time columns"),
    ],
)
def test_what_is_no_clock_is_refused(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(table(**columns))
    assert read(table(**columns), given={"sample_rate": 50.0}).stamp_ns[-1] == (ROWS - 1) * 20_000_000


@pytest.mark.parametrize("preamble", ["", "# Output rate: 100 Hz\n"])
@pytest.mark.parametrize(
    ("name", "true"), [("time_s", "ms"), ("time_ms", "us"), ("t [ns]", "us"), ("micros", "ms")]
)
def test_a_named_unit_that_the_rate_contradicts(read, preamble, name, true):
    text = preamble + table(**{name: STAMP_NS // {"ms": 10**6, "us": 10**3}[true]})
    with pytest.raises(InputError, match="gives .* Hz.*--columns time_s=1, or time_ms, time_us"):
        read(text)
    np.testing.assert_array_equal(read(text, columns=f"time_{true}=1").stamp_ns, STAMP_NS)


def test_a_stated_rate_settles_an_unnamed_unit_or_shows_odd_ticks(read):
    assert read("Sample rate: 1000 Hz\n" + table(time=range(ROWS))).stamp_ns[-1] == (ROWS - 1) * 10**6
    ticks = "Sample rate: 100 Hz\n" + table(time=STAMP_NS // 10**5)
    with pytest.raises(InputError, match="gives 10 Hz, but the file states 100 Hz.*sample_rate"):
        read(ticks)
    np.testing.assert_array_equal(read(ticks, given={"sample_rate": 100.0}).stamp_ns, STAMP_NS - STAMP_NS[0])
    decimated = read("Sample rate: 1000 Hz\n" + table(time_ms=STAMP_NS // 10**6))
    assert decimated.stamp_ns.tolist() == STAMP_NS.tolist() and "states 1000 Hz" in decimated.notes


@pytest.mark.parametrize(
    "line",
    ["sample_rate_hz: 100", "# 100 Hz", "IMU rate: 100 Hz", "Sampled at 0.1 kHz", "dt=0.01"]
    + ["Sample period (ms): 10", "timestamp resolution: 100 us", "timescale: 10000"]
    + ["tick = 100 us", "clock: 10 kHz", "ticks per second,10000"],
)
def test_ticks_that_a_line_puts_in_doubt_are_refused_until_they_are_stated(read, line):
    text = f"{line}\n" + table(time=STAMP_NS // 10**5)
    with pytest.raises(InputError, match="tscale,SECONDS"):
        read(text)
    np.testing.assert_array_equal(read(f"tscale,0.0001\n{text}").stamp_ns, STAMP_NS)


@pytest.mark.parametrize(
    ("line", "tick_ns"),
    [("time unit: 0.1 ms", 10**5)]
    + [(line, 10**6) for line in ("exposure time in us", "time: 60 s", "low-pass: 42 Hz")],
)
def test_a_line_gives_the_tick_only_if_it_is_about_this_clock(read, line, tick_ns):
    np.testing.assert_array_equal(read(f"# {line}\n" + table(time=STAMP_NS // tick_ns)).stamp_ns, STAMP_NS)


@pytest.mark.parametrize("preamble", ["", "OutputRate:,100Hz\n"])
@pytest.mark.parametrize(("tick_ns", "per_rad_s"), [(10**5, 1), (10**3, 180 / np.pi)], ids=["MT", "DOT"])
@pytest.mark.parametrize("clock", ["SampleTimeFine", "Sample Time Fine"])
def test_the_two_kinds_of_xsens(read, preamble, tick_ns, per_rad_s, clock):
    header = f"{clock},Gyr_X,Gyr_Y,Gyr_Z,Acc_X,Acc_Y,Acc_Z"
    log = read(preamble + log_text(header, STAMP_NS // tick_ns, GYRO * per_rad_s))
    np.testing.assert_array_equal(log.stamp_ns, STAMP_NS)
    np.testing.assert_allclose(log.gyro, GYRO)


COUNTS = log_text(f"t,{SENSORS}", STAMP_NS // 10**6, np.rint(GYRO * 1000), np.rint(ACCEL / 9.80665 * 2048))


@pytest.mark.parametrize(
    "lines",
    [
        "tscale,0.001\ngscale,0.001\nascale,0.00048828125",
        "# time in ms, gyro in mrad/s\nascale,0.00048828125",
        "GSCALE;1e-3\nASCALE;0,00048828125",
    ],
)
def test_scales_above_the_header(read, lines):
    log = read(f"{lines}\n{COUNTS}")
    np.testing.assert_array_equal(log.stamp_ns, STAMP_NS)
    np.testing.assert_allclose(log.gyro, GYRO, atol=6e-4)
    np.testing.assert_allclose(log.accel, ACCEL, atol=3e-3)


@pytest.mark.parametrize(
    "line", ["", "gyro_scale: 0.061\n", "gyro scale: 2000 dps\n", "Gyro sensitivity: 17.45 LSB/dps\n"]
)
def test_counts_without_a_clear_scale_are_refused_until_one_is_stated(read, line):
    with pytest.raises(InputError, match="gyro_unit"):
        read(line + COUNTS)
    np.testing.assert_allclose(read(f"{line}gscale,0.001\n{COUNTS}").gyro, GYRO, atol=6e-4)


def test_a_scale_is_not_applied_to_what_was_already_converted(read):
    np.testing.assert_array_equal(read("# gyro scale: 0.001 rad/s/LSB\n" + log_text()).gyro, GYRO)


@pytest.mark.parametrize(
    ("gyro", "accel", "per_rad"),
    [("dtheta_{}", "dvel_{}", 1), ("Delta Angle {} [deg]", "dv{} (m/s)", 180 / np.pi)],
)
def test_increments_become_mean_rates(read, tmp_path, gyro, accel, per_rad):
    header = ",".join(["time_s", *(form.format(axis) for form in (gyro, accel) for axis in "xyz")])
    log = read(log_text(header, gyro=GYRO * 0.01 * per_rad, accel=ACCEL * 0.01), columns=f"time_s,{SENSORS}")
    np.testing.assert_allclose(np.c_[log.gyro, log.accel], np.c_[GYRO, ACCEL])
    recording = open_recording(tmp_path / "log.csv", columns=f"time_s,{SENSORS}")
    assert "as increments" in log.notes and recording.defaults == {"gyro_sampling": "averaged"}


@pytest.mark.parametrize("name", ["dtheta_{} [rad/s]", "dtheta_{}_rad_s"])
def test_a_derivative_is_no_increment(read, name):
    header = ",".join(["time_s", *map(name.format, "xyz"), "ax,ay,az"])
    np.testing.assert_array_equal(read(log_text(header), columns=f"time_s,{SENSORS}").gyro, GYRO)


def two_devices(name, labels, order):
    """The second device reads the opposite of the first."""
    first, second = (log_text(gyro=sign * GYRO, accel=sign * ACCEL).splitlines()[1:] for sign in (1, -1))
    lines = [f"{labels[device]},{(first, second)[device][row]}" for device, row in order]
    return f"{name},time_s,{SENSORS}\n" + "\n".join(lines)


IN_TURN = [(device, row) for row in range(ROWS) for device in (0, 1)]
IN_BURSTS = sorted(IN_TURN, key=lambda item: (item[1] // 4, item[0]))


@pytest.mark.parametrize("order", [IN_TURN, IN_BURSTS])
@pytest.mark.parametrize("name", ["DeviceName", "sensor_id", "I", "Körperteil"])
@pytest.mark.parametrize("labels", [("left arm", "c4:7f"), ("0", "1")])
def test_several_devices_are_refused_until_topic_picks_one(read, name, labels, order):
    text = two_devices(name, labels, order)
    with pytest.raises(InputError, match=f"several sensors.*--topic:\n  {labels[0]}\n  {labels[1]}"):
        read(text)
    np.testing.assert_array_equal(read(text, topic=labels[0]).gyro, GYRO)
    np.testing.assert_array_equal(read(text, topic=labels[1]).gyro, -GYRO)
    with pytest.raises(InputError, match="no rows whose"):
        read(text, topic="7")


def test_a_second_device_far_down_the_file(read):
    text = two_devices("device", "AB", [(0, row % ROWS) for row in range(1200)] + IN_TURN[1::2])
    with pytest.raises(InputError, match="--topic:\n  A\n  B"):
        read(text)
    np.testing.assert_array_equal(read(text, topic="B").gyro, -GYRO)


def test_one_garbled_label_is_no_second_device(read):
    log = read(table(time_s=STAMP_NS / 1e9, frame_id=["im?"] + ["imu"] * (ROWS - 1)))
    assert len(log.gyro) == ROWS - 1 and "line 2: 'im?' does not belong" in log.notes


def test_counters_flags_and_activities_are_no_devices(read):
    row = np.arange(ROWS)
    log = read(table(time_s=STAMP_NS / 1e9, id=row % 16, ready=row % 2, name=np.where(row < 9, "sit", "run")))
    assert len(log.gyro) == ROWS and "alternate" not in log.notes


def test_devices_without_a_label_are_pointed_out(read):
    assert "rows alternate" in read(two_devices("x", "77", IN_TURN)).notes


@pytest.mark.parametrize("form", ["{}:{},", "{}: {}\t", "{}={} "])
def test_values_that_carry_their_labels(read, form):
    header, *lines = (line.split(",") for line in log_text(f"time_s,{SENSORS}").splitlines())
    text = "\n".join("".join(map(form.format, header, cells)) for cells in lines)
    log = read(f"Starting at baud: 115200\n{text}\n")
    np.testing.assert_array_equal(np.c_[log.stamp_ns, log.gyro, log.accel], np.c_[STAMP_NS, GYRO, ACCEL])


def test_ros2_topic_echo_without_csv(read):
    vector = "{}:\n  x: {}\n  y: {}\n  z: {}\n{}_covariance:\n- 0.0\n- 0.0\n"
    text = "".join(
        "header:\n  stamp:\n    sec: {}\n    nanosec: {}\n  frame_id: imu\n".format(*divmod(stamp, 10**9))
        + vector.format("angular_velocity", *gyro, "angular_velocity")
        + vector.format("linear_acceleration", *accel, "linear_acceleration")
        + "---\n"
        for stamp, gyro, accel in zip(EPOCH_NS.tolist(), GYRO.tolist(), ACCEL.tolist(), strict=True)
    )
    log = read(text)
    assert log.stamp_ns.tolist() == EPOCH_NS.tolist()
    np.testing.assert_array_equal(np.c_[log.gyro, log.accel], np.c_[GYRO, ACCEL])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"H Product:Blackbox flight data recorder\nH Data version:2\n", "Betaflight.*blackbox_decode"),
        (b"\1\2" + (b"\x55\x51" + bytes(9) + b"\x55\x52" + bytes(9)) * 9, "WitMotion.*CSV"),
        ((b"\x55\x61" + bytes(18)) * 9, "WitMotion.*CSV"),
        (b"FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n", "ArduPilot.*BIN"),
    ],
)
def test_a_format_that_is_not_read_is_named(data, message, tmp_path):
    (tmp_path / "log").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_all(tmp_path / "log")


def test_a_tlog_is_named_and_the_way_to_convert_it_works(tmp_path, capsys):
    from pymavlink.dialects.v20 import common

    link, path = common.MAVLink(None), tmp_path / "flight.tlog"
    packets = (link.raw_imu_encode(10**8 + row * 50_000, 0, 0, 1000, 349, 0, 0, 1, 2, 3) for row in range(51))
    path.write_bytes(
        b"".join(struct.pack(">Q", 17 * 10**14 + item.time_usec) + item.pack(link) for item in packets)
    )
    assert main(["estimate", str(path)]) == 2
    advice = re.search(r"tlog.*(mavlogdump\.py) (.*) FILE > imu.csv.*(--set \S+)", capsys.readouterr().err)
    tool = Path(sys.executable).with_name(advice[1])
    (tmp_path / "imu.csv").write_bytes(
        subprocess.check_output([sys.executable, tool, *advice[2].split(), path])
    )
    assert main(["estimate", str(tmp_path / "imu.csv"), *advice[3].split(), "--set", "aiding=none"]) == 0
    assert "= 49.99, 0.00, 0.00 deg" in capsys.readouterr().out


@pytest.mark.parametrize("line", ["scale_gyro: 0.001", "gyro: 1000 counts per rad/s", "multiply by 0.001"])
def test_counts_beside_a_scale_in_an_unknown_form_are_refused(read, line):
    counts = np.rint(GYRO * 1000)
    text = log_text(gyro=counts)
    with pytest.raises(InputError, match="gscale,NUMBER"):
        read(f"# {line}\n{text}")
    np.testing.assert_allclose(read(f"# {line}\ngscale,0.001\n{text}").gyro, counts / 1000)
    np.testing.assert_array_equal(read(f"# {line}\n{log_text()}").gyro, GYRO)


def test_a_column_that_is_skipped_still_tells_sensors_apart(read):
    text = "".join(f"{at / 100},A,0,0,9.8\n{at / 100},G,0.5,0,0\n" for at in range(ROWS))
    with pytest.raises(InputError, match="several sensors"):
        read(text, columns="time_s,_,gx,gy,gz")
    assert read(text, columns="time_s,_,gx,gy,gz", topic="G").gyro.tolist() == [[0.5, 0, 0]] * ROWS
