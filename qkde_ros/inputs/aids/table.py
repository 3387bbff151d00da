"""The topics beside the IMU's. Each gives a parameter NAME_topic, a flag --NAME-topic and a replay."""

from qkde_ros.inputs.aids.body import BodyVelocity
from qkde_ros.inputs.aids.heading import Heading
from qkde_ros.inputs.aids.source import AidSource
from qkde_ros.inputs.aids.world import WorldVelocity

AID_TOPICS: dict[str, type[AidSource]] = {"odometry": BodyVelocity, "gnss": WorldVelocity, "heading": Heading}
