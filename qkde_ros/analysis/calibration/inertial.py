"""The accelerometer's offset and matrix, and the gyro's matrix, from still poses and the turns between them.

At each pose the specific force has the size of gravity, and the gyro must carry it into that of the next
pose (Tedaldi, Pretto and Menegatti, ICRA 2014). The readings on the way count too, by how little linear
acceleration they prove to hold. One rotation of all sensors together cannot be seen, so the accelerometer's
matrix is kept symmetric, and its axes are the IMU's. Gravity does not show a turn about the vertical, so a
calibrated field, if there is one, must stay fixed in the world too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from qkde_ros.analysis.calibration.motion import Motion, means
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry import rotations
from qkde_ros.core.settings import GRAVITY

POSES = "hold it still for 3 s on each of its six sides, and better on some edges too"
_LONGEST_TURN, _MOST_TURNS = 30.0, 60  # s; the gyro drifts in a longer one
_SMALLEST_TURN = 0.3  # rad
_ON_THE_WAY_SECONDS = 0.2
# The unknowns: the offset in g, the accelerometer's scales and couplings, the gyro's matrix, and the
# lever arm in m from the point that the sensor is turned about. Last, what is left of the field's errors.
_OFFSET, _SCALES, _COUPLINGS, _GYRO = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 18)
_ARM, _FIELD_MATRIX, _FIELD_OFFSET = slice(18, 21), slice(21, 30), slice(30, 33)
_PRIOR = np.array([0.1] * 3 + [0.05] * 3 + [0.02] * 3 + [0.1] * 9 + [0.2] * 3 + [0.03] * 12)
# An unknown is determined if its sigma is below this, which is that many rad of tilt.
_ACCEL_SIGMA, _GYRO_SIGMA = 0.005, 0.015
_HELD = 1e-3  # the prior of one that is not
_LEAST_NOISE = 3e-4  # in g: what a sensor drifts by from pose to pose
_WORST_MISFIT = 0.02  # in g


@dataclass(frozen=True)
class Pose:
    first: int  # block
    last: int
    force: np.ndarray  # (3,) m/s^2


@dataclass(frozen=True)
class Inertial:
    """The true force is accel_matrix @ (force - accel_offset), and the true rate gyro_matrix @ rate."""

    accel_offset: np.ndarray
    accel_matrix: np.ndarray
    gyro_matrix: np.ndarray
    unseen: np.ndarray  # (3, 3): the entries of that matrix that the turns do not determine
    poses: int
    turns: int
    misfit_before: float  # rad, RMS: between gravity at a pose and where the gyro carried it
    misfit: float


def _accel_matrix(unknowns: np.ndarray) -> np.ndarray:
    (x, y, z), (xy, xz, yz) = unknowns[_SCALES], unknowns[_COUPLINGS]
    return np.eye(3) + [[x, xy, xz], [xy, y, yz], [xz, yz, z]]


class _Problem:
    def __init__(self, motion: Motion, poses: list[Pose], field: np.ndarray | None) -> None:
        self.motion, self.forces = motion, np.array([pose.force for pose in poses]) / GRAVITY
        # Each turn runs from inside one pose to inside the next, so that no slow start or end is lost.
        spans = [np.arange(a.last, b.first + 1) for a, b in zip(poses, poses[1:], strict=False)]
        self.turns = [
            index
            for index, span in enumerate(spans)
            if motion.seconds[span[1:]].sum() < _LONGEST_TURN
            and np.linalg.norm(motion.gyro[span[1:]], axis=1) @ motion.seconds[span[1:]] > _SMALLEST_TURN
        ][:_MOST_TURNS]
        spans = [spans[index] for index in self.turns]
        self.blocks = np.concatenate([np.empty(0, int), *spans])
        self.ends = np.cumsum([len(span) for span in spans], dtype=int) - 1
        self.starts = self.ends + 1 - [len(span) for span in spans]
        self.turn_of = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        self.on_the_way = motion.accel[self.blocks] / GRAVITY
        step = np.nanmedian(motion.seconds)
        self.rate_changes = np.gradient(motion.gyro, step, axis=0)[self.blocks]
        self.field = None if field is None else field[self.blocks]
        # Means over a stretch of the way, so that vibration cancels.
        stretch = np.cumsum(np.nan_to_num(motion.seconds[self.blocks])) // _ON_THE_WAY_SECONDS
        self.cuts = np.unique(stretch + self.turn_of, return_index=True)[1]
        self.first_gyro = np.eye(3)
        self.prior = _PRIOR[: _ARM.stop if field is None else None].copy()

    def _slips(self, entries: np.ndarray) -> np.ndarray:
        """How far gravity and the field move in the world within a moment, under this gyro matrix."""
        attitudes, turn = self.motion.attitudes(entries.reshape(3, 3), self.blocks), self.turn_of[self.cuts]
        vectors = (each for each in (self.on_the_way, self.field) if each is not None)
        slips = np.diff([means(rotations.rotate(attitudes, each), self.cuts) for each in vectors], axis=1)
        return np.append(np.nan_to_num(slips[:, np.diff(turn) == 0]), 0.02 * (entries - np.eye(3).ravel()))

    def start_gyro(self) -> None:
        """Over a moment, a turn is almost linear in the matrix, so this finds it however wrong it is."""
        rough = least_squares(self._slips, np.eye(3).ravel(), ftol=1e-4).x.reshape(3, 3)
        self.first_gyro = rough if np.abs(rough - np.eye(3)).max() > 0.2 else np.eye(3)

    def gyro_matrix(self, unknowns: np.ndarray) -> np.ndarray:
        return (np.eye(3) + unknowns[_GYRO].reshape(3, 3)) @ self.first_gyro

    def misfits(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """In g: of the size at each pose, of the direction after each turn, and of the force on the way.

        With a field, also of that on the way, as a share of its strength.
        """
        matrix, offset, gyro_matrix = _accel_matrix(unknowns), unknowns[_OFFSET], self.gyro_matrix(unknowns)
        forces = (self.forces - offset) @ matrix
        size = np.linalg.norm(forces, axis=1, keepdims=True)
        attitudes, turns = self.motion.attitudes(gyro_matrix, self.blocks), np.array(self.turns)
        before = rotations.rotate(attitudes[self.starts], (forces / size)[turns])
        after = rotations.rotate(attitudes[self.ends], (forces / size)[turns + 1])
        rates, changes = self.motion.gyro[self.blocks] @ gyro_matrix.T, self.rate_changes @ gyro_matrix.T
        swung = np.cross(changes, unknowns[_ARM]) + np.cross(rates, np.cross(rates, unknowns[_ARM]))
        way = rotations.rotate(attitudes, (self.on_the_way - offset) @ matrix - swung / GRAVITY)
        ways = [way - before[self.turn_of]]
        if self.field is not None:
            field = self.field + self.field @ unknowns[_FIELD_MATRIX].reshape(3, 3) + unknowns[_FIELD_OFFSET]
            north = rotations.rotate(attitudes, field / np.nanmean(np.linalg.norm(field, axis=1)))
            ways.append(north - means(north, self.starts)[self.turn_of])
        ways = [np.nan_to_num(means(way, self.cuts)).ravel() for way in ways]
        return [size.ravel() - 1.0, (after - before).ravel(), *ways]

    def residuals(self, unknowns: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        return np.concatenate([*map(np.divide, self.misfits(unknowns), sigmas), unknowns / self.prior])

    def solve(self, start: np.ndarray, sigmas: np.ndarray) -> OptimizeResult:
        return least_squares(self.residuals, start, args=(sigmas,), x_scale=self.prior, ftol=1e-4)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def fit_inertial(motion: Motion, poses: list[Pose], field: np.ndarray | None = None) -> Inertial:
    """`motion` has rates without bias, in rad/s, and forces in m/s^2. Raises InputError with the reason.

    `field` is (N, 3) for the blocks, or NaN: calibrated, in the IMU's axes, and of about unit length.
    """
    problem = _Problem(motion, poses, field) if len(poses) > 2 else None
    if problem is None or len(problem.turns) < 2:
        raise InputError(f"the sensor lies still in too few poses: {POSES}")
    if np.ptp(problem.forces, axis=0).max() < 0.5:
        raise InputError(f"the sensor has the same side up in every pose: if it can be turned over, {POSES}")
    unknowns, sigmas = np.zeros(len(problem.prior)), np.array([1e-3, 3e-3, 0.1] + [0.1] * (field is not None))
    before = problem.misfits(unknowns)
    problem.start_gyro()
    for _ in range(3):
        fit = problem.solve(unknowns, sigmas)
        unknowns = fit.x
        size, direction, *ways = problem.misfits(unknowns)
        # A fit to few poses leaves less than the noise. And what disturbs the way is no white noise.
        spreads = [1.5 * _rms(size), 1.5 * _rms(direction), *(4.0 * _rms(way) for way in ways)]
        sigmas = np.maximum(spreads, _LEAST_NOISE)
        sigmas[1] = max(sigmas[1], 3.0 * _LEAST_NOISE)
    if max(_rms(size), _rms(direction)) > _WORST_MISFIT:
        raise InputError(
            "no calibration makes the poses agree with the turns between them, so the gyro clips, samples "
            "are lost, or the sensor was not still: turn it more slowly, and lay it down at each pose"
        )
    error = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    if not error[:6].max() < _ACCEL_SIGMA:
        raise InputError(f"the {len(poses)} poses face too few ways: {POSES}")
    if (unseen := error[_GYRO] > _GYRO_SIGMA).any():  # fit again, with those held where they were
        problem.prior[_GYRO][unseen], unknowns[_GYRO][unseen] = _HELD, 0.0
        unknowns = problem.solve(unknowns, sigmas).x
    return Inertial(
        accel_offset=unknowns[_OFFSET] * GRAVITY,
        accel_matrix=_accel_matrix(unknowns),
        gyro_matrix=problem.gyro_matrix(unknowns),
        unseen=unseen.reshape(3, 3),
        poses=len(poses),
        turns=len(problem.turns),
        misfit_before=_rms(before[1]) * np.sqrt(3),
        misfit=_rms(direction) * np.sqrt(3),
    )
