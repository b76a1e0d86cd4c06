"""Bounds on the achievable rate, in bits per channel use."""

from dataclasses import replace

import numpy as np

from testbed.arrays import Complex, Real
from testbed.model.distortion import noise_covariances, received
from testbed.model.problem import Design, Problem


def log2_det(matrix: Complex) -> Real:
    """log₂ det of positive definite matrices."""
    return np.linalg.slogdet(matrix)[1] / np.log(2)


def gaussian_rate(signal: Complex, noise: Complex) -> Real:
    """log₂ det(S + Σ) − log₂ det Σ for signal and noise covariances."""
    return np.maximum(log2_det(signal + noise) - log2_det(noise), 0.0)


def hop_rates(problem: Problem, design: Design, *, cancel: bool = True) -> tuple[Real, Real]:
    """Lower bounds on the source-to-relay and relay-to-destination rates, averaged over both periods."""
    sigma_r, sigma_d = noise_covariances(problem, design, cancel=cancel)
    first = gaussian_rate(received(problem.channels.sr[..., None, :, :], design.q_s), sigma_r)
    second = gaussian_rate(received(problem.channels.rd[..., None, :, :], design.q_r), sigma_d)
    return (design.shares * first).sum(-1), (design.shares * second).sum(-1)


def rate_lower_bound(problem: Problem, design: Design, *, cancel: bool = True) -> Real:
    """The end-to-end rate that the design is sure to reach: that of its slower hop."""
    return np.minimum(*hop_rates(problem, design, cancel=cancel))


def rate_upper_bound(problem: Problem, design: Design, *, cancel: bool = True) -> Real:
    """The design's end-to-end rate if the estimates were exact (D = 0)."""
    return rate_lower_bound(replace(problem, training=np.inf), design, cancel=cancel)
