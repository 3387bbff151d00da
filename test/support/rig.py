"""A stand-in robot around real node processes: a driver, consumers, and a graph of their own."""

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Quaternion, TransformStamped
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, MagneticField
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.ros.replay.peer import Peer

PATIENCE = 30.0
START_NS = 1_700_000_000 * 10**9
STEP_NS = 10**7
LEVEL = (0.0, 0.0, 9.81)
RELIABLE = {"qos_overrides./imu/data_raw.subscription.reliability": "reliable"}
NODE_NAMES = {"node": "qkde_node", "imu_filter": "imu_filter"}


def resume_player(peer):
    """Resuming starts the bag, so a call without effect first shows that the player knows this peer."""
    resume = peer.create_client(Trigger, "qkde_player/resume")
    probe, calls = peer.create_client(GetParameters, "qkde_player/get_parameters"), []
    ready = peer.wait(lambda: resume.service_is_ready() and probe.service_is_ready(), PATIENCE)
    while ready and len(calls) < PATIENCE and not any(call.done() for call in calls):
        calls.append(probe.call_async(GetParameters.Request()))
        peer.wait(calls[-1].done, 1.0)
    answered = ready and peer.wait(resume.call_async(Trigger.Request()).done, PATIENCE)
    peer.destroy_client(probe)
    peer.destroy_client(resume)
    return answered


class Values(dict):
    """Those of a diagnostic status, which leaves out the counters that are zero."""

    def __missing__(self, key):
        return "0"


def imu_message(stamp_ns, gyro=(0, 0, 0), accel=LEVEL, frame_id="imu_link"):
    message = Imu()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id = frame_id
    for vector, values in (message.angular_velocity, gyro), (message.linear_acceleration, accel):
        vector.x, vector.y, vector.z = map(float, values)
    return message


def field_message(field, frame_id=""):
    message = MagneticField()
    message.header.frame_id = frame_id
    message.magnetic_field.x, message.magnetic_field.y, message.magnetic_field.z = map(float, field)
    return message


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def rotation(q):
    return Rotation.from_quat([q.x, q.y, q.z, q.w])


def rpy(q):
    return rotation(q).as_euler("xyz")


class Rig:
    """The topics of one node, in one namespace."""

    def __init__(self, namespace=""):
        self.peer, self.namespace, self.node, self.stamp_ns = Peer(), namespace, None, START_NS
        self.name, self.frame_id = f"{namespace}/qkde_node", "imu_link"
        self.field_frame_id = ""
        self.start_driver()
        self.field = self.peer.create_publisher(MagneticField, f"{namespace}/imu/mag", 100)
        latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.static = self.peer.create_publisher(TFMessage, "/tf_static", latched)
        self.data = self.peer.collect(Imu, f"{namespace}/imu/data")
        self.tf = self.peer.collect(TFMessage, "/tf")
        self.diagnostics = self.peer.collect(DiagnosticArray, "/diagnostics")

    def start_driver(self):
        best_effort = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.driver = self.peer.create_publisher(Imu, f"{self.namespace}/imu/data_raw", best_effort)

    def spawn(self, *arguments, executable="node", **parameters):
        self.name = f"{self.namespace}/{NODE_NAMES[executable]}"
        words = ["-r", f"__ns:={self.namespace or '/'}", *arguments, *parameter_arguments(parameters)]
        self.node = NodeProcess(words, f"qkde_ros.ros.main:{executable}")
        return self.node

    def start(self, *arguments, **parameters):
        node = self.spawn(*arguments, **parameters)
        assert self.peer.connect(f"{self.name}/reset", PATIENCE, node.process.poll), node.log
        return self

    def refusal(self, *arguments, **parameters):
        """What the node says as it refuses to start."""
        node = self.spawn(*arguments, **parameters)
        assert node.process.wait(PATIENCE) == 2, node.log
        return node.log

    def close(self):
        status = self.node.stop() if self.node else 0
        self.peer.close()
        assert status in (0, 2) and "Traceback" not in (self.node.log if self.node else ""), self.node.log

    def wait(self, condition, seconds=PATIENCE):
        assert self.peer.wait(condition, seconds), self.node and self.node.log

    def messages(self, count, **values):
        """The next `count` messages of a 100 Hz driver."""
        stamps = range(self.stamp_ns, self.stamp_ns + count * STEP_NS, STEP_NS)
        self.stamp_ns += count * STEP_NS
        return [imu_message(stamp_ns, **{"frame_id": self.frame_id, **values}) for stamp_ns in stamps]

    def exchange(self, messages, field=None):
        """Send these, each after `field` if given, and return the output for each."""
        before = len(self.data)
        for sent, message in enumerate(messages, before + 1):
            if field is not None:
                self.field.publish(field_message(field, self.field_frame_id))
            self.driver.publish(message)
            if field is not None or sent % 20 == 0 or sent == before + len(messages):
                self.wait(lambda sent=sent: len(self.data) >= sent)
        return self.data[before:]

    def feed(self, count, field=None, **values):
        """Send `count` samples, and return the last output."""
        return self.exchange(self.messages(count, **values), field)[-1]

    def transforms(self, count):
        self.wait(lambda: len(self.tf) >= count)
        return [message.transforms[0] for message in self.tf]

    def mount(self, parent, child, angles):
        x, y, z, w = Rotation.from_euler("xyz", angles).as_quat().tolist()
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id, link.transform.rotation = parent, Quaternion(x=x, y=y, z=z, w=w)
        self.static.publish(TFMessage(transforms=[link]))

    def call(self, service_type, name, request):
        client = self.peer.create_client(service_type, name if name[0] == "/" else f"{self.name}/{name}")
        self.wait(client.service_is_ready)
        for _ in range(5):  # a request can be lost while discovery is one-sided
            answer = client.call_async(request)
            if self.peer.wait(answer.done, PATIENCE / 5):
                break
        self.peer.destroy_client(client)
        assert answer.done(), self.node and self.node.log
        return answer.result()

    def parameters(self, node, *names, ready="reset"):
        """A node's values, once it has declared them all and so answers the service `ready`."""
        assert self.peer.connect(f"{node}/{ready}", PATIENCE), self.node and self.node.log
        answer = self.call(GetParameters, f"{node}/get_parameters", GetParameters.Request(names=names))
        return [parameter_value_to_python(value) for value in answer.values]

    def trigger(self, name):
        assert self.call(Trigger, name, Trigger.Request()).success

    def set(self, name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return self.call(SetParameters, "set_parameters", request).results[0]

    def status(self, condition=lambda status, values: True, feed=None, seconds=PATIENCE):
        """The next report that meets `condition`, and its values. `feed` is called while waiting."""
        self.peer.drain()
        self.diagnostics.clear()
        found = []

        def check():
            if feed:
                feed()
            while self.diagnostics:
                (status,) = self.diagnostics.pop(0).status
                values = Values((pair.key, pair.value) for pair in status.values)
                if status.name.startswith(self.name[1:]) and condition(status, values):
                    found.append((status, values))
            return found

        self.wait(check, seconds)
        return found[0]
