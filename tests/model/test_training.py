import numpy as np

from testbed.arrays import adjoint, complex_normal
from testbed.model import DynamicRange, estimation_error, least_squares_estimate, observe, pilot_matrix


def test_estimates_are_unbiased_and_their_error_has_covariance_d():
    rng, limits, training, trials = np.random.default_rng(1), DynamicRange(2e-3, 1e-3), 4, 20000
    h = 40 * complex_normal(rng, (4, 3))
    pilots = pilot_matrix(3, training)
    error = (
        least_squares_estimate(observe(np.broadcast_to(h, (trials, 4, 3)), pilots, limits, rng), pilots) - h
    )
    expected = estimation_error(h, limits, training)
    assert np.abs(error.mean(axis=0)).max() < 4 * np.sqrt(expected.real.max() / trials)
    found = np.mean(error @ adjoint(error), axis=0) / 3
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
