"""The default solver: which climbs each scheme makes. docs/solver.md explains the method."""

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Complex, Index, Real
from testbed.model import Design, Problem
from testbed.optimize import starts
from testbed.optimize.points import UNUSED_AMPLITUDE, mean_gain
from testbed.optimize.schemes import naive_full_duplex
from testbed.optimize.search import Search
from testbed.optimize.starts import Start

LOUD = 4.0  # interference this far above the noise makes for several local optima
DEAFENING = 100.0  # self-interference this far above the signals, in every direction, leaves only half duplex
DISAGREEMENT = 1e-3  # between the rates that two starts reach
ONE_PERIOD_NEAR = 0.9  # the share of the best rate that one period reaches from its first start
UNCANCELLED_NEAR = 0.96  # the share that the best design keeps without cancellation


def solve_fast(problem: Problem, scheme: str, tau_range: tuple[float, float]) -> Design:
    """Designs for a problem with one batch axis."""
    half = _half_duplex(problem, tau_range)
    if scheme == "ohd":
        return half.design()
    if scheme == "nfd":
        return naive_full_duplex(half.design())
    if scheme == "tco-2":
        return _uncancelled(problem, half, half.everywhere).design()
    if scheme == "tco-1-ic":
        design = _one_period(problem, half, np.zeros_like(half.rate)).design()
        return Design(design.q_s, design.q_r, np.clip(design.tau, *tau_range))
    return _two_periods(problem, half).design()


def _half_duplex(problem: Problem, tau_range: tuple[float, float]) -> Search:
    search = Search(problem, tau_range)
    search.explore((starts.HALF_DUPLEX,), search.everywhere)
    # Where τ cannot balance the hops, the faster one should still be as fast as it can be.
    search.maximise_sum(np.flatnonzero(_unbalanced(search)))
    return search


def _beyond(half: Search, problem: Problem, where: Index, *, cancel: bool) -> Search:
    """A search that begins with half duplex in hand, with either node first."""
    search = Search(problem, half.tau_range, cancel=cancel)
    search.offer(half.points, half.rates)
    search.explore(_both_ways((starts.HALF_DUPLEX,), half.tau_range)[1:], where)
    return search


def _uncancelled(problem: Problem, half: Search, where: Index) -> Search:
    search = _beyond(half, problem, where, cancel=False)
    search.explore(_both_ways((*starts.UNCANCELLED, *starts.TWO_PERIODS), half.tau_range), where)
    return search


def _one_period(problem: Problem, half: Search, bar: Real) -> Search:
    """Climb from naive full duplex, and from more starts where that reaches the rate ``bar``.

    Periods that are equally long and start equal stay equal.
    """
    search = Search(problem, (0.5, 0.5), margin=1e-4)
    naive = half.points[:, None, [0, 0, 3, 3]]
    naive[..., -1] = complex(UNUSED_AMPLITUDE, 1)
    search.climb(naive, search.everywhere, np.minimum(bar, half.rate))
    search.explore(starts.ONE_PERIOD, np.flatnonzero(search.rate >= bar), backed_off=True)
    naive[..., -1].real = 0  # at full power it may be the optimum itself
    search.offer(*search.score(naive[:, 0]))
    return search


def _two_periods(problem: Problem, half: Search) -> Search:
    """Two starts settle most cases, and the contested ones get more."""
    search = _beyond(half, problem, half.everywhere, cancel=True)
    reached = search.explore(_both_ways(starts.TWO_PERIODS, half.tau_range), search.everywhere)
    intricate = (mean_gain(problem.channels.sd) > LOUD) | _unbalanced(half)
    residual = (problem.limits.kappa_r + problem.limits.beta_r) * mean_gain(problem.channels.rr)
    doubtful = (residual > LOUD) | (reached.min(axis=-1) < (1 - DISAGREEMENT) * search.rate)
    contested = intricate | (doubtful & ~_deafened(problem))
    search.explore(_both_ways(starts.TWO_PERIODS_MORE, half.tau_range), np.flatnonzero(contested))

    # The other schemes' designs are open to this one too. Their searches run in full where they might win.
    bar = np.select([intricate, contested], [0.0, ONE_PERIOD_NEAR * search.rate], np.inf)
    one = _one_period(problem, half, bar)
    search.offer(_within_range(one.points, half.tau_range), one.rates)
    kept = Search(problem, half.tau_range, cancel=False).score(search.points)[1].min(axis=-1)
    near = (kept > UNCANCELLED_NEAR * search.rate) & (kept > (1 + 1e-6) * (search.rate + half.rate) / 2)
    where = np.flatnonzero(intricate | near)
    if len(where):
        search.climb(_uncancelled(problem, half, where).points[where, None], where)
    return search


def _within_range(points: Complex, tau_range: tuple[float, float]) -> Complex:
    """Points with equal periods, moved to the allowed τ nearest ½ with their covariances unchanged."""
    low, high = tau_range
    tau = min(max(0.5, low), high)
    position = (tau - low) / (high - low) if high > low else 0.5
    points = points * np.sqrt([2 * tau, 2 - 2 * tau] * 2)[:, None]
    points[..., -1].imag = np.sqrt([position, 1 - position] * 2)
    return points


def _both_ways(table: tuple[Start, ...], tau_range: tuple[float, float]) -> tuple[Start, ...]:
    """The order of the periods matters only if the range of τ is lopsided."""
    return table if abs(sum(tau_range) - 1) < 1e-9 else (*table, *map(Start.mirrored, table))


def _unbalanced(half: Search) -> NDArray[np.bool_]:
    """Where half duplex leaves a hop with time to spare, since τ is fixed or at the end of its range."""
    return half.rate < (1 - 1e-4) * half.rates.max(axis=-1)


def _deafened(problem: Problem) -> NDArray[np.bool_]:
    """Where neither a transmit beam, which avoids β, nor a receive beam, which avoids κ, helps the relay."""
    channels, limits = problem.channels, problem.limits
    weakest = np.linalg.svd(channels.rr, compute_uv=False)[:, -1] ** 2
    signal = 1 + np.maximum(mean_gain(channels.sr), mean_gain(channels.rd))
    return min(limits.kappa_r, limits.beta_r) * weakest > DEAFENING * signal
