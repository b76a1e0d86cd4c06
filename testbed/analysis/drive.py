"""Choosing how hard a design drives amplifiers that compress."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.analysis.bench_model import BenchModel
from testbed.arrays import Real
from testbed.model import LINKS, Design
from testbed.records.run import band_mean

SAME_DRIVE = 1.4  # 1.5 dB. So far beyond the powers that were tried, the distortion is extrapolated
_POINTS = 8  # across the band, which is enough to weigh powers against each other
_LEVELS = 6  # of drive, from each of which the solver gives a start


def loudest_antenna(design: Design, sender: str) -> float:
    """Return the highest power that a design puts on one of a sender's antennas."""
    return float(_antenna_powers(design, sender).max())


def design_for_amplifiers(
    model: BenchModel, solve: Callable[[BenchModel], Design], tau_range: tuple[float, float], *, tied: bool
) -> Design:
    """Find the best design when κ grows with the power.

    The solver takes one κ for each node, so it is run with that of several drives. The best design's powers
    and τ are then searched under the real curves. If ``tied``, both periods keep the same power.
    """
    amplifiers = model.amplifiers
    most = {LINKS[link][0]: SAME_DRIVE * found.points[-1].power for link, found in amplifiers.items()}
    coarse = model.coarse(_POINTS)
    tried = [point.power for found in amplifiers.values() for point in found.points]
    starts = []
    for level in np.geomspace(min(tried), max(tried), _LEVELS):
        design = solve(model.driven_at(level))
        for cap in (level, np.inf):
            caps = {sender: min(cap, highest) for sender, highest in most.items()}
            starts.append(_scaled(design, np.zeros(4), float(design.tau), caps))
    start = max(starts, key=lambda design: min(coarse.hop_rates(design)))

    def moved(x: Real) -> Design:
        tau = float(start.tau) if tied else float(np.clip(start.tau + 0.2 * x[4], *tau_range))
        return _scaled(start, x[[0, 0, 2, 2]] if tied else x[:4], tau, most)

    from scipy.optimize import minimize  # slow to import, and most benches never come here

    simplex = np.vstack([np.zeros(5), -0.5 * np.eye(5)])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3, "maxfev": 400}
    return moved(
        minimize(
            lambda x: -min(coarse.hop_rates(moved(x))), simplex[0], method="Nelder-Mead", options=options
        ).x
    )


def _antenna_powers(design: Design, sender: str) -> Real:
    mean = band_mean(design)
    return np.diagonal(mean.q_s if sender == "source" else mean.q_r, axis1=1, axis2=2).real


def _scaled(design: Design, logs: Real, tau: float, caps: dict[str, float]) -> Design:
    """Scale each node's power in each period by exp(``logs``), within the budget and each antenna's cap."""
    covariances = []
    for sender, q, scales in zip(
        ("source", "relay"), (design.q_s, design.q_r), np.exp(logs).reshape(2, 2), strict=True
    ):
        powers = _antenna_powers(design, sender)
        scales = np.minimum(scales, caps.get(sender, np.inf) / (powers.max(axis=1) + 1e-30))
        scales /= max(1.0, float(scales * powers.sum(axis=1) @ [tau, 1 - tau]))
        covariances.append(q * scales.reshape(2, *[1] * (q.ndim - 1)))
    return replace(design, q_s=covariances[0], q_r=covariances[1], tau=np.asarray(tau))
