"""The node with one more input, whose take raises, as rmw_zenoh's does for a damaged message."""

from rclpy.waitable import NumberOfEntities, Waitable
from std_msgs.msg import Empty

from qkde_ros.ros import main as executables
from qkde_ros.ros.node import AttitudeNode


class Unreadable(Waitable):
    """Ready once for each message on /trouble."""

    def __init__(self, node):
        super().__init__(node.default_callback_group)
        self._count, self._guard = 0, node.create_guard_condition(lambda: None)
        self._subscription = node.create_subscription(Empty, "/trouble", self._note, 10)

    def _note(self, message):
        self._count += 1
        self._guard.trigger()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return None

    def get_num_entities(self):
        return NumberOfEntities()

    def add_to_wait_set(self, wait_set):
        return None

    def is_ready(self, wait_set):
        return self._count > 0

    def take_data(self):
        self._count -= 1
        print("refused to take", flush=True)
        raise RuntimeError("cannot deserialize")


def make_node():
    node = AttitudeNode()
    node.add_waitable(Unreadable(node))
    return node


def main():
    executables._serve(make_node, [])
