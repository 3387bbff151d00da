"""Serves a node: its streams of messages and its timers from a bare wait set, the rest from an executor.

rclpy's executor builds a wait set of all the node's entities for every message, which costs several times
what the message does. Here it sleeps in a second thread, and wakes only for a service or a latched topic.
One lock keeps the callbacks of the two threads apart.

The wait set, `take_message`, `call_timer` and `_executor_event` are private to rclpy, and only this file uses
them. If one of the calls fails, the executor takes over.
"""

import contextlib
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription
from rclpy.task import Future
from rclpy.timer import Timer
from rosgraph_msgs.msg import Clock

from qkde_ros.parameters.options import QUEUE_DEPTH

# A wait does not end for a Python signal handler, so this bounds the time to exit.
_LONGEST_WAIT_NS = 500_000_000
# A backlog needs no wait, but a take that finds nothing costs as much. So it is tried only after this many.
_WAITS_IN_A_ROW = 32
_BATCH = 16  # messages
# A queue of this depth holds what comes at 4 kHz during the longest sleep.
_LONGEST_SLEEP_NS, _SLEEPERS_DEPTH = 50_000_000, 200
_FULL_LOAD = 0.8  # of a core; the executor shows no other sign of overload


def _streams_of(node: Node) -> list[Any]:
    return [each for each in node.subscriptions if each.raw or each.msg_type is Clock]


class _Turns(CallbackGroup):
    """Hides from the executor what the wait set serves, and has its callbacks hold the lock."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._node = node
        self.lock = threading.Lock()
        self.on_wait_set = True
        self.review_at_ns = 0  # when the timers and the list of streams are next looked at
        self.executing: Any = None  # the entity for which the executor holds the lock

    def can_execute(self, entity: object) -> bool:
        # A stream's events go with it, because Fast DDS wakes whoever waits for them at every message.
        of_stream = any(entity is each or entity in each.event_handlers for each in _streams_of(self._node))
        return not (self.on_wait_set and (of_stream or isinstance(entity, Timer)))

    def beginning_execution(self, entity: object) -> bool:
        self.lock.acquire()
        self.executing = entity
        return True

    def ending_execution(self, entity: object) -> None:
        self.executing = None
        self.review_at_ns = 0  # setting use_sim_time adds or removes /clock
        self.lock.release()


class ServedNode(Node):
    """A node for `serve`. Its timers must run on steady time."""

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

    def finish(self) -> None:
        """Ends `serve` after the message in hand. A signal handler may call this."""
        self.finished, self.turns.review_at_ns = True, 0

    def on_stop(self) -> None:
        """The node's last turn."""

    def say_once(self, warning: str) -> None:
        """Log a warning, unless it has been logged before."""
        if warning not in self._said:
            self._said.add(warning)
            self.get_logger().warning(warning)

    def arrival_ns(self) -> int:
        """The time of the message in hand, for one without a stamp."""
        clock: Any = self.get_clock()
        return self.sent_ns if self.sent_ns and not clock.ros_time_is_active else clock.now().nanoseconds

    @property
    def default_callback_group(self) -> CallbackGroup:
        return self.turns


class _Streams:
    """Subscriptions on a wait set of their own. Their messages are served in the order of arrival."""

    def __init__(self, node: ServedNode) -> None:
        self._node, self._context, self._turns = node, node.context, node.turns
        self._in_a_row = 0  # messages since the queues were last empty
        self._subscriptions: list[Subscription] | None = None
        self._heads: dict[Subscription, tuple[Any, dict[str, int]]] = {}  # taken, and not yet served
        self._in_use = contextlib.ExitStack()

    def close(self) -> None:
        self._in_use.close()

    def follow(self, subscriptions: list[Subscription]) -> None:
        if subscriptions == self._subscriptions:
            return
        self.close()
        self._subscriptions = subscriptions
        self._heads = {each: head for each, head in self._heads.items() if each in subscriptions}
        self._sources = [(each, each.handle, each.msg_type, each.raw) for each in subscriptions]
        # /clock keeps only its newest tick, so the node does not sleep in simulated time.
        self._may_sleep = all(each.qos_profile.depth >= _SLEEPERS_DEPTH for each in subscriptions)
        for each in subscriptions:
            self._in_use.enter_context(each.handle)  # the other thread may destroy it during a wait
        self._wait_set = rclpy_implementation.WaitSet(len(subscriptions), 0, 0, 0, 0, 0, self._context.handle)
        self._in_use.callback(self._wait_set.destroy_when_not_in_use)

    def _serve_oldest(self) -> bool:
        """False if no message is waiting."""
        heads, known = self._heads, -1
        # A message can come on one topic while another is looked at, so look until nothing is new.
        while known < len(heads):
            known = len(heads)
            for subscription, handle, message_type, raw in self._sources:
                if subscription not in heads and (taken := handle.take_message(message_type, raw)):
                    heads[subscription] = taken
        if not heads:
            return False
        oldest = next(iter(heads))
        if known > 1:
            # Where the middleware gives no times, the order of the subscriptions decides.
            waiting = [each for each, *_ in self._sources if each in heads]
            oldest = min(waiting, key=lambda each: heads[each][1]["received_timestamp"])
        message, info = heads.pop(oldest)
        self._node.sent_ns = info["source_timestamp"]
        with self._turns.lock:
            oldest.callback(message)
        return True

    def _serve_batch(self) -> int:
        """Gives how many it served. Taking several before serving them keeps the caches warm for both."""
        ((subscription, handle, message_type, raw),) = self._sources
        node = self._node
        batch: list[Any] = []
        while len(batch) < _BATCH and (taken := handle.take_message(message_type, raw)):
            batch.append(taken)
        with self._turns.lock:
            for message, info in batch:
                node.sent_ns = info["source_timestamp"]
                subscription.callback(message)
        return len(batch)

    def _catch_up(self) -> None:
        """Serves what is waiting, but never keeps the timers or a stop waiting for it."""
        serve_some, most = (self._serve_batch, _BATCH) if self._is_single() else (self._serve_oldest, 1)
        while serve_some() == most:
            self._in_a_row += most
            if self._in_a_row >= QUEUE_DEPTH:
                self._node.overloaded = True  # a whole queue of messages, and never a pause
            if time.monotonic_ns() >= self._turns.review_at_ns:
                self._node.behind = True
                return
        self._in_a_row = 0

    def _is_single(self) -> bool:
        """Whether there is no order to keep."""
        return len(self._sources) == 1 and not self._heads

    def serve_until_review(self) -> None:
        node, turns, wait_set, now_ns = self._node, self._turns, self._wait_set, time.monotonic_ns
        self._catch_up()
        if self._is_single() and node.sleep_until_ns is None:
            self._serve_only_stream()
        while (left_ns := turns.review_at_ns - now_ns()) > 0:
            if not self._sources:
                time.sleep(left_ns * 1e-9)
            elif node.sleep_until_ns and self._may_sleep and (sleep_ns := node.sleep_until_ns - now_ns()) > 0:
                time.sleep(min(left_ns, sleep_ns, _LONGEST_SLEEP_NS) * 1e-9)
                self._catch_up()
                continue
            elif not self._heads:
                wait_set.clear_entities()
                for _, handle, _, _ in self._sources:
                    wait_set.add_subscription(handle)
                wait_set.wait(left_ns)
            self._serve_oldest()

    def _serve_only_stream(self) -> None:
        """The same for the usual case, in which there is no order to keep."""
        ((subscription, handle, message_type, raw),) = self._sources
        turns, lock, now_ns = self._turns, self._turns.lock, time.monotonic_ns
        clear, add, wait = self._wait_set.clear_entities, self._wait_set.add_subscription, self._wait_set.wait
        node, take, callback = self._node, handle.take_message, subscription.callback
        waits = _WAITS_IN_A_ROW
        while (left_ns := turns.review_at_ns - now_ns()) > 0:
            if waits:
                waits -= 1
                clear()
                add(handle)
                wait(left_ns)
            if taken := take(message_type, raw):
                node.sent_ns = taken[1]["source_timestamp"]
                with lock:
                    callback(taken[0])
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


