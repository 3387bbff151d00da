"""A ROS graph of one's own, so that simulated or replayed data can never reach a robot."""

import contextlib
import os
import random
import socket
from collections.abc import Iterator

from qkde_ros.core.errors import InputError

# People choose low numbers; above 101 the ports of DDS are among those that Linux hands out.
_DOMAINS = range(50, 102)
# Each of these can name hosts or interfaces beyond loopback.
OUTWARD_VARIABLES = (
    "ROS_LOCALHOST_ONLY",
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTDDS_ENVIRONMENT_FILE",
    "CYCLONEDDS_URI",
)
NO_DRIVER = "QKDE_NO_DRIVER"  # set where the domain is known to have none, so that a replay need not look
# The middlewares that are known to obey the variables below. rmw_zenoh ignores them, and joins its router.
_CONFINABLE = "rmw_fastrtps_cpp", "rmw_fastrtps_dynamic_cpp", "rmw_cyclonedds_cpp"


def loopback_variables(domain_id: int) -> dict[str, str]:
    """What to set, once OUTWARD_VARIABLES are unset, to stay on loopback in this domain.

    Raises InputError on a middleware where that would not be enough.
    """
    if (middleware := _middleware()) not in _CONFINABLE:
        raise InputError(
            f"{middleware} cannot be kept on loopback, so simulated or replayed data could reach a robot: "
            f"run this with RMW_IMPLEMENTATION={_CONFINABLE[0]}"
        )
    variables = {
        "ROS_DOMAIN_ID": str(domain_id),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "SKIP_DEFAULT_XML_FILE": "1",  # or Fast DDS takes peers from a profile in the working directory
    }
    # Humble knows only the older variable, and later distributions complain of it.
    return variables | ({"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {})


def _middleware() -> str:
    """The one that is asked for, or else this install's default. Neither starts it."""
    if asked := os.environ.get("RMW_IMPLEMENTATION"):
        return asked
    from rclpy.utilities import get_rmw_implementation_identifier

    return str(get_rmw_implementation_identifier())


def reserve_domain() -> tuple[int, socket.socket]:
    """A domain id that nothing on this machine uses, and a socket that reserves it until it is closed."""
    for domain_id in random.SystemRandom().sample(_DOMAINS, len(_DOMAINS)):
        if str(domain_id) == os.environ.get("ROS_DOMAIN_ID", "").strip():
            continue
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0qkde_ros domain {domain_id}")
            # The discovery ports of a domain's first participants, by the RTPS standard.
            for participant in range(8):
                with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                    probe.bind(("127.0.0.1", 7410 + 250 * domain_id + 2 * participant))
        except OSError:
            reservation.close()
        else:
            return domain_id, reservation
    raise InputError(f"ROS domains {_DOMAINS[0]} to {_DOMAINS[-1]} are all in use: stop some ROS processes")


@contextlib.contextmanager
def private_graph() -> Iterator[int]:
    """Yields an unused domain. Within this, new ROS contexts and child processes are in it, on loopback."""
    domain_id, reservation = reserve_domain()
    with reservation:
        variables = loopback_variables(domain_id) | {NO_DRIVER: "1"}
        saved = {name: os.environ.pop(name, None) for name in {*OUTWARD_VARIABLES, *variables}}
        os.environ.update(variables)
        try:
            yield domain_id
        finally:
            for name, value in saved.items():
                os.environ.pop(name, None)
                if value is not None:
                    os.environ[name] = value
