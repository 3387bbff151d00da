"""Hard and soft iron: the ellipsoid on which a magnetometer's readings lie, or the ellipse of level turns."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, null_space
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from qkde_ros.core.errors import InputError

_MIN_SAMPLES = 50
_MIN_THICKNESS = 0.1  # of the readings' thinnest spread to their widest; less is a ring, an arc or a line
_MAX_RESIDUAL = 0.08  # of the field's strength; noise around a single reading leaves over 0.3
_RING_THICKNESS, _MAX_RING_RESIDUAL, _MIN_HEADINGS = 0.5, 0.15, 0.85
_MAX_STRETCH = 2.5  # of the longest axis to the shortest; iron does less, a squashed ring more
_MAX_DILUTION = 25.0  # by which the motion's geometry may magnify an error of the readings
MAX_UNCERTAINTY = np.radians(3.0)
_BANDS, _SECTORS = 6, 12  # cells of equal area on the sphere of directions
_TUMBLE = "turn the sensor slowly every way, upside down included, away from steel and motors"
_CIRCLES = "drive two full circles on level ground, away from steel, or turn the sensor every way"

# Symmetric matrices of no trace: stretches that keep the volume, so that the radius is a separate unknown.
_STRETCHES = np.array(
    [
        np.diag([1.0, -1.0, 0.0]),
        np.diag([1.0, 1.0, -2.0]) / np.sqrt(3),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)


class Planar(InputError):
    """The readings show one ring of the ellipsoid at most."""


@dataclass(frozen=True)
class Iron:
    """The true field is soft_iron @ (raw - hard_iron). Residuals are RMS shares of `strength`."""

    hard_iron: np.ndarray  # (3,) in the readings' unit
    soft_iron: np.ndarray | None  # (3, 3), of determinant 1 or -1; None where it is not determined
    strength: float
    residual_before: float
    residual: float
    coverage: float  # the share of all directions that the field was seen from
    uncertainty: float  # rad: one sigma of the field's direction, along the least certain unknown
    level: bool = False  # whether it is of level turns; `coverage` is then of the headings
    aligned: bool = False  # whether the gyro has shown that `soft_iron` gives the IMU's axes

    def apply(self, raw: np.ndarray) -> np.ndarray:
        centred = raw - self.hard_iron
        return centred if self.soft_iron is None else centred @ self.soft_iron.T


def fit_iron(raw: np.ndarray) -> Iron:
    """Fit consecutive readings (N, 3) in any unit: an ellipsoid if they determine one, or else a sphere.

    Raises InputError, with the reason and the remedy, where they determine neither.
    """
    raw = _chosen(raw)
    middle = raw.mean(axis=0)
    spread = np.linalg.svd(raw - middle, compute_uv=False) / np.sqrt(len(raw))
    if not spread[2] > _MIN_THICKNESS * spread[0]:
        raise Planar(f"the field readings lie in one plane, as from turns about one axis: {_TUMBLE}")
    points = (raw - middle) / spread[0]
    linear = np.linalg.lstsq(np.column_stack([2 * points, np.ones(len(points))]), np.sum(points**2, 1), None)[
        0
    ]
    sphere = np.append(linear[:3], np.sqrt(linear[3] + linear[:3] @ linear[:3]))

    for start in (np.append(sphere, np.zeros(len(_STRETCHES))), sphere):
        unknowns = least_squares(_misfit, start, args=(points,), loss="soft_l1", f_scale=0.03, max_nfev=60).x
        stretch, radius = _stretch(unknowns), abs(unknowns[3])
        field = (points - unknowns[:3]) @ stretch
        residual = float(np.sqrt(np.mean(_misfit(unknowns, points) ** 2)) / radius)
        directions = _one_direction_a_cell(field)
        dilution = _dilution(directions, soft=len(start) > 4)
        # What is left is mostly the room's own unevenness, which more samples of one pose do not average out.
        uncertainty = residual * dilution / np.sqrt(len(directions))
        if residual > _MAX_RESIDUAL or np.linalg.cond(stretch) > _MAX_STRETCH:
            reason = (
                "the field readings lie on no ellipsoid, so the sensor hardly turned or the field changed"
            )
        elif dilution > _MAX_DILUTION or uncertainty > MAX_UNCERTAINTY:
            reason = "the sensor faced too few ways for a certain fit"
        else:
            raw_strength = np.linalg.norm(raw, axis=1)
            return Iron(
                hard_iron=middle + spread[0] * unknowns[:3],
                soft_iron=stretch if len(start) > 4 else None,
                strength=float(spread[0] * radius),
                residual_before=float(raw_strength.std() / (spread[0] * radius)),
                residual=residual,
                coverage=len(directions) / (_BANDS * _SECTORS),
                uncertainty=float(uncertainty),
            )
    # Noise and a floor that is not quite flat give a ring some thickness.
    raise (Planar if spread[2] < _RING_THICKNESS * spread[0] else InputError)(f"{reason}: {_TUMBLE}")


def described(raw: np.ndarray, centre: np.ndarray, stretch: np.ndarray, uncertainty: float) -> Iron | None:
    """An ellipsoid that was found in another way. None if the readings do not lie on it."""
    if len(np.unique(raw, axis=0)) < _MIN_SAMPLES:
        return None
    raw = _chosen(raw)
    field = (raw - centre) @ stretch.T
    strength = np.linalg.norm(field, axis=1)
    before, after = np.linalg.norm(raw, axis=1).std() / strength.mean(), strength.std() / strength.mean()
    coverage = len(_one_direction_a_cell(field)) / (_BANDS * _SECTORS)
    iron = Iron(centre, stretch, float(strength.mean()), float(before), float(after), coverage, uncertainty)
    # A poor fit that hardly improves on the readings describes the room, not the robot.
    return iron if after < np.clip(0.5 * before, 0.03, _MAX_RESIDUAL) else None


def fit_level_iron(raw: np.ndarray, up: np.ndarray | None, given_centre: np.ndarray) -> Iron:
    """Fit the ellipse that turns about `up` trace. Without `up`, it is the sensor's axis nearest to theirs.

    The result makes the ring round and level. The height of its centre is unknown, and stays as given.
    """
    raw = _chosen(raw)
    middle = raw.mean(axis=0)
    _, spread, (*_, normal) = np.linalg.svd((raw - middle) / np.sqrt(len(raw)), full_matrices=False)
    up = np.eye(3)[np.argmax(np.abs(normal))] if up is None else up / np.linalg.norm(up)
    level = null_space(up[None])
    points = (raw - middle) @ level / spread[0]

    def stretched(unknowns: np.ndarray) -> np.ndarray:
        along, across = np.clip(unknowns[3:], -2, 2)
        return expm(np.array([[along, across], [across, -along]]))

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - unknowns[:2]) @ stretched(unknowns), axis=1) - unknowns[2]

    start = [0.0, 0.0, np.sqrt(2.0), 0.0, 0.0]
    unknowns = least_squares(misfit, start, loss="soft_l1", f_scale=0.05, max_nfev=60).x
    x, y = ((points - unknowns[:2]) @ stretched(unknowns)).T
    sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * 2 * _SECTORS) % (2 * _SECTORS)
    coverage = len(np.unique(sector)) / (2 * _SECTORS)
    residual = float(np.sqrt(np.mean(misfit(unknowns) ** 2)) / abs(unknowns[2]))
    if coverage < _MIN_HEADINGS:
        raise InputError(f"the sensor faces too few headings: {_CIRCLES}")
    if abs(normal @ up) < 0.8:
        raise InputError(
            "the field circles about another axis than the vertical, so either it changed or the "
            "magnetometer is turned, and the recording cannot tell which: "
            "turn the sensor every way, away from motors and steel"
        )
    if residual > _MAX_RING_RESIDUAL or np.linalg.cond(stretched(unknowns)) > _MAX_STRETCH:
        raise InputError(
            f"the field readings lie on no ellipse, so the field changed or is noisy: {_CIRCLES}"
        )
    centre = middle + spread[0] * level @ unknowns[:2]
    tilted = normal / (normal @ up)  # measures the height above the ring's plane
    centre += up * (up @ given_centre - up @ centre)
    radius = float(spread[0] * abs(unknowns[2]))
    return Iron(
        hard_iron=centre,
        soft_iron=level @ stretched(unknowns) @ level.T + np.outer(up, tilted),
        strength=radius,
        residual_before=float(np.linalg.norm(raw @ level, axis=1).std() / radius),
        residual=residual,
        coverage=coverage,
        uncertainty=residual / np.sqrt(_SECTORS * coverage / 2),
        level=True,
    )


def _chosen(raw: np.ndarray) -> np.ndarray:
    raw = np.unique(raw[~spikes(raw)], axis=0)
    if len(raw) < _MIN_SAMPLES:
        raise InputError(f"there are only {len(raw)} different field readings: {_TUMBLE}")
    return _evenly_spread(raw)


def spikes(raw: np.ndarray) -> np.ndarray:
    """Which readings are glitches: far from their neighbours in time, for the size of the cloud."""
    if len(raw) < _MIN_SAMPLES:
        return np.zeros(len(raw), bool)
    smooth = median_filter(raw, size=(7, 1), mode="mirror")
    distance = np.linalg.norm(raw - smooth, axis=1)
    return distance > max(0.05 * np.ptp(smooth, axis=0).max(), 3 * np.percentile(distance, 90))


def _evenly_spread(raw: np.ndarray) -> np.ndarray:
    """A few readings from each small cube of space, so that a pose held for long does not dominate."""
    raw = np.random.default_rng(0).permutation(raw)
    cube = np.floor((raw - raw.min(axis=0)) * (16 / np.ptp(raw, axis=0).max())) @ (1, 32, 1024)
    order = np.argsort(cube, kind="stable")
    return raw[order[np.arange(len(raw)) - np.searchsorted(cube[order], cube[order]) < 20]]


def _stretch(unknowns: np.ndarray) -> np.ndarray:
    """Unknowns are the centre, the radius and, for an ellipsoid, a weight for each of _STRETCHES."""
    weights = np.clip(unknowns[4:], -5, 5)
    values, vectors = np.linalg.eigh(np.tensordot(weights, _STRETCHES[: len(weights)], 1))
    return vectors * np.exp(values) @ vectors.T


def _misfit(unknowns: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm((points - unknowns[:3]) @ _stretch(unknowns), axis=1) - unknowns[3]


def _one_direction_a_cell(field: np.ndarray) -> np.ndarray:
    direction = field / np.maximum(np.linalg.norm(field, axis=1, keepdims=True), 1e-12)
    band = np.minimum(np.floor((direction[:, 2] + 1) / 2 * _BANDS), _BANDS - 1)
    sector = np.floor(np.arctan2(direction[:, 1], direction[:, 0]) / (2 * np.pi) * _SECTORS) % _SECTORS
    return direction[np.unique(band * _SECTORS + sector, return_index=True)[1]]


def _dilution(directions: np.ndarray, soft: bool) -> float:
    """How much the least determined mix of unknowns can change, for a unit of RMS change in the misfit."""
    slopes = np.column_stack([directions, np.ones(len(directions))])
    if soft:
        slopes = np.hstack([slopes, np.einsum("ni,kij,nj->nk", directions, _STRETCHES, directions)])
    return float(max(np.linalg.eigvalsh(slopes.T @ slopes / len(slopes))[0], 1e-18) ** -0.5)
