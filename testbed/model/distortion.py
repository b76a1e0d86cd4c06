"""What limited dynamic range and imperfect estimates add to the noise."""

import numpy as np

from testbed.arrays import Complex, adjoint
from testbed.model.problem import Design, DynamicRange, Problem


def diagonal_part(matrix: Complex) -> Complex:
    """The paper's diag(·): the matrix with everything off its diagonal zeroed."""
    return matrix * np.eye(matrix.shape[-1])


def received(h: Complex, q: Complex) -> Complex:
    """Covariance H Q Hᴴ of a signal of covariance Q after the channel H."""
    return h @ q @ adjoint(h)


def estimation_error(h: Complex, limits: DynamicRange, training: float) -> Complex:
    """Covariance D of the least-squares channel error, ``(..., M, N) -> (..., M, M)``.

    D = (I + (2κ/N) H Hᴴ + (2β/N) diag(H Hᴴ)) / 2T

    >>> estimation_error(np.array([[10.0]]), DynamicRange(kappa=0.01, beta=0.0), training=5)
    array([[0.3]])
    """
    m, n = h.shape[-2:]
    gram = h @ adjoint(h)
    return (np.eye(m) + 2 / n * (limits.kappa * gram + limits.beta * diagonal_part(gram))) / (2 * training)


def link_noise(h: Complex, q: Complex, limits: DynamicRange, training: float) -> Complex:
    """What one transmitter leaves at a receiver that knows its signal and subtracts it.

    κ H diag(Q) Hᴴ + β diag(H Q Hᴴ) + D tr Q
    """
    power = np.trace(q, axis1=-2, axis2=-1).real[..., None, None]
    return (
        limits.kappa * received(h, diagonal_part(q))
        + limits.beta * diagonal_part(received(h, q))
        + estimation_error(h, limits, training) * power
    )


def noise_covariances(problem: Problem, design: Design, *, cancel: bool = True) -> tuple[Complex, Complex]:
    """Σ_r and Σ_d in both periods, each ``(..., 2, M, M)``.

    The destination never cancels the direct link; the relay cancels its own signal if ``cancel``.
    """

    def covariance(wanted: str, other: str, cancels: bool) -> Complex:
        h = {link: problem.channels[link][..., None, :, :] for link in (wanted, other)}
        q = {link: design.q_s if link[0] == "s" else design.q_r for link in h}
        total = np.eye(h[wanted].shape[-2], dtype=complex)
        for link in h:
            total = total + link_noise(h[link], q[link], problem.limits.of(link), problem.training_of(link))
        return total if cancels else total + received(h[other], q[other])

    return covariance("sr", "rr", cancel), covariance("rd", "sd", False)
