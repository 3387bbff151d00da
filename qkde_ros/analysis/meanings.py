"""What each source, source state and status means, by the name that users see. Faults have `ADVICE`."""

from typing import NamedTuple


class Source(NamedTuple):
    name: str  # the one that people read
    meaning: str
    unit: str  # of its innovation
    column: str  # of `Samples`
    flag: str  # as in --mag-topic
    gives_heading: bool = False


# By the filter's names. Its "rest" is no sensor, and shows as the status at_rest.
SOURCE_MEANINGS = {
    "motion": Source("accelerometer", "It gives the tilt.", "m/s", "accel", "accel"),
    "field": Source("magnetometer", "It gives the heading.", "rad", "mag", "mag", True),
    "wheels": Source("odometry", "It tells acceleration from tilt.", "m/s", "body_velocity", "odometry"),
    "gnss": Source(
        "GNSS",
        "It tells acceleration from tilt, and gives the heading.",
        "m/s",
        "world_velocity",
        "gnss",
        True,
    ),
    "heading": Source("heading", "It gives the yaw, from its own zero.", "rad", "heading", "heading", True),
}

STATE_MEANINGS = {
    "never_heard": "No usable reading has reached the filter.",
    "in_use": "Its readings correct the estimate.",
    "rejected": "Its readings arrive, but the filter leaves them out.",
    "silent": "Its readings have stopped.",
    "waiting": "Its readings are sound, but give no heading until the vehicle speeds up, brakes or turns "
    "while moving, or drives with odometry given.",
}

# The other flags only repeat the state of a source.
STATUS_MEANINGS = {
    "starting": "Aiding has had too little gravity so far, so the tilt is rough.",
    "at_rest": "The sensor is still, so the gyro's bias is measured and the yaw is held.",
    "held": "This sample was not integrated, so the attitude is the one before.",
    "yaw_offset": "The user has turned the yaw away from the true heading.",
}