def _serve_on_wait_set(node: ServedNode, failed: Callable[[], bool]) -> None:
    turns = node.turns
    with contextlib.closing(_Streams(node)) as streams:
        while not (node.finished or failed()):
            with turns.lock:
                turns.review_at_ns = _run_timers(node) + time.monotonic_ns()
                streams.follow(_streams_of(node))
            streams.serve_until_review()


@contextlib.contextmanager
def _dropping_unreadable(node: ServedNode) -> Iterator[None]:
    """The executor does not end a turn whose take raises, as some middlewares' does for a damaged message."""
    try:
        yield
    except Exception as error:
        if (entity := node.turns.executing) is None:
            raise  # the turn has ended, so this is a callback's own
        entity._executor_event = False  # or the executor would never wait for it again
        node.turns.ending_execution(entity)
        name = getattr(entity, "topic_name", None) or getattr(entity, "srv_name", "one of the node's inputs")
        node.say_once(
            f"a message on {name} cannot be read ({type(error).__name__}), and is dropped: check its sender"
        )


def _serve_on_executor(node: ServedNode, executor: Any) -> None:
    node.turns.on_wait_set, node.sent_ns = False, 0
    executor.wake()
    while not node.finished:
        began, cpu_before = time.monotonic(), time.thread_time()
        with _dropping_unreadable(node):
            executor.spin_until_future_complete(Future(), timeout_sec=_LONGEST_WAIT_NS * 1e-9)
        if time.thread_time() - cpu_before > _FULL_LOAD * (time.monotonic() - began):
            node.overloaded = True


@contextlib.contextmanager
def _spinning(node: ServedNode, executor: Any) -> Iterator[Callable[[], bool]]:
    """Spins it in a second thread. Yields a test of whether that has failed; its error is raised on exit."""
    stopping = threading.Event()

    def spin() -> None:
        while not stopping.is_set():
            with _dropping_unreadable(node):
                executor.spin_once()

    with ThreadPoolExecutor(1) as pool:
        thread = pool.submit(spin)
        try:
            yield thread.done
        finally:
            executor.create_task(stopping.set)
            thread.result()


def _stop(node: ServedNode) -> None:
    with node.turns.lock:
        node.on_stop()
        if node.starved and node.finished:
            os._exit(0)  # taking down DDS and Python needs 0.15 s of CPU, which may be many seconds away


def serve(node: ServedNode) -> None:
    """Runs the node's callbacks, never two at once, until it has finished."""
    with contextlib.ExitStack() as cleanup:
        executor = SingleThreadedExecutor()
        cleanup.callback(executor.shutdown)
        executor.add_node(node)
        node.get_logger().info("ready")
        try:
            with _spinning(node, executor) as failed:
                _serve_on_wait_set(node, failed)
                _stop(node)
        except Exception as error:
            if traceback.extract_tb(error.__traceback__)[-1].filename != __file__:
                raise  # a callback's own
            node.get_logger().warning(
                f"this rclpy's wait set cannot be used ({error!r}), so the node runs on the ordinary "
                "executor, which takes about three times the CPU: upgrade qkde_ros"
            )
            _serve_on_executor(node, executor)
            _stop(node)
