"""The one compiled function that Python calls."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import boolean, complex128, float64, intp

from testbed.model import MAX_ANTENNAS
from testbed.optimize.kernel.ascent import climb
from testbed.optimize.kernel.blocks import matrix, vector
from testbed.optimize.kernel.caching import compile_cached
from testbed.optimize.kernel.lanes import Lanes, compiled, complex_lanes, lane, lanes, other_hop
from testbed.optimize.kernel.objective import Link, Relay, fill_noise, noise_table

_SIGNATURE = intp(
    complex128[:, :, :, :, ::1],
    float64[:, ::1],
    float64[:, ::1],
    boolean,
    intp,
    float64[::1],
    complex128[:, :, :, ::1],
    float64[:, :, ::1],
)
_LOCK = threading.Lock()


def climber() -> Callable[..., int]:
    """The compiled ``climb_all``: from this process, from the disk, or compiled now."""
    with _LOCK:
        return _compile()


@cache
def _compile() -> Callable[..., int]:
    # Numba notices changes to this file only, but a closure's variables are part of its cache key.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    edition = int.from_bytes(hashlib.sha256(sources + bytes([MAX_ANTENNAS])).digest()[:7])

    def climb_all(
        h: Any, nodes: Any, taus: Any, balance: bool, steps: int, rivals: Any, points: Any, rates: Any
    ) -> int:
        """Climb from ``points``, (cases, starts, lane, entry), in place.

        ``h`` is (cases, wanted or other link, hop, m, n). The rows of ``nodes`` hold, for each hop: transmit
        antennas, κ, β, T of the wanted link, T of the other, and 1 if that one is not cancelled. ``taus``
        holds each case's range. ``rates`` receives both hop rates of each climb.
        """
        m, n = h.shape[-2:]
        antennas, kappa, beta = _by_hop(nodes[0]), _by_hop(nodes[1]), _by_hop(nodes[2])
        wanted, other, x = Link(matrix(), noise_table()), Link(matrix(), noise_table()), vector()
        for case in range(len(h)):
            for side, link in enumerate((wanted, other)):
                for i in range(m):
                    for j in range(n):
                        first, second = h[case, side, 0, i, j], h[case, side, 1, i, j]
                        link.h[i, j] = _gather(first, first, second, second)
            fill_noise(wanted, m, n, antennas, kappa, beta, _by_hop(nodes[3]))
            fill_noise(other, m, n, other_hop(antennas), other_hop(kappa), beta, _by_hop(nodes[4]))
            low, high, rival = taus[case, 0], taus[case, 1], rivals[case]
            least = lanes(low, 1 - high, low, 1 - high)
            relay = Relay(n, m, wanted, other, beta, _by_hop(nodes[5]), least, high - low)
            for start in range(points.shape[1]):
                point = points[case, start]
                for i in range(n * n + 1):
                    x[i] = _gather(point[0, i], point[1, i], point[2, i], point[3, i])
                rate_sr, rate_rd = climb(relay, x, balance, rival, steps)
                rival = max(rival, min(rate_sr, rate_rd))
                rates[case, start, 0], rates[case, start, 1] = rate_sr, rate_rd
                for index in range(4):
                    for i in range(n * n + 1):
                        point[index, i] = complex(lane(x[i].real, index), lane(x[i].imag, index))
        return edition

    return compile_cached(climb_all, _SIGNATURE)


@compiled
def _by_hop(values: Any) -> Lanes:
    return lanes(values[0], values[0], values[1], values[1])


@compiled
def _gather(a: complex, b: complex, c: complex, d: complex) -> Lanes:
    return complex_lanes(lanes(a.real, b.real, c.real, d.real), lanes(a.imag, b.imag, c.imag, d.imag))
