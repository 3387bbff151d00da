"""The search for a heading, against a bank of ordinary Kalman filters."""

import numpy as np
import pytest

from qkde_ros.core.aiding.consistency import comparison as c


def bank_cost(ours, theirs, facings, swings, turn, noises, period):
    """Twice the negative log-likelihood of one heading, from a real filter with a state for each axis."""

    def real(z):
        return np.array([[z.real, -z.imag], [z.imag, z.real]])

    def blocks(matrix):
        return np.block([[real(complex(z)) for z in row] for row in matrix])

    wander, kept = c.FIRST_WANDER**2, 1.0 / (1.0 + period / c.WANDER_SECONDS)
    state, covariance, cost = np.zeros(12), np.diag(np.repeat([*np.square(c.OF_THE_IMU), wander], 2)), 0.0
    for a, b, facing, swing, noise in zip(ours, theirs, facings, swings, noises, strict=True):
        step = np.diag([1, 1, 1, 1, 1, kept]).astype(complex)
        step[0, 1], step[0, 2], step[1, 3] = period, period * facing, period * facing
        step, jacobian = blocks(step), blocks([[1, 0, 0, 0, swing, 1]])
        state, covariance = step @ state, step @ covariance @ step.T
        covariance[10:, 10:] += np.eye(2) * wander * (1.0 - kept**2)
        residual = b * np.exp(-1j * turn) - a
        innovation = np.array([residual.real, residual.imag]) - jacobian @ state
        spread = jacobian @ covariance @ jacobian.T + 0.5 * noise * np.eye(2)
        gain = covariance @ jacobian.T @ np.linalg.inv(spread)
        state, covariance = state + gain @ innovation, covariance - gain @ spread @ gain.T
        cost += innovation @ np.linalg.solve(spread, innovation)
    return cost


@pytest.mark.parametrize("seed", range(3))
def test_the_sums_give_the_likelihood_of_every_heading(seed, monkeypatch):
    monkeypatch.setattr(c, "LARGEST_EVIDENCE", np.inf)
    monkeypatch.setattr(c, "WANDER_STEP", 0.0)
    rng, t, turn = np.random.default_rng(seed), np.arange(150) * 0.2, 2.0 + seed
    facings, swings = np.exp(1j * np.sin(0.3 * t)), 0.3j * np.cos(0.3 * t) * np.exp(1j * np.sin(0.3 * t))
    velocity = (0.5 + 0.3 * np.sin(t)) * facings
    ours = velocity + 3.0 + (0.1 - 0.2j) * t + 0.002j * t * t
    theirs = (velocity + 0.4 * swings) * np.exp(1j * turn) + rng.normal(0.0, 0.04, (len(t), 2)) @ [1, 1j]
    comparison, noises = c.Comparison(), []
    c.restart_comparison(comparison, c.OF_THE_IMU)
    for a, b, facing, swing in zip(ours, theirs, facings, swings, strict=True):
        c.predict_comparison(comparison, facing, 0.2)
        noises.append(comparison.noise)
        c.compare(comparison, (a, b, b.conjugate()), swing, 0.0, 0.2, False)

    for guess in (0.0, 1.0, turn, -2.5):
        shared = (comparison.shared * np.exp(-1j * guess)).real
        cost = 2.0 * (comparison.our_power + comparison.their_power - 2.0 * shared)
        assert cost == pytest.approx(bank_cost(ours, theirs, facings, swings, guess, noises, 0.2), rel=1e-4)
    error = np.angle(np.exp(1j * (c.turn_of(comparison) - turn)))
    assert abs(error) < 3.0 * c.turn_variance(comparison) ** 0.5 < 0.5
    assert (0.5 * comparison.noise) ** 0.5 == pytest.approx(0.04, rel=0.5)
