"""The starts that each scheme climbs from."""

from testbed.optimize.kernel.ascent import climb, copy
from testbed.optimize.kernel.blocks import *
from testbed.optimize.kernel.lanes import *
from testbed.optimize.kernel.objective import *


@compiled
def load_link(h, kappa, beta, training, antennas, link, m, n):
    for i in range(m):
        for j in range(n):
            a, b = h[0, i, j], h[1, i, j]
            link.h[i, j] = complex_lanes(lanes(a.real, a.real, b.real, b.real), lanes(a.imag, a.imag, b.imag, b.imag))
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
def by_hop(values):
    return lanes(values[0], values[0], values[1], values[1])


@compiled
def uniform(x, relay, amplitudes, slack, share):
    n = relay.n
    for i in range(n * n):
        x[i] = zero()
    for i in range(n):
        present = at_least(1.0 - at_least(i + 1.0 - relay.antennas, 0.0), 0.0)
        x[i * n + i] = complex_lanes(amplitudes * present / sqrt(relay.antennas), 0.0)
    x[n * n] = complex_lanes(slack, sqrt(lanes(share, 1 - share, share, 1 - share)))


@compiled
def search(relay, scheme, low, high, best, P):
    n = relay.n
    size = n * n + 1
    x = vector()
    leak = 1.0 if scheme == 2 else 0.0
    rules = Rules(lanes(leak, leak, 1.0, 1.0), lanes(low, 1 - high, low, 1 - high), high - low)
    even = Rules(rules.uncancelled, lanes(0.5, 0.5, 0.5, 0.5), 0.0)
    tolerance = P[19]
    uniform(best, relay, lanes(1.0, 0.0, 0.0, 1.0), 0.0, 0.5)
    a, b = climb(relay, rules, best, high > low, tolerance, 0.0, P)
    if abs(a - b) > 1e-3 * max(a, b) and high > low:
        a, b = climb(relay, Rules(rules.uncancelled, shares_at(best, n, rules), 0.0), best, False, tolerance, 0.0, P)
    rate = min(a, b)
    if scheme >= 3:
        return lane(shares_at(best, n, rules), 0)
    if scheme == 1:
        uniform(best, relay, lanes(1.0, 1.0, 1.0, 1.0), 0.1, 0.5)
        climb(relay, even, best, True, tolerance, 0.0, P)
        return 0.5
    for k in range(int(P[20])):
        uniform(x, relay, lanes(P[24 + 5 * k], P[25 + 5 * k], P[26 + 5 * k], P[27 + 5 * k]), P[21], P[28 + 5 * k])
        a, b = climb(relay, rules, x, True, tolerance, rate, P)
        if min(a, b) > rate:
            rate = min(a, b)
            copy(x, best, size)
    return lane(shares_at(best, n, rules), 0)


@compiled
def solve_cases(h, limits, scheme, low, high, factors, taus, P):
    m, n = h.shape[-2:]
    antennas, kappa, beta = by_hop(limits[0]), by_hop(limits[1]), by_hop(limits[2])
    relay = Relay(n, m, Link(matrix(), noise_table()), Link(matrix(), noise_table()), beta, antennas)
    best = vector()
    for case in range(len(h)):
        load_link(h[case, 0], kappa, beta, by_hop(limits[3]), antennas, relay.wanted, m, n)
        load_link(h[case, 1], other_hop(kappa), beta, by_hop(limits[4]), other_hop(antennas), relay.other, m, n)
        taus[case] = search(relay, scheme, low, high, best, P)
        for index in range(4):
            for i in range(n * n):
                factors[case, index, i] = complex(lane(best[i].real, index), lane(best[i].imag, index))
