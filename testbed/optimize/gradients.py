"""Gradients of the two hop rates with respect to the transmit covariances."""

import numpy as np

from testbed.arrays import Complex, adjoint
from testbed.model import Design, Problem, estimation_error, noise_covariances
from testbed.model.distortion import diagonal_part, received


def hop_gradients(
    problem: Problem, design: Design, node: str, *, cancel: bool = True
) -> tuple[Complex, Complex]:
    """Gradients of I_sr and of I_rd for the covariances of ``node``, "s" or "r"; each ``(..., 2, N, N)``.

    A gradient G is Hermitian, and dI = Σ_l tr(G[l] dQ[l]). With S the covariance of all that a receiver is
    left with, Σ that of its noise and Δ = S⁻¹ − Σ⁻¹, a link H into that receiver gives

    G ln 2 / τ[l] = κ diag(Hᴴ Δ H) + β Hᴴ diag(Δ) H + tr(D Δ) I,

    plus Hᴴ S⁻¹ H if it is the wanted link, or Hᴴ Δ H if it is interference that is not cancelled.
    """
    sigma_r, sigma_d = noise_covariances(problem, design, cancel=cancel)

    def gradient(hop: str, q: Complex, sigma: Complex) -> Complex:
        total_inverse = np.linalg.inv(sigma + received(problem.channels[hop][..., None, :, :], q))
        delta = total_inverse - np.linalg.inv(sigma)
        link = node + hop[1]
        h, limits = problem.channels[link][..., None, :, :], problem.limits.of(link)
        error = estimation_error(h, limits, problem.training_of(link))
        through = adjoint(h) @ delta @ h
        g = limits.kappa * diagonal_part(through) + limits.beta * adjoint(h) @ diagonal_part(delta) @ h
        g = g + (error.conj() * delta).sum(axis=(-2, -1), keepdims=True).real * np.eye(h.shape[-1])
        if link == hop:
            g = g + adjoint(h) @ total_inverse @ h
        elif link == "sd" or not cancel:
            g = g + through
        return design.shares[..., None, None] / np.log(2) * g

    return gradient("sr", design.q_s, sigma_r), gradient("rd", design.q_r, sigma_d)
