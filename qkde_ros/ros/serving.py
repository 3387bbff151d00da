"""Serves a node: its streams of messages and its timers from a bare wait set, the rest from an executor.

rclpy's executor builds a wait set of all the node's entities for every message, which costs several times
what the message does. Here it sleeps in a second thread, and wakes only for a service or a latched topic.
One lock keeps the callbacks of the two threads apart.

Every use of what is private to rclpy is in this file, and a node checks for it as it starts.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.subscription import Subscription
from rclpy.timer import Timer
from rosgraph_msgs.msg import Clock as ClockMessage

from qkde_ros.core.errors import InputError
from qkde_ros.parameters.options import QUEUE_DEPTH

_Taken = tuple[Any, Any, dict[str, int]]  # a subscription, its message, and when that was sent and received

STATIC_QOS = QoSProfile(depth=QUEUE_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)  # of /tf_static
_PRIVATE_CALLS = {
    "WaitSet": ("clear_entities", "add_subscription", "wait", "destroy_when_not_in_use"),
    "Subscription": ("take_message",),
    "Publisher": ("publish_raw",),
    "Timer": ("call_timer",),
}
# A wait does not end for a Python signal handler, so this bounds the time to exit.
_LONGEST_WAIT_NS = 500_000_000
# A backlog needs no wait, but a take that finds nothing costs as much. So it is tried only after this many.
_WAITS_IN_A_ROW = 32
_BATCH = 16  # messages that are taken before they are served, which keeps the caches warm for both
# A queue of this depth holds what comes at 4 kHz during the longest sleep.
_LONGEST_SLEEP_NS, _SLEEPERS_DEPTH = 50_000_000, 200


def _require_private_calls(node: Node) -> None:
    wanted = [(getattr(rclpy_implementation, kind, None), names) for kind, names in _PRIVATE_CALLS.items()]
    wanted.append((node, ("_parameter_overrides",)))
    if missing := [name for owner, names in wanted for name in names if not hasattr(owner, name)]:
        raise InputError(
            f"this version of rclpy lacks {', '.join(missing)}, which the node needs: "
            "upgrade qkde_ros, or use a ROS distribution that its docs/install.md lists"
        )


def raw_sender(publisher: Publisher) -> Callable[[bytes], None]:
    """`publish` adds a lock and two type checks to this call, and bytes need neither."""
    return publisher.handle.publish_raw


def take_all(subscription: Subscription) -> Iterator[Any]:
    """The messages that are waiting, without the executor."""
    with subscription.handle:
        while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
            yield taken[0]


class Unserved(CallbackGroup):
    """For a subscription that only `take_all` reads."""

    def can_execute(self, entity: object) -> bool:
        return False


class _Turns(CallbackGroup):
    """Hides from the executor what the wait set serves, and has its callbacks hold the lock."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._node, self.lock = node, threading.Lock()
        self.review_at_ns = 0  # when the timers and the list of streams are next looked at
        self.executing: Any = None  # the entity for which the executor holds the lock

    def streams(self) -> list[Any]:
        ours = [each for each in self._node.subscriptions if each.callback_group is self]
        return [each for each in ours if each.raw or each.msg_type is ClockMessage]

    def can_execute(self, entity: object) -> bool:
        # A stream's events go with it, because Fast DDS wakes whoever waits for them at every message.
        of_stream = any(entity is each or entity in each.event_handlers for each in self.streams())
        return not (of_stream or isinstance(entity, Timer))

    def beginning_execution(self, entity: object) -> bool:
        self.lock.acquire()
        self.executing = entity
        return True

    def ending_execution(self, entity: object) -> None:
        self.executing, self.review_at_ns = None, 0  # setting use_sim_time adds or removes /clock
        self.lock.release()


