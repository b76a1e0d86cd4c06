"""The default solver."""

from dataclasses import replace

import numpy as np

from testbed.model import LINKS, Channels, Design, Problem
from testbed.optimize.published import solve_published


def solve_fast(problem: Problem, scheme: str, tau_range: tuple[float, float]) -> Design:
    """Designs for a problem with one batch axis."""
    designs = []
    for i in range(problem.channels.batch[0]):
        one = replace(problem, channels=Channels(**{link: problem.channels[link][i] for link in LINKS}))
        tau = float(np.clip(0.5, *tau_range))
        designs.append(solve_published(one, scheme, tau_range if scheme in ("ohd", "nfd") else (tau, tau)))
    return Design(*(np.stack([getattr(d, k) for d in designs]) for k in ("q_s", "q_r", "tau")))
