"""Quasi-Newton ascent on the slower hop's rate."""

from testbed.optimize.kernel.blocks import Block, block_maker, invert, matrix, row, zero
from testbed.optimize.kernel.lanes import *
from testbed.optimize.kernel.objective import POINT_SIZE, Relay, Rules, evaluate, normalise, vector

MEMORY = 16
history = block_maker(MEMORY, POINT_SIZE)
scalars = block_maker(1, MEMORY)


@compiled
def dot(a, b, size):
    result = zero().real
    for i in range(size):
        result += inner(a[i], b[i])
    return total(result)


@compiled
def copy(source, target, size):
    for i in range(size):
        target[i] = source[i]


@compiled
def precondition(metric, last, v, out, n):
    for i in range(n):
        for k in range(n):
            u = zero()
            for j in range(n):
                u += metric[i, j] * v[j * n + k]
            out[i * n + k] = u
    out[n * n] = complex_lanes(v[n * n].real * last.real, v[n * n].imag * last.imag)


@compiled
def climb(relay, rules, best, balance, tolerance, rival, P):
    n = relay.n
    size = n * n + 1
    x, trial, g1, g2, h1, h2, d1, d2, q1, q2 = vector(), vector(), vector(), vector(), vector(), vector(), vector(), vector(), vector(), vector()
    steps, changes, alphas, rhos = history(), history(), scalars(), scalars()
    price, metric = matrix(), matrix()
    memory = int(P[1])
    normalise(best, n)
    copy(best, x, size)
    f1, f2, gain = evaluate(relay, rules, x, g1, g2, price)
    P[0] += 1
    b1, b2 = f1, f2
    zeta, stored, gamma, calm = 0.5, 0, P[2], 0
    for iteration in range(int(P[12])):
        scale = total(gain)
        if not scale > 1e-14:
            break
        z = min(max(zeta, P[3]), 1 - P[3])
        weight = lanes(z, z, 1 - z, 1 - z)
        level = weight * at_least(gain, 0.0)
        level += P[4] * other_hop(level)
        for i in range(n):
            for j in range(i + 1):
                metric[i, j] = price[i, j] * (weight - 1.0) * P[5]
            metric[i, i] += level
        invert(metric, n, level)
        last = complex_lanes(P[6] / level, P[7] / (level + other_hop(level)) / max(rules.span, 1e-3))
        copy(g1, q1, size)
        copy(g2, q2, size)
        oldest = max(0, stored - memory)
        for k in range(stored - 1, oldest - 1, -1):
            s, y, rho = row(steps, k % MEMORY), row(changes, k % MEMORY), rhos[k % MEMORY].real
            a1, a2 = rho * dot(s, q1, size), rho * dot(s, q2, size)
            alphas[k % MEMORY] = complex_lanes(a1, a2)
            for i in range(size):
                q1[i] -= a1 * y[i]
                q2[i] -= a2 * y[i]
        if stored and P[8] > 0:
            y = row(changes, (stored - 1) % MEMORY)
            precondition(metric, last, y, d1, n)
            gamma = min(max(P[8] / (lane(rhos[(stored - 1) % MEMORY].real, 0) * dot(y, d1, size)), P[13]), P[14])
        precondition(metric, last, q1, d1, n)
        precondition(metric, last, q2, d2, n)
        for i in range(size):
            d1[i] *= gamma
            d2[i] *= gamma
        for k in range(oldest, stored):
            s, y, rho = row(steps, k % MEMORY), row(changes, k % MEMORY), rhos[k % MEMORY].real
            a1 = alphas[k % MEMORY].real - rho * dot(y, d1, size)
            a2 = alphas[k % MEMORY].imag - rho * dot(y, d2, size)
            for i in range(size):
                d1[i] += a1 * s[i]
                d2[i] += a2 * s[i]
        c11, c12, c22 = dot(g1, d1, size), dot(g1, d2, size), dot(g2, d2, size)
        if balance:
            zeta = min(max((f2 - f1 + c22 - c12) / max(c11 - 2 * c12 + c22, 1e-300), 0.0), 1.0)
        e1, e2 = zeta * c11 + (1 - zeta) * c12, zeta * c12 + (1 - zeta) * c22
        for i in range(size):
            d1[i] = zeta * d1[i] + (1 - zeta) * d2[i]
        soft = P[9] if balance else 0.0
        value = soft * min(f1, f2) + (1 - soft) * (zeta * f1 + (1 - zeta) * f2)
        slope = soft * min(f1 + e1, f2 + e2) + (1 - soft) * (zeta * (f1 + e1) + (1 - zeta) * (f2 + e2)) - value
        promise = min(f1 + e1, f2 + e2) - min(f1, f2) if balance else slope
        calm = calm + 1 if promise < tolerance * value else 0
        if calm >= P[10] or not slope > 1e-14 * value:
            break
        if iteration >= P[15] and max(value, min(f1 + e1, f2 + e2)) + P[16] * promise < rival:
            break
        length = min(1.0, P[11] / dot(d1, d1, size) ** 0.5)
        for _ in range(12):
            for i in range(size):
                trial[i] = x[i] + length * d1[i]
            normalise(trial, n)
            t1, t2, gain = evaluate(relay, rules, trial, h1, h2, price)
            P[0] += 1
            rise = soft * min(t1, t2) + (1 - soft) * (zeta * t1 + (1 - zeta) * t2) - value
            if rise >= 1e-4 * length * slope:
                break
            length *= max(0.1, min(0.5, 0.5 * length * slope / (length * slope - rise)))
        else:
            if stored == 0:
                break
            stored = 0
            f1, f2, gain = evaluate(relay, rules, x, g1, g2, price)
            continue
        for i in range(size):
            d1[i] = trial[i] - x[i]
            d2[i] = zeta * (g1[i] - h1[i]) + (1 - zeta) * (g2[i] - h2[i])
        curvature = dot(d1, d2, size)
        if curvature > P[17] * length * length * slope:
            copy(d1, row(steps, stored % MEMORY), size)
            copy(d2, row(changes, stored % MEMORY), size)
            rhos[stored % MEMORY] = complex_lanes(1.0 / curvature, 0.0)
            stored += 1
        elif P[18] > 0:
            stored = 0
            gamma = P[18]
        x, trial, g1, h1, g2, h2, f1, f2 = trial, x, h1, g1, h2, g2, t1, t2
        if not balance or min(f1, f2) > min(b1, b2):
            b1, b2 = f1, f2
            copy(x, best, size)
    return b1, b2