class ServedNode(Node):
    """A node for `serve`. Its timers must come from `every`."""

    def __init__(self, name: str) -> None:
        self.turns = _Turns(self)
        self.finished = False  # true when the node has no more to do
        self.overloaded = False  # set when messages come faster than it takes them; the node clears it
        self.behind = False  # likewise, when the timers had to interrupt a backlog
        self.starved = False  # the node sets it while it is late for want of CPU time
        self.sent_ns = 0  # when the message in hand was published, by its publisher's clock; 0 if unknown
        # A node that sets this monotonic time lets messages gather until then, and saves a wake for each.
        self.sleep_until_ns: int | None = None
        self._said: set[str] = set()
        super().__init__(name)
        _require_private_calls(self)
        self.overrides = self._parameter_overrides  # all that ROS has for this node, declared or not

    def finish(self) -> None:
        """Ends `serve` after the message in hand. A signal handler may call this."""
        self.finished, self.turns.review_at_ns = True, 0

    def on_stop(self) -> None:
        """The node's last turn."""

    def say_once(self, warning: str) -> None:
        """Log a warning, unless it is empty or has been logged before."""
        if warning and warning not in self._said:
            self._said.add(warning)
            self.get_logger().warning(warning)

    def every(self, seconds: float, callback: Callable[[], None]) -> Timer:
        """A timer on steady time, which runs on while /clock is missing."""
        return self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def arrival_ns(self) -> int:
        """The time of the message in hand, for one without a stamp."""
        clock: Any = self.get_clock()
        return self.sent_ns if self.sent_ns and not clock.ros_time_is_active else clock.now().nanoseconds

    @property
    def default_callback_group(self) -> CallbackGroup:
        return self.turns


class _Streams:
    """Subscriptions on a wait set of their own. Their messages are served in the order of arrival."""

    def __init__(self, node: ServedNode, in_use: contextlib.ExitStack) -> None:
        self._node, self._turns, self._in_use = node, node.turns, in_use
        self._in_a_row = 0  # messages since the queues were last empty
        self._handles: dict[Subscription, Any] = {}
        self._heads: dict[Subscription, _Taken] = {}  # not yet served

    def follow(self, subscriptions: list[Subscription]) -> None:
        if subscriptions == list(self._handles):
            return
        self._in_use.close()
        self._handles = {each: each.handle for each in subscriptions}
        self._heads = {each: head for each, head in self._heads.items() if each in subscriptions}
        # /clock keeps only its newest tick, so the node does not sleep in simulated time.
        self._may_sleep = all(each.qos_profile.depth >= _SLEEPERS_DEPTH for each in subscriptions)
        for each in subscriptions:
            self._in_use.enter_context(each.handle)  # the other thread may destroy it during a wait
        context = self._node.context.handle
        self._wait_set = rclpy_implementation.WaitSet(len(subscriptions), 0, 0, 0, 0, 0, context)
        self._in_use.callback(self._wait_set.destroy_when_not_in_use)

    def _take_oldest(self) -> _Taken | None:
        heads, handles, known = self._heads, self._handles, -1
        # A message can come on one topic while another is looked at, so look until nothing is new.
        while known < len(heads) < len(handles):
            known = len(heads)
            for each, handle in handles.items():
                if each not in heads and (taken := handle.take_message(each.msg_type, each.raw)):
                    heads[each] = each, taken[0], taken[1]
        if len(heads) < 2:
            return heads.popitem()[1] if heads else None
        # Where the middleware gives no times, the order of the subscriptions decides.
        waiting = [each for each in handles if each in heads]
        return heads.pop(min(waiting, key=lambda each: heads[each][2]["received_timestamp"]))

    def _serve(self, *batch: _Taken) -> int:
        """Gives how many messages it has served."""
        with self._turns.lock:
            for subscription, message, info in batch:
                self._node.sent_ns = info["source_timestamp"]
                subscription.callback(message)
        return len(batch)

    def _catch_up(self) -> None:
        """Serves what is waiting, but never keeps the timers or a stop waiting for it."""
        while self._serve(*islice(iter(self._take_oldest, None), _BATCH)) == _BATCH:
            self._in_a_row += _BATCH
            self._node.overloaded |= self._in_a_row >= QUEUE_DEPTH  # a whole queue, and never a pause
            if time.monotonic_ns() >= self._turns.review_at_ns:
                self._node.behind = True
                return
        self._in_a_row = 0

    def serve_until_review(self) -> None:
        node, turns, now_ns = self._node, self._turns, time.monotonic_ns
        self._catch_up()
        if len(self._handles) == 1 and not self._heads and node.sleep_until_ns is None:
            self._serve_only_stream()
        while (left_ns := turns.review_at_ns - now_ns()) > 0:
            if not self._handles:
                time.sleep(left_ns * 1e-9)
            elif node.sleep_until_ns and self._may_sleep and (sleep_ns := node.sleep_until_ns - now_ns()) > 0:
                time.sleep(min(left_ns, sleep_ns, _LONGEST_SLEEP_NS) * 1e-9)
                self._catch_up()
                continue
            elif not self._heads:
                self._wait_set.clear_entities()
                for handle in self._handles.values():
                    self._wait_set.add_subscription(handle)
                self._wait_set.wait(left_ns)
            if taken := self._take_oldest():
                self._serve(taken)

    def _serve_only_stream(self) -> None:
        """The same for the usual case, in which there is no order to keep."""
        ((subscription, handle),) = self._handles.items()
        node, turns, lock, now_ns = self._node, self._turns, self._turns.lock, time.monotonic_ns
        clear, add, wait = self._wait_set.clear_entities, self._wait_set.add_subscription, self._wait_set.wait
        message_type, raw, waits = subscription.msg_type, subscription.raw, _WAITS_IN_A_ROW
        while (left_ns := turns.review_at_ns - now_ns()) > 0:
            if waits:
                waits -= 1
                clear()
                add(handle)
                wait(left_ns)
            if taken := handle.take_message(message_type, raw):
                node.sent_ns = taken[1]["source_timestamp"]
                with lock:
                    subscription.callback(taken[0])
            else:
                waits = _WAITS_IN_A_ROW


