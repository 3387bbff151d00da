"""The filter's array operations, compiled and interpreted, against the textbook's matrix formulas."""

import numpy as np
import pytest

from qkde_ros.core.aiding.filter import linear
from qkde_ros.core.aiding.filter.states import CAPACITY, LANES, MAIN, in_registers


def _update(covariance, error, rows, jacobian, jump, root, size, work):
    scratch, cross, gain, shift = work
    linear.sandwich(covariance, error, rows, scratch, size)
    linear.diffuse(covariance, jump * jump, 0.5, size)
    expected, spread = linear.project(covariance, error, jacobian, cross, size)
    linear.whiten(cross, root, expected, gain, shift, size)
    linear.absorb(covariance, error, gain, expected, 1.0, size)
    linear.absorb(covariance, error, gain, expected, -0.25, size)
    return spread


@pytest.fixture(scope="module", params=["interpreted", "compiled"])
def update(request):
    if request.param == "interpreted":
        return _update
    numba = pytest.importorskip("numba")
    import qkde_ros.core.batch.compiled  # noqa: F401  (it swaps the operations)

    return numba.njit(_update)


@pytest.mark.parametrize("size", [7, 8, 9, 23, 24, 25, 31, 32, 33, 41, 64])
def test_any_number_of_states_gives_the_textbook_result(update, size):
    rng, room = np.random.default_rng(size), in_registers(size) + LANES
    used = np.arange(room) < size
    factor = rng.normal(size=(room, room)) * used[:, None]
    covariance, error = factor @ factor.T + np.diag(~used * 3.0), rng.normal(size=room) * used
    rows = np.eye(6, room) + 0.1 * rng.normal(size=(6, room)) * used * used[:6, None]
    jacobian, jump = rng.normal(size=(3, room)) * used, rng.normal(size=room) * used
    root = np.tril(rng.normal(size=(3, 3))) * 0.01

    transition = np.r_[rows, np.eye(room)[6:]]
    predicted = transition @ covariance @ transition.T + np.diag(0.5 * jump**2)
    gain, moved = root @ jacobian @ predicted, transition @ error

    work = np.zeros((6, room)), np.zeros((3, room)), np.zeros((3, room)), np.zeros(room)
    spread = update(covariance, error, rows, jacobian, jump, tuple(root.ravel()), size, work)
    np.testing.assert_allclose(spread, (jacobian @ predicted @ jacobian.T).ravel(), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(covariance, predicted - 0.75 * gain.T @ gain, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(shift := work[3], gain.T @ jacobian @ moved, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(error, moved + 0.75 * shift, rtol=1e-10, atol=1e-10)
    np.testing.assert_array_equal(covariance, covariance.T)


def test_the_arrays_have_whole_registers_for_every_declared_state():
    assert CAPACITY % LANES == 0 and sum(part.size for part in MAIN.parts.values()) <= CAPACITY
