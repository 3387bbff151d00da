"""PX4 and ArduPilot logs of a known flight, written byte by byte from the formats' descriptions."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation

RATE_HZ, COUNT = 100, 400
TIME_US = 20_000_000 + np.arange(COUNT) * 10_000
SECONDS = np.arange(COUNT) / RATE_HZ
AXIS = np.array([2.0, -1.0, 2.0]) / 3  # the aircraft turns ever faster about this axis of its own
START = Rotation.from_euler("xyz", [10, -5, 120], degrees=True)
ATTITUDE = START * Rotation.from_rotvec(np.outer(0.1 * SECONDS**2, AXIS))  # to north, east, down
RATE = np.outer(0.2 * SECONDS, AXIS)
MEAN_RATE = np.outer(0.2 * (SECONDS - 0.5 / RATE_HZ), AXIS)
ACCEL = ATTITUDE.inv().apply([0, 0, -9.80665])
FIELD_GAUSS = ATTITUDE.inv().apply([0.2, 0, 0.4])
WXYZ = np.roll(ATTITUDE.as_quat(), 1, axis=1)
VELOCITY_NED, VELOCITY_ENU = (3.0, 4.0, -1.0), (4.0, 3.0, 1.0)
FIRST_FIX = 40  # the row before which the GNSS has no fix
TRIM = (0.03, -0.02, 0.0)

_ULOG_FORMATS = (
    "sensor_combined:uint64_t timestamp;float[3] gyro_rad;uint32_t gyro_integral_dt;"
    "int32_t accelerometer_timestamp_relative;float[3] accelerometer_m_s2;",
    "vehicle_attitude:uint64_t timestamp;uint64_t timestamp_sample;float[4] q;",
    "vehicle_magnetometer:uint64_t timestamp;uint64_t timestamp_sample;uint32_t device_id;"
    "float[3] magnetometer_ga;",
    "vehicle_gps_position:uint64_t timestamp;float vel_n_m_s;float vel_e_m_s;float vel_d_m_s;"
    "uint8_t fix_type;bool vel_ned_valid;",
)


def px4_messages():
    """The number of the format, the time and the fields of each message, which ULog and CDR pack alike."""
    for row, time in enumerate(TIME_US.tolist()):
        if row % 5 == 0:
            yield 2, time, struct.pack("<QQI3f", time + 900, time, 7, *FIELD_GAUSS[row])
        if row % 20 == 0:
            yield 3, time, struct.pack("<Q3fB?", time, *VELOCITY_NED, 3 * (row >= FIRST_FIX), True)
        yield 0, time, struct.pack("<Q3fIi3f", time, *MEAN_RATE[row], 10_000, 0, *ACCEL[row])
        if row % 2 == 0:
            yield 1, time, struct.pack("<QQ4f", time + 900, time, *WXYZ[row])


def ulog():
    messages = [(b"F", text.encode()) for text in _ULOG_FORMATS]
    for number, text in enumerate(_ULOG_FORMATS):
        messages.append((b"A", struct.pack("<BH", 0, number) + text.partition(":")[0].encode()))
    for at, (number, _, fields) in enumerate(px4_messages()):
        messages += [(b"S", bytes.fromhex("2f731320250cbb12"))] * (at % 20 == 0)  # lets a reader find its way
        messages.append((b"D", struct.pack("<H", number) + fields))
    body = b"".join(struct.pack("<H", len(data)) + kind + data for kind, data in messages)
    return b"ULog\x01\x12\x35\x01" + bytes(8) + body


def ulog_of(**topics):
    """Each topic has `timestamp` and the columns given, whose types are NumPy's. A dot nests a message."""
    kinds = {
        "u8": "uint64_t",
        "u4": "uint32_t",
        "i4": "int32_t",
        "u1": "uint8_t",
        "f4": "float",
        "f8": "double",
    }

    def described(name, columns):
        fields = {}
        for key, values in columns.items():
            size = "".join(f"[{count}]" for count in values.shape[1:])
            fields[key.partition(".")[0]] = "nested" if "." in key else kinds[values.dtype.str[1:]] + size
        return b"F", (f"{name}:" + "".join(f"{kind} {key};" for key, kind in fields.items())).encode()

    formats, messages = [], []
    for number, (name, columns) in enumerate(topics.items()):
        nested = {key.partition(".")[2]: values for key, values in columns.items() if "." in key}
        formats += [described("nested", nested)] * bool(nested) + [described(name, columns)]
        messages.append((b"A", struct.pack("<BH", 0, number) + name.encode()))
        for row in zip(*columns.values(), strict=True):
            messages.append((b"D", struct.pack("<H", number) + b"".join(value.tobytes() for value in row)))
    body = b"".join(struct.pack("<H", len(data)) + kind + data for kind, data in formats + messages)
    return b"ULog\x01\x12\x35\x01" + bytes(8) + body


