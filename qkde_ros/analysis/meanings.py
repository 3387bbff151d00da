"""What each source, source state and status means, by the name that users see. Faults have `ADVICE`."""

from typing import NamedTuple


class Source(NamedTuple):
    subject: str  # what a sentence calls it
    meaning: str
    unit: str  # of its innovation
    column: str = ""  # of `Samples`, if the user gives its readings apart from the IMU's
    gives_heading: bool = False
    internal: bool = False  # it is no sensor of its own, so the sentences leave it out


SOURCE_MEANINGS = {
    "motion": Source(
        "the accelerometer", "The accelerometer and a model of the vehicle's motion give the tilt.", "m/s"
    ),
    "rest": Source(
        "the mean rate", "The gyro's mean rate gives its bias, above all at rest.", "rad/s", internal=True
    ),
    "field": Source(
        "the magnetic field", "The magnetometer gives the heading.", "rad", "mag", gives_heading=True
    ),
    "wheels": Source("the body velocity", "Odometry tells acceleration from tilt.", "m/s", "body_velocity"),
    "gnss": Source(
        "the GNSS velocity",
        "GNSS tells acceleration from tilt, and gives the heading.",
        "m/s",
        "world_velocity",
        gives_heading=True,
    ),
    "heading": Source(
        "the measured heading", "Another sensor measures the heading.", "rad", "heading", gives_heading=True
    ),
}

STATE_MEANINGS = {
    "never_heard": "No usable reading has reached the filter.",
    "in_use": "Its readings correct the estimate.",
    "rejected": "Its readings arrive, but the filter leaves them out.",
    "silent": "Its readings have stopped.",
    "waiting": "Its readings are sound, but give no heading until the vehicle speeds up, brakes or turns "
    "while moving, or drives with odometry given.",
}

STATUS_MEANINGS = {
    "starting": "Aiding has had too little gravity so far, so the tilt is rough.",
    "at_rest": "The sensor is still, so the gyro's bias is measured and the yaw is held.",
    "accel_rejected": "The accelerometer is unusable, or shows a lasting acceleration and has little weight.",
    "field_rejected": "The magnetic field is disturbed, so it is left out.",
    "held": "This sample was not integrated, so the attitude is the one before.",
    "velocity_used": "A measured velocity corrects the estimate.",
    "gnss_heading": "The yaw is the true heading, from GNSS.",
    "yaw_offset": "The user has turned the yaw away from the true heading.",
}