def _run_timers(node: Node) -> int:
    """Calls those that are due. Gives the nanoseconds until the next is."""
    wait_ns = _LONGEST_WAIT_NS
    for timer in list(node.timers):
        if timer.is_ready():
            timer.handle.call_timer()
            timer.callback()
        if not timer.is_canceled():
            wait_ns = min(wait_ns, timer.time_until_next_call())
    return wait_ns


def _spin(node: ServedNode, executor: SingleThreadedExecutor, stopping: threading.Event) -> None:
    """The executor does not end a turn whose take raises, as some middlewares' does for a damaged message."""
    while not stopping.is_set():
        try:
            executor.spin_once()
        except Exception as error:
            if (entity := node.turns.executing) is None:
                raise  # the turn has ended, so this is a callback's own
            entity._executor_event = False  # or the executor would never wait for it again
            node.turns.ending_execution(entity)
            name = getattr(entity, "topic_name", None) or getattr(entity, "srv_name", "an input")
            node.say_once(f"a message on {name} cannot be read ({type(error).__name__}): check its sender")


def serve(node: ServedNode) -> None:
    """Runs the node's callbacks, never two at once, until it has finished."""
    executor, stopping, turns = SingleThreadedExecutor(), threading.Event(), node.turns
    executor.add_node(node)
    node.get_logger().info("ready")
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as in_use:
        spinning, streams = pool.submit(_spin, node, executor, stopping), _Streams(node, in_use)
        try:
            while not (node.finished or spinning.done()):
                with turns.lock:
                    turns.review_at_ns = _run_timers(node) + time.monotonic_ns()
                    streams.follow(turns.streams())
                streams.serve_until_review()
            with turns.lock:
                node.on_stop()
                if node.starved and node.finished:
                    os._exit(0)  # taking down DDS and Python needs 0.15 s of CPU, which may be seconds away
        finally:
            executor.create_task(stopping.set)
            spinning.result()
            executor.shutdown()
