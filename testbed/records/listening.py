"""What a receiver found on the air while the bench was silent."""

from dataclasses import dataclass

from testbed.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Listening:
    """Holds covariances between antennas, referred to 0 dB of gain and scaled as powers in the band."""

    seconds: float
    steady: Complex  # (frequencies, M, M) between the bursts, across the sampled band, ascending
    bursts: Complex  # (M, M): what a burst adds in the occupied band
    duty: float = 0.0  # the share of the time with a burst
    burst_s: float = 0.0  # their mean length
    # Beside a strong neighbour: rows of a receive gain in dB and the radio's own noise on one antenna there.
    # They ascend from the highest gain that the neighbour allows.
    floors: Real | None = None
    lower_bound: bool = False  # whether the neighbour clips, or hides the noise at the usual gain
