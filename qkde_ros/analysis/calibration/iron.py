"""Hard and soft iron: the ellipsoid on which a magnetometer's readings lie, or the ellipse of level turns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, null_space
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from qkde_ros.core.errors import InputError

MAX_RESIDUAL = 0.08  # of the field's strength; noise around a single reading leaves over 0.3
MAX_UNCERTAINTY = np.radians(3.0)
_MIN_SAMPLES = 50
_MIN_THICKNESS = 0.1  # less is a ring, an arc or a line
_MAX_RING_RESIDUAL, _MIN_HEADINGS = 0.15, 0.85
_MAX_STRETCH = 2.5  # of the longest axis to the shortest; iron does less, a squashed ring more
_MAX_DILUTION = 25.0  # by which the motion's geometry may magnify an error of the readings
_BANDS, _SECTORS = 6, 12  # cells of equal area on the sphere of directions
_TUMBLE = "turn the sensor slowly every way, upside down included, away from steel and motors"
_CIRCLES = "drive two full circles on level ground, away from steel, or turn the sensor every way"

# Symmetric matrices of no trace: stretches that keep the volume, so that the radius is a separate unknown.
# The first two are those of the plane.
_STRETCHES = np.array(
    [
        np.diag([1.0, -1.0, 0.0]),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        np.diag([1.0, 1.0, -2.0]) / np.sqrt(3),
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)


@dataclass(frozen=True)
class Iron:
    """The true field is soft_iron @ (raw - hard_iron). Residuals are RMS shares of `strength`."""

    kind: str  # sphere, ellipsoid, level, or aligned where the gyro has shown that it gives the IMU's axes
    hard_iron: np.ndarray  # (3,) in the readings' unit
    soft_iron: np.ndarray  # (3, 3), of determinant 1 or -1
    strength: float
    residual_before: float
    residual: float
    coverage: float  # the share of all directions that the field was seen from; if level, of the headings
    uncertainty: float = 0.0  # rad: one sigma of the field's direction, along the least certain unknown

    def apply(self, raw: np.ndarray) -> np.ndarray:
        return (raw - self.hard_iron) @ self.soft_iron.T


def described(kind: str, raw: np.ndarray, centre: np.ndarray, stretch: np.ndarray) -> Iron:
    """How well readings (N, 3), or level ones (N, 2), lie on this ellipsoid."""
    field = (raw - centre) @ stretch.T
    strength = np.linalg.norm(field, axis=1)
    before, after = np.linalg.norm(raw, axis=1).std() / strength.mean(), strength.std() / strength.mean()
    coverage = len(_one_direction_a_cell(field)) / (_SECTORS * (2 if kind == "level" else _BANDS))
    return Iron(kind, centre, stretch, float(strength.mean()), float(before), float(after), coverage)


def thickness(raw: np.ndarray) -> float:
    """The readings' thinnest spread, as a share of their widest."""
    return float(1.0 / np.linalg.cond(raw - raw.mean(axis=0)))


def _fitted(kind: str, raw: np.ndarray, stretches: np.ndarray) -> Iron:
    """The unknowns are the centre, the radius and a weight for each of `stretches`."""
    middle, size, count = raw.mean(axis=0), raw.std(axis=0).max(), raw.shape[1]
    points = (raw - middle) / size

    def stretch(unknowns: np.ndarray) -> np.ndarray:
        return expm(np.tensordot(unknowns[count + 1 :].clip(-5, 5), stretches, 1))

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - unknowns[:count]) @ stretch(unknowns), axis=1) - unknowns[count]

    *centre, rest = np.linalg.lstsq(np.c_[2 * points, np.ones(len(raw))], np.sum(points**2, 1), None)[0]
    sphere = np.r_[centre, np.sqrt(rest + np.dot(centre, centre)), np.zeros(len(stretches))]
    unknowns = least_squares(misfit, sphere, loss="soft_l1", f_scale=0.04, max_nfev=60).x
    return described(kind, raw, middle + size * unknowns[:count], stretch(unknowns))


