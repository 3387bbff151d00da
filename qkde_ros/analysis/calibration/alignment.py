"""The magnetometer against the gyro: the map that makes its readings turn as a vector fixed in the world.

Over a few seconds, attitude @ (matrix @ raw - shift) is constant. That is linear in the matrix and the shift,
so the best of them solve a generalised eigenproblem, whatever the iron and the order of the axes.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.calibration.motion import Motion

_WINDOW_SECONDS = 3.0
_SMALLEST_TURN = 0.3  # rad in a window
_MOST_WINDOWS = 400
_WORST_MISFIT = 0.35  # of the field's own change


Windows = list[tuple[np.ndarray, np.ndarray]]


def turning_windows(motion: Motion, gyro_matrix: np.ndarray) -> Windows:
    """For each few seconds in which the sensor turns, its attitudes (N, 3, 3) and its field (N, 3)."""
    lost = np.isnan(motion.seconds)
    seconds = np.where(lost, _WINDOW_SECONDS, motion.seconds.clip(0.0))
    cuts = np.flatnonzero(np.diff(np.cumsum(seconds) // _WINDOW_SECONDS)) + 1
    turned = np.linalg.norm(motion.gyro @ gyro_matrix.T, axis=1) * np.where(lost, 0.0, seconds)
    spans = [span for span in np.split(np.arange(len(lost)), cuts) if turned[span].sum() > _SMALLEST_TURN]
    windows = []
    for span in spans[:: len(spans) // _MOST_WINDOWS + 1]:
        field = motion.field[span]
        # A reading that is sent again is older than its row.
        new = np.isfinite(field[:, 0]) & np.diff(field, axis=0, prepend=np.nan).any(axis=1)
        if new.sum() > 3:
            attitudes = Rotation.from_quat(np.roll(motion.attitudes(gyro_matrix, span)[new], -1, axis=1))
            windows.append((attitudes.as_matrix(), field[new]))
    return windows


def fit_alignment(windows: Windows) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The matrix, the centre and one sigma in rad. None where the turns do not tell, as those about one axis.

    The field in the IMU's axes is +-matrix @ (raw - centre): turns cannot show that sign.
    """
    if len(windows) < 2:
        return None
    readings = np.concatenate([field for _, field in windows])
    middle, size = np.median(readings, axis=0), readings.std(axis=0).max() + 1e-300
    points = [np.column_stack([(field - middle) / size, np.ones(len(field))]) for _, field in windows]
    weights = np.ones(len(windows))
    misfits = []
    for (attitudes, _), point in zip(windows, points, strict=True):
        slopes = np.einsum("nij,nk->nijk", attitudes, point).reshape(len(point), 3, 12)
        slopes -= slopes.mean(axis=0)
        misfits.append(np.einsum("nia,nib->ab", slopes, slopes))
    changes = np.array([np.kron(np.eye(3), np.cov(point.T, bias=True) * len(point)) for point in points])
    for _ in range(3):  # a window with a glitch or a disturbance loses its weight
        misfit, change = np.tensordot(weights, misfits, 1), np.tensordot(weights, changes, 1)
        try:
            shares, maps = eigh(change, misfit + change + 1e-9 * np.trace(change) * np.eye(12))
        except np.linalg.LinAlgError:
            return None
        left = np.einsum("a,wab,b->w", maps[:, -1], misfits, maps[:, -1]) / [len(point) for point in points]
        weights = 1.0 / np.maximum(left / (3.0 * np.median(left) + 1e-300), 1.0) ** 2
    best, second = (max(1.0 / share - 1.0, 1e-12) for share in shares[[-1, -2]])
    solution = maps[:, -1].reshape(3, 4)
    matrix, determinant = solution[:, :3], np.linalg.det(solution[:, :3])
    if best > _WORST_MISFIT**2 or second < max(4.0 * best, 1e-3) or np.linalg.cond(matrix) > 2.5:
        return None
    uncertainty = float(np.sqrt(best / (second - best) / (6.0 * len(windows))))
    return matrix / np.cbrt(determinant), middle - size * np.linalg.solve(matrix, solution[:, 3]), uncertainty


def turns_with_gyro(windows: Windows, axes: np.ndarray) -> bool:
    """Whether a field with these axes is steadier in the world than in the sensor's, for some hard iron."""
    turned = [attitudes @ axes for attitudes, _ in windows]
    fields = [np.einsum("nij,nj->ni", each, raw) for each, (_, raw) in zip(turned, windows, strict=True)]
    slopes, seen, own = (
        np.concatenate([part - part.mean(axis=0) for part in parts])
        for parts in (turned, fields, [raw for _, raw in windows])
    )
    centre = np.linalg.lstsq(slopes.reshape(-1, 3), seen.ravel(), 1e-2)[0]
    return bool(np.sum((seen - slopes @ centre) ** 2) <= 0.5 * np.sum(own**2))
