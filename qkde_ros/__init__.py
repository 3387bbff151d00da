"""Attitude estimation with the symplectic NA-QKDE step of Zhang et al.

Conventions, throughout the package:

- Units are SI: seconds, rad, rad/s, m/s^2. The magnetic field may be in any unit.
- A quaternion is (w, x, y, z), in Hamilton's convention, and turns the sensor's frame into the world's.
- Rates, accelerations and fields are in the sensor's frame. At rest the accelerometer reads +g upward.
- The world is east, north, up unless `world_frame` says otherwise; yaw 0 is east.
- A covariance is that of a small rotation about the world's x, y and z axes.

Only the names in `__all__` are public. The sub-packages may change in any release.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from qkde_ros.api import Estimator, Result, estimate, smooth
    from qkde_ros.core.batch.propagation import propagate
    from qkde_ros.core.faults import Status

__version__ = "0.4.0"
__all__ = ["Estimator", "Result", "Status", "estimate", "propagate", "smooth"]

_HOMES = {"Status": "core.faults", "propagate": "core.batch.propagation"}  # the rest are in api


def __getattr__(name: str) -> object:
    """Imports a public name on first use, so that a command can handle Ctrl-C before NumPy loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
