"""The five ways to run the relay that the paper compares."""

import numpy as np

from testbed.model import Design

SCHEMES = ("tco-2-ic", "tco-1-ic", "tco-2", "ohd", "nfd")


def cancels(scheme: str) -> bool:
    """Whether the relay subtracts its own signal."""
    return scheme != "tco-2"


def naive_full_duplex(half_duplex: Design) -> Design:
    """Both nodes keep their half-duplex beams on all the time, at the same average power."""
    shares = half_duplex.shares[..., None, None]

    def spread(q: np.ndarray) -> np.ndarray:
        return np.repeat((shares * q).sum(axis=-3, keepdims=True), 2, axis=-3)

    return Design(spread(half_duplex.q_s), spread(half_duplex.q_r), half_duplex.tau)
