"""The default solver."""

import hashlib
from pathlib import Path

import numpy as np
from numba import njit

from testbed.arrays import adjoint
from testbed.model import Design, Problem
from testbed.optimize.kernel.search import solve_cases
from testbed.optimize.schemes import SCHEMES, naive_full_duplex

P = np.zeros(200)
P[:22] = [0, 8, 0.25, 0.05, 0.05, 1, 1, 1, 1, 0.2, 2, 0.7, 400, 1e-3, 10, 1000, 30, 1e-6, 0, 1e-7, 4, 0.1]
P[24:44] = [1, 0.1, 0.1, 1, 0.5, 1, 0.8, 0.8, 1, 0.5, 1, 0.1, 1, 1, 0.5, 1, 1, 0.1, 1, 0.5]


def _make():
    digest = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).with_name("kernel").glob("*.py")))).hexdigest()

    @njit(cache=True, nogil=True)
    def run(h, limits, scheme, low, high, factors, taus, P):
        solve_cases(h, limits, scheme, low, high, factors, taus, P)
        return len(digest)

    return run


run = _make()


def solve_fast(problem: Problem, scheme: str, tau_range: tuple[float, float]) -> Design:
    """Designs for a problem with one batch axis."""
    channels, limits = problem.channels, problem.limits
    (cases, m_r, n_s), (_, m_d, n_r) = channels.sr.shape, channels.rd.shape
    m, n = max(m_r, m_d), max(n_s, n_r)
    h = np.zeros((cases, 4, m, n), complex)
    order = ("sr", "rd", "rr", "sd")
    for index, link in enumerate(order):
        h[:, index, : channels[link].shape[1], : channels[link].shape[2]] = channels[link]
    numbers = [n_s, n_r, limits.kappa_s, limits.kappa_r, limits.beta_r, limits.beta_d, *map(problem.training_of, order)]
    factors, tau = np.empty((cases, 4, n * n), complex), np.empty(cases)
    run(h.reshape(cases, 2, 2, m, n), np.array(numbers, float).reshape(5, 2), SCHEMES.index(scheme), *map(float, tau_range), factors, tau, P)
    factors = factors.reshape(cases, 2, 2, n, n)
    q = factors @ adjoint(factors) / np.stack([tau, 1 - tau], -1)[:, None, :, None, None]
    design = Design(q[:, 0, :, :n_s, :n_s], q[:, 1, :, :n_r, :n_r], np.clip(tau, *tau_range))
    return naive_full_duplex(design) if scheme == "nfd" else design