def fit_iron(raw: np.ndarray) -> Iron:
    """Fit `chosen` readings in any unit: an ellipsoid if they determine one, or else a sphere.

    Raises InputError, with the reason and the remedy, where they determine neither.
    """
    if thickness(raw) < _MIN_THICKNESS:
        raise InputError(f"the field readings lie in one plane, as from turns about one axis: {_TUMBLE}")
    for kind, stretches in ("ellipsoid", _STRETCHES), ("sphere", _STRETCHES[:0]):
        iron = _fitted(kind, raw, stretches)
        # How much the least determined mix of unknowns can change, for a unit of RMS change in the misfit.
        ways = _one_direction_a_cell(iron.apply(raw))
        slopes = np.c_[ways, np.ones(len(ways)), np.einsum("ni,kij,nj->nk", ways, stretches, ways)]
        dilution = max(np.linalg.eigvalsh(slopes.T @ slopes / len(ways))[0], 1e-18) ** -0.5
        # What is left is mostly the room's own unevenness, which more samples of one pose do not average out.
        uncertainty = float(iron.residual * dilution / np.sqrt(len(ways)))
        if iron.residual > MAX_RESIDUAL or np.linalg.cond(iron.soft_iron) > _MAX_STRETCH:
            reason = "the readings lie on no ellipsoid, so the sensor hardly turned or the field changed"
        elif dilution > _MAX_DILUTION or uncertainty > MAX_UNCERTAINTY:
            reason = "the sensor faced too few ways for a certain fit"
        else:
            return replace(iron, uncertainty=uncertainty)
    raise InputError(f"{reason}: {_TUMBLE}")


def fit_level_iron(raw: np.ndarray, up: np.ndarray | None, given_centre: np.ndarray) -> Iron:
    """Fit the ellipse that turns about `up` trace. Without `up`, it is the sensor's axis nearest to theirs.

    The result makes the ring round and level. The height of its centre is unknown, and stays as given.
    """
    normal = np.linalg.svd(raw - raw.mean(axis=0), full_matrices=False)[2][2]
    up = np.eye(3)[np.argmax(np.abs(normal))] if up is None else up / np.linalg.norm(up)
    level = null_space(up[None])
    ring = _fitted("level", raw @ level, _STRETCHES[:2, :2, :2])
    if ring.coverage < _MIN_HEADINGS:
        raise InputError(f"the sensor faces too few headings: {_CIRCLES}")
    if abs(normal @ up) < 0.8:
        raise InputError(
            "the field circles about another axis than the vertical, so either it changed or the "
            f"magnetometer is turned, and the recording cannot tell which: {_TUMBLE}"
        )
    if ring.residual > _MAX_RING_RESIDUAL or np.linalg.cond(ring.soft_iron) > _MAX_STRETCH:
        raise InputError(f"the readings lie on no ellipse, so the field changed or is noisy: {_CIRCLES}")
    return replace(
        ring,
        hard_iron=level @ ring.hard_iron + up * (up @ given_centre),
        # The last term measures the height above the ring's plane.
        soft_iron=level @ ring.soft_iron @ level.T + np.outer(up, normal / (normal @ up)),
        uncertainty=ring.residual / np.sqrt(_SECTORS * ring.coverage / 2),
    )


def chosen(raw: np.ndarray) -> np.ndarray:
    """A few readings from each small cube of space, so that a pose held for long does not dominate."""
    raw = np.random.default_rng(0).permutation(np.unique(raw[~spikes(raw)], axis=0))
    if len(raw) < _MIN_SAMPLES:
        raise InputError(f"there are only {len(raw)} different field readings: {_TUMBLE}")
    cube = np.floor((raw - raw.min(axis=0)) * (16 / np.ptp(raw, axis=0).max())) @ (1, 32, 1024)
    order = np.argsort(cube, kind="stable")
    return raw[order[np.arange(len(raw)) - np.searchsorted(cube[order], cube[order]) < 20]]


def spikes(raw: np.ndarray) -> np.ndarray:
    """Which readings are glitches: far from their neighbours in time, for the size of the cloud."""
    if len(raw) < _MIN_SAMPLES:
        return np.zeros(len(raw), bool)
    smooth = median_filter(raw, size=(7, 1), mode="mirror")
    distance = np.linalg.norm(raw - smooth, axis=1)
    return distance > max(0.05 * np.ptp(smooth, axis=0).max(), 3 * np.percentile(distance, 90))


def _one_direction_a_cell(field: np.ndarray) -> np.ndarray:
    """In the plane, the cells are half sectors."""
    direction = field / np.maximum(np.linalg.norm(field, axis=1, keepdims=True), 1e-12)
    sector = np.arctan2(direction[:, 1], direction[:, 0]) / (2 * np.pi) % 1.0 * _SECTORS
    band = (direction[:, 2] + 1) / 2 * _BANDS if field.shape[1] == 3 else sector % 1 * 2
    return direction[np.unique(np.floor(band) * _SECTORS + np.floor(sector), return_index=True)[1]]
