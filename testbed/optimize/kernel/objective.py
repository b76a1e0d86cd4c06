"""Both hop rates, in nats, and their gradients at a point of the unconstrained search space.

A point holds the factors F, row by row, with τ[l] Q[l] = F[l] F[l]ᴴ, and one more entry. Its real part is
the root of the unused power, and its imaginary part t sets the shares: τ[l] = least[l] + span · t[l]².
Each node's factors and unused power lie on a unit sphere, and t on a unit circle.

The formulas are those of ``testbed.model`` and ``testbed.optimize.gradients``. Every receiver hears a wanted
link and one other, so most loops here do the same for both, in ``u`` and ``v``.
"""

from typing import NamedTuple

from testbed.model import MAX_ANTENNAS
from testbed.optimize.kernel.blocks import Block, block_maker, invert, matrix, vector
from testbed.optimize.kernel.lanes import (
    Lanes,
    both_periods,
    compiled,
    complex_lanes,
    conj,
    inner,
    lanes,
    log,
    other_hop,
    sqrt,
    zero,
)

noise_table = block_maker(MAX_ANTENNAS * (MAX_ANTENNAS + 1) // 2, MAX_ANTENNAS)


class Link(NamedTuple):
    """A channel, and in column k of ``noise`` the lower triangle of κ h_k h_kᴴ + D.

    That is the noise which unit power at transmit antenna k leaves behind.
    """

    h: Block
    noise: Block


class Relay(NamedTuple):
    """One case, padded with zeros to n transmit and m receive antennas."""

    n: int
    m: int
    wanted: Link
    other: Link
    beta: Lanes
    uncancelled: Lanes  # 1 where the other link's signal stays, 0 where it is subtracted
    least: Lanes
    span: float


class Prices(NamedTuple):
    """The gradient, for a node's Q, of the hop that the node disturbs."""

    whole: Block
    distortion: Block  # the diagonal of the part that no beam can avoid


@compiled
def fill_noise(
    link: Link, m: int, n: int, antennas: Lanes, kappa: Lanes, beta: Lanes, training: Lanes
) -> None:
    """Work out a link's noise table from its channel."""
    entry = 0
    for i in range(m):
        for j in range(i + 1):
            gram = zero()
            for k in range(n):
                gram += link.h[i, k] * conj(link.h[j, k])
            error = kappa * gram / antennas
            if i == j:
                error += 0.5 + beta * gram / antennas
            for k in range(n):
                link.noise[entry, k] = kappa * link.h[i, k] * conj(link.h[j, k]) + error / training
            entry += 1


@compiled
def normalise(x: Block, n: int) -> None:
    """Bring a point back onto its spheres and its circle."""
    slack, t = x[n * n].real, x[n * n].imag
    power = slack * slack
    for i in range(n * n):
        power += inner(x[i], x[i])
    scale = 1.0 / sqrt(both_periods(power))
    for i in range(n * n):
        x[i] *= scale
    t += other_hop(t)  # both hops share one τ
    x[n * n] = complex_lanes(slack * scale, t / sqrt(both_periods(t * t)))


@compiled
def evaluate(relay: Relay, x: Block, g_sr: Block, g_rd: Block, prices: Prices) -> tuple[Lanes, Lanes]:
    """Fill in the gradients and prices. Return the hop rates and their slopes against their own log power."""
    n, one = relay.n, lanes(1.0, 1.0, 1.0, 1.0)
    slack, t = x[n * n].real, x[n * n].imag
    shares = relay.least + relay.span * t * t
    boost = 1.0 / shares
    sigma, s, own = matrix(), matrix(), matrix()
    _covariances(relay, x, boost, sigma, s)
    rates = 2.0 * log(invert(sigma, relay.m, one) / invert(s, relay.m, one))
    _covariance_gradients(relay, sigma, s, own, prices)

    gain = loss = zero().real
    for i in range(n):
        for k in range(n):
            u = v = zero()
            for j in range(n):
                u += own[i, j] * x[j * n + k]
                v += prices.whole[i, j] * x[j * n + k]
            g_sr[i * n + k], g_rd[i * n + k] = u, v
            gain += inner(u, x[i * n + k])
            loss += inner(v, x[i * n + k])
    by_share = rates - boost * (gain + other_hop(loss))
    by_t = 0.5 * relay.span * t * (by_share - both_periods(by_share * t * t))
    gain, loss = both_periods(gain), both_periods(loss)

    # Keep what is tangent to the spheres, and sort it by hop instead of by own and disturbed hop.
    source, forwarder = lanes(2.0, 2.0, 0.0, 0.0), lanes(0.0, 0.0, 2.0, 2.0)
    for i in range(n * n + 1):
        if i < n * n:
            u, v = g_sr[i] - gain * x[i], g_rd[i] - loss * x[i]
        else:
            u, v = complex_lanes(-gain * slack, by_t), complex_lanes(-loss * slack, other_hop(by_t))
        g_sr[i], g_rd[i] = source * u + forwarder * v, forwarder * u + source * v
    return both_periods(rates * shares), gain


@compiled
def _covariances(relay: Relay, x: Block, boost: Lanes, sigma: Block, s: Block) -> None:
    """The lower triangles of Σ, and of S = Σ + H Q Hᴴ."""
    n, m, wanted, other = relay.n, relay.m, relay.wanted, relay.other
    powers, a, b = vector(), matrix(), matrix()
    for j in range(n):
        power = zero().real
        for k in range(n):
            power += inner(x[j * n + k], x[j * n + k])
        powers[j] = complex_lanes(power * boost, other_hop(power * boost))  # wanted, other
    for i in range(m):
        for k in range(n):
            u = v = zero()
            for j in range(n):
                u += wanted.h[i, j] * x[j * n + k]
                v += other.h[i, j] * other_hop(x[j * n + k])
            a[i, k], b[i, k] = u, v
    entry = 0
    for i in range(m):
        for j in range(i + 1):
            u = v = noise = zero()
            for k in range(n):
                u += a[i, k] * conj(a[j, k])
                v += b[i, k] * conj(b[j, k])
                noise += wanted.noise[entry, k] * powers[k].real + other.noise[entry, k] * powers[k].imag
            noise += v * (boost * relay.uncancelled)
            if i == j:
                noise += 1.0 + relay.beta * boost * (u.real + v.real)
            sigma[i, j], s[i, j] = noise, noise + u * boost
            entry += 1


@compiled
def _covariance_gradients(relay: Relay, sigma: Block, s: Block, own: Block, prices: Prices) -> None:
    """From Σ⁻¹ and S⁻¹, which it overwrites, the gradients for each node's Q of its own hop and the other."""
    n, m, wanted, other = relay.n, relay.m, relay.wanted, relay.other
    by_power, a, b = vector(), matrix(), matrix()
    for k in range(n):
        by_power[k] = prices.distortion[k] = zero()
    entry = 0
    for i in range(m):
        for j in range(i + 1):
            delta = s[i, j] - sigma[i, j]
            counted = delta if i == j else 2.0 * delta  # with its mirror image
            for k in range(n):
                by_power[k] += complex_lanes(
                    inner(wanted.noise[entry, k], counted), inner(other.noise[entry, k], counted)
                )
            sigma[j, i], sigma[i, j] = conj(delta) * relay.uncancelled, delta * relay.uncancelled
            entry += 1
        distortion = relay.beta * delta  # the row has ended on the diagonal
        s[i, i] += distortion
        sigma[i, i] += distortion
        for k in range(n):
            prices.distortion[k] += other_hop(distortion * inner(other.h[i, k], other.h[i, k]))
    for i in range(m):
        for k in range(n):
            u = v = zero()
            for j in range(m):
                u += s[i, j] * wanted.h[j, k]
                v += sigma[i, j] * other.h[j, k]
            a[i, k], b[i, k] = u, v
    for i in range(n):
        for k in range(i + 1):
            u = v = zero()
            for j in range(m):
                u += conj(wanted.h[j, i]) * a[j, k]
                v += conj(other.h[j, i]) * b[j, k]
            own[k, i], prices.whole[k, i] = conj(u), other_hop(conj(v))
            own[i, k], prices.whole[i, k] = u, other_hop(v)
        own[i, i] += by_power[i].real
        prices.whole[i, i] += other_hop(by_power[i].imag)
        prices.distortion[i] += other_hop(by_power[i].imag)
