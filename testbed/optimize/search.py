"""The best point found so far for each case of a batch, and the climbs that improve on it."""

import numpy as np

from testbed.arrays import Complex, Index, Real, adjoint
from testbed.model import Design, Problem
from testbed.optimize.kernel.entry import climber
from testbed.optimize.points import Transmitter, back_off, starting_points
from testbed.optimize.starts import Start

MAX_STEPS = 300
_KERNEL_LINKS = ("sr", "rd", "rr", "sd")


class Search:
    """``points`` are the kernel's, ``(cases, lane, entry)``, and ``rates`` their hop rates in nats."""

    def __init__(
        self, problem: Problem, tau_range: tuple[float, float], *, cancel: bool = True, margin: float = 1e-6
    ) -> None:
        """A later climb must win by the share ``margin``, so that a tie goes to the plainer design."""
        channels, limits = problem.channels, problem.limits
        (cases, m_r, n_s), (_, m_d, n_r) = channels.sr.shape, channels.rd.shape
        m, n = max(m_r, m_d), max(n_s, n_r)
        h = np.zeros((cases, 4, m, n), complex)
        for index, link in enumerate(_KERNEL_LINKS):
            h[:, index, : channels[link].shape[1], : channels[link].shape[2]] = channels[link]
        nodes = [n_s, n_r, limits.kappa_s, limits.kappa_r, limits.beta_r, limits.beta_d]
        nodes += [*map(problem.training_of, _KERNEL_LINKS), not cancel, True]
        self._h, self._nodes = h.reshape(cases, 2, 2, m, n), np.array(nodes, float).reshape(-1, 2)
        self._channels = channels
        self._leak = limits.kappa_r + limits.beta_r if cancel else 1.0
        self.tau_range, self._margin = tau_range, margin
        self.everywhere = np.arange(cases)
        self.points = np.zeros((cases, 4, n * n + 1), complex)
        self.rates = np.full((cases, 2), -1.0)

    @property
    def rate(self) -> Real:
        """The slower hop's."""
        return self.rates.min(axis=-1)

    @property
    def tau(self) -> Real:
        """The first period's share."""
        low, high = self.tau_range
        return np.clip(low + (high - low) * self.points[:, 0, -1].imag ** 2, low, high)

    def explore(self, starts: tuple[Start, ...], where: Index, *, backed_off: bool = False) -> Real:
        """Climb from ``starts`` in the cases ``where``; return the rates reached, ``(where, starts)``."""
        if not (len(where) and starts):
            return np.empty((0, 1))
        h = self._channels
        source = Transmitter(h.sr[where], h.sd[where], 1.0)
        relay = Transmitter(h.rd[where], h.rr[where], self._leak)
        points = starting_points(starts, source, relay)
        return self.climb(back_off(points, source, relay) if backed_off else points, where)

    def climb(self, points: Complex, where: Index, rivals: Real | None = None) -> Real:
        """The same from the kernel's points. A climb ends early if it cannot beat the best, or ``rivals``."""
        rivals = self.rate if rivals is None else np.maximum(self.rate, rivals)
        points, rates = self._run(points, where, rivals=rivals[where])
        reached = rates.min(axis=-1)
        winners = np.arange(len(where)), reached.argmax(axis=-1)
        self._keep(points[winners], rates[winners], where, self._margin)
        return reached

    def offer(self, points: Complex, rates: Real) -> None:
        """Take another search's points where they are better."""
        self._keep(points, rates, self.everywhere, 0.0)

    def maximise_sum(self, where: Index) -> None:
        """Climb on the sum of the hop rates, at the present τ."""
        if not len(where):
            return
        points, rates = self._run(self.points[where, None], where, taus=self.tau[where, None], balance=False)
        points[:, 0, :, -1].imag = self.points[where, :, -1].imag
        self.points[where], self.rates[where] = points[:, 0], rates[:, 0]

    def score(self, points: Complex) -> tuple[Complex, Real]:
        """One point for each case, normalised, and its hop rates."""
        points, rates = self._run(points[:, None], self.everywhere, steps=0)
        return points[:, 0], rates[:, 0]

    def design(self) -> Design:
        """The covariances at the best points."""
        n, tau = self._h.shape[-1], self.tau
        factors = self.points[..., :-1].reshape(-1, 2, 2, n, n)
        q = factors @ adjoint(factors)
        q = (q + adjoint(q)) * (0.5 / np.stack([tau, 1 - tau], axis=-1))[:, None, :, None, None]
        n_s, n_r = self._channels.sr.shape[-1], self._channels.rd.shape[-1]
        return Design(q[:, 0, :, :n_s, :n_s], q[:, 1, :, :n_r, :n_r], tau)

    def _keep(self, points: Complex, rates: Real, where: Index, margin: float) -> None:
        better = rates.min(axis=-1) > self.rates[where].min(axis=-1) * (1 + margin)
        self.points[where[better]], self.rates[where[better]] = points[better], rates[better]

    def _run(
        self,
        points: Complex,
        where: Index,
        *,
        rivals: Real | float = 0.0,
        taus: Real | None = None,
        balance: bool = True,
        steps: int = MAX_STEPS,
    ) -> tuple[Complex, Real]:
        points, rates = np.array(points, order="C"), np.empty((*points.shape[:2], 2))
        ranges = np.full((len(where), 2), self.tau_range if taus is None else taus, float)
        floors = np.full(len(where), rivals, float)
        climber()(self._h[where], self._nodes, ranges, balance, steps, floors, points, rates)
        return points, rates