def sensor_combined(every=1):
    """Its columns for `ulog_of`, with only one sample in `every`."""
    columns = {
        "timestamp": TIME_US.astype("u8"),
        "gyro_rad": MEAN_RATE.astype("f4"),
        "gyro_integral_dt": np.full(COUNT, 10_000, "u4"),
        "accelerometer_timestamp_relative": np.zeros(COUNT, "i4"),
        "accelerometer_m_s2": ACCEL.astype("f4"),
    }
    return {name: values[::every] for name, values in columns.items()}


def dataflash(instances=True, pause_us=0):
    """Without `instances` it is as before version 4, where the second IMU's message is IMU2."""
    code, name = ("B", "I,") if instances else ("", "")
    imu = (f"Q{code}ffffff", f"TimeUS,{name}GyrX,GyrY,GyrZ,AccX,AccY,AccZ")
    formats = {
        "FMT": ("BBnNZ", "Type,Length,Name,Format,Columns"),
        "PARM": ("QNf", "TimeUS,Name,Value"),
        "IMU": imu,
        "IMU2": imu,
        "MAG": (f"Q{code}hhhB", f"TimeUS,{name}MagX,MagY,MagZ,Health"),
        "GPS": (f"Q{code}BfffLL", f"TimeUS,{name}Status,Spd,GCrs,VZ,Lat,Lng"),
        "ATT": ("QccC", "TimeUS,Roll,Pitch,Yaw"),
    }
    packed = str.maketrans({"n": "4s", "N": "16s", "Z": "64s", "c": "h", "C": "H", "L": "i"})
    layouts = {name: struct.Struct("<" + codes.translate(packed)) for name, (codes, _) in formats.items()}
    numbers = {name: 128 + at for at, name in enumerate(formats)}

    def message(name, *values):
        return b"\xa3\x95" + bytes([numbers[name]]) + layouts[name].pack(*values)

    parts = [
        message("FMT", numbers[name], 3 + layouts[name].size, name.encode(), codes.encode(), names.encode())
        for name, (codes, names) in formats.items()
    ]
    parts += [message("PARM", 0, f"AHRS_TRIM_{axis}".encode(), TRIM[at]) for at, axis in enumerate("XYZ")]
    vehicle = np.degrees(ATTITUDE.as_euler("xyz") - TRIM)  # as in NavEKF3_core::getEulerAngles
    first, second = ([0], [1]) if instances else ([], [])
    for row, time in enumerate((TIME_US + pause_us * (SECONDS >= 3)).tolist()):
        if row % 5 == 0:
            parts.append(message("MAG", time, *first, *np.rint(FIELD_GAUSS[row] * 1000).astype(int), 1))
        if row % 20 == 0:
            course = np.degrees(np.arctan2(4, 3))
            parts.append(
                message(
                    "GPS",
                    time,
                    *first,
                    3 if row >= FIRST_FIX else 1,
                    5.0,
                    course,
                    -1.0,
                    -353_632_610,
                    1_491_652_300,
                )
            )
        parts.append(message("IMU", time, *first, *RATE[row], *ACCEL[row]))
        parts.append(message("IMU" if instances else "IMU2", time, *second, *2 * RATE[row], *ACCEL[row]))
        if row % 2 == 0:
            roll, pitch, yaw = np.rint(vehicle[row] * 100).astype(int)
            parts.append(message("ATT", time, roll, pitch, yaw % 36000))
    return b"".join(parts)
