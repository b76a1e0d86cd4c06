"""Both hop rates and their gradients at a point of the unconstrained search space.

A point holds the factors F, row by row, with τ[l] Q[l] = F[l] F[l]ᴴ, and one more entry. Its real part is the
root of the unused power, and its imaginary part t sets the shares: τ[l] = least[l] + span · t[l]².
"""

from typing import NamedTuple

from testbed.model import MAX_ANTENNAS
from testbed.optimize.kernel.blocks import Block, block_maker, invert, matrix, zero
from testbed.optimize.kernel.lanes import (
    Lanes, both_periods, compiled, complex_lanes, conj, inner, lane, lanes, log, other_hop, sqrt,
)

POINT_SIZE = MAX_ANTENNAS**2 + 1
vector = block_maker(1, POINT_SIZE)
noise_table = block_maker(MAX_ANTENNAS * (MAX_ANTENNAS + 1) // 2, MAX_ANTENNAS)


class Link(NamedTuple):
    h: Block
    noise: Block


class Relay(NamedTuple):
    n: int
    m: int
    wanted: Link
    other: Link
    beta: Lanes
    antennas: Lanes


class Rules(NamedTuple):
    uncancelled: Lanes
    least: Lanes
    span: float


@compiled
def shares_at(x: Block, n: int, rules: Rules) -> Lanes:
    t = x[n * n].imag
    return rules.least + rules.span * t * t


@compiled
def normalise(x: Block, n: int) -> None:
    slack, t = x[n * n].real, x[n * n].imag
    power = slack * slack
    for i in range(n * n):
        power += inner(x[i], x[i])
    scale = 1.0 / sqrt(both_periods(power))
    for i in range(n * n):
        x[i] *= scale
    t += other_hop(t)
    x[n * n] = complex_lanes(slack * scale, t / sqrt(both_periods(t * t)))


@compiled
def evaluate(relay: Relay, rules: Rules, x: Block, g_sr: Block, g_rd: Block, price: Block) -> tuple[float, float, Lanes]:
    n, m, wanted, other = relay.n, relay.m, relay.wanted, relay.other
    shares = shares_at(x, n, rules)
    boost = 1.0 / shares
    powers, a, b, sigma, s = matrix(), matrix(), matrix(), matrix(), matrix()
    for j in range(n):
        power = zero().real
        for k in range(n):
            power += inner(x[j * n + k], x[j * n + k])
        powers[j] = complex_lanes(power * boost, other_hop(power * boost))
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
            noise += v * (boost * rules.uncancelled)
            if i == j:
                noise += 1.0 + relay.beta * boost * (u.real + v.real)
            sigma[i, j], s[i, j] = noise, noise + u * boost
            entry += 1
    one = lanes(1.0, 1.0, 1.0, 1.0)
    rates = 2.0 * log(invert(sigma, m, one) / invert(s, m, one))

    for k in range(n):
        powers[k] = zero()
    entry = 0
    for i in range(m):
        for j in range(i + 1):
            delta = s[i, j] - sigma[i, j]
            twice = delta * (1.0 if i == j else 2.0)
            for k in range(n):
                powers[k] += complex_lanes(inner(wanted.noise[entry, k], twice), inner(other.noise[entry, k], twice))
            sigma[i, j] = delta * rules.uncancelled
            sigma[j, i] = conj(sigma[i, j])
            if i == j:
                s[i, i] += relay.beta * delta
                sigma[i, i] += relay.beta * delta
            entry += 1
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
            if i == k:
                u += powers[i].real
                v += powers[i].imag
            v = other_hop(v)
            s[k, i], price[k, i] = conj(u), conj(v)
            s[i, k], price[i, k] = u, v
    gain = loss = zero().real
    for i in range(n):
        for k in range(n):
            u = v = zero()
            for j in range(n):
                u += s[i, j] * x[j * n + k]
                v += price[i, j] * x[j * n + k]
            g_sr[i * n + k], g_rd[i * n + k] = u, v
            gain += inner(u, x[i * n + k])
            loss += inner(v, x[i * n + k])
    by_share = rates - boost * (gain + other_hop(loss))
    gain, loss = both_periods(gain), both_periods(loss)
    slack, t = x[n * n].real, x[n * n].imag
    by_t = 0.5 * rules.span * t * (by_share - both_periods(by_share * t * t))
    first, second = lanes(2.0, 2.0, 0.0, 0.0), lanes(0.0, 0.0, 2.0, 2.0)
    for i in range(n * n + 1):
        if i < n * n:
            u, v = g_sr[i] - gain * x[i], g_rd[i] - loss * x[i]
        else:
            u, v = complex_lanes(-1.0 * gain * slack, by_t), complex_lanes(-1.0 * loss * slack, other_hop(by_t))
        g_sr[i], g_rd[i] = first * u + second * v, second * u + first * v
    rates = both_periods(rates * shares)
    return lane(rates, 0), lane(rates, 2), gain
