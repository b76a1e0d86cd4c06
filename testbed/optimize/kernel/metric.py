"""A cheap model of the inverse curvature, which makes one step size suit every direction.

Moving a factor costs what its power is worth to the node's own hop, plus the price that the other hop pays.
At high INR the price is up to twelve decades the larger, and steps that ignore it crawl.
"""

from typing import NamedTuple

from testbed.optimize.kernel.blocks import Block, invert
from testbed.optimize.kernel.lanes import (
    Lanes,
    at_least,
    compiled,
    complex_lanes,
    conj,
    lane,
    lanes,
    other_hop,
    zero,
)
from testbed.optimize.kernel.objective import Prices, Relay

# Chosen for the fewest evaluations on Rayleigh draws; a factor of two in any of them changes little.
LEAST_WEIGHT = 0.05
PRICE_WEIGHT = 0.7
OTHER_HOP_WORTH = 0.02
RATE_WORTH = 0.005  # where distortion saturates a hop, power is worth nothing but its direction is
SLACK_EASE, SHARE_EASE, TURNING_EASE = 1.5, 0.6, 0.5


class Metric(NamedTuple):
    """The map V -> left V + diag(turning) V gram on a factor's gradient, and two scales for the last entry.

    The second term serves a relay that does not cancel: a beam that already takes up a dimension at the
    receiver turns almost freely, though a new one would pay the whole price.
    """

    left: Block
    turning: Block
    gram: Block
    last: Block


@compiled
def update(
    metric: Metric, relay: Relay, x: Block, prices: Prices, rates: Lanes, gain: Lanes, zeta: float
) -> None:
    """Fit the metric to ζ I_sr + (1 − ζ) I_rd at the point ``x``."""
    n = relay.n
    zeta = min(max(zeta, LEAST_WEIGHT), 1 - LEAST_WEIGHT)
    weight = lanes(zeta, zeta, 1 - zeta, 1 - zeta)
    worth = weight * at_least(gain + RATE_WORTH * rates, 1e-30)
    worth += OTHER_HOP_WORTH * other_hop(worth)
    for i in range(n):
        for j in range(i + 1):
            metric.left[i, j] = prices.whole[i, j] * (PRICE_WEIGHT * (weight - 1.0))
        metric.left[i, i] += worth
    invert(metric.left, n, worth)
    share_scale = SHARE_EASE / (max(relay.span, 1e-3) * (worth + other_hop(worth)))
    metric.last[0] = complex_lanes(SLACK_EASE / worth, share_scale)
    if lane(relay.uncancelled, 0):
        for i in range(n):
            cost = at_least(worth + prices.distortion[i].real * (weight - 1.0), worth)
            metric.turning[i] = complex_lanes(TURNING_EASE / cost, 0.0)
            for j in range(n):
                entry = zero()
                for k in range(n):
                    entry += conj(x[k * n + i]) * x[k * n + j]
                metric.gram[i, j] = entry


@compiled
def apply(metric: Metric, relay: Relay, gradient: Block, step: Block) -> None:
    """Turn a gradient into a step."""
    n = relay.n
    for i in range(n):
        for k in range(n):
            entry = zero()
            for j in range(n):
                entry += metric.left[i, j] * gradient[j * n + k]
            step[i * n + k] = entry
    if lane(relay.uncancelled, 0):
        for i in range(n):
            for k in range(n):
                entry = zero()
                for j in range(n):
                    entry += gradient[i * n + j] * metric.gram[j, k]
                step[i * n + k] += entry * metric.turning[i].real
    last, scales = gradient[n * n], metric.last[0]
    step[n * n] = complex_lanes(last.real * scales.real, last.imag * scales.imag)
