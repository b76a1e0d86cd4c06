"""The default solver's rates against many-start SLSQP, on fresh draws of several sizes.

python benchmarks/solver_quality.py [CASES_A_ROW] [SEED]

With the default of 12 cases a row it takes a few minutes.
"""

import sys

import numpy as np
from solver_slsqp import case_of, slsqp_rate
from threadpoolctl import threadpool_limits

from testbed.model import LINKS, Channels, Limits, Problem, rayleigh_channels
from testbed.optimize import SCHEMES, solve

RANDOM_STARTS = 10
FREE = (0.001, 0.999)
ROWS = (  # (N_s, N_r, M_r, M_d), κ and β in dB, T, scheme, range of τ
    ((1, 1, 1, 1), -40, -40, 50, "tco-2-ic", FREE),
    ((2, 2, 2, 2), -33, -48, 8, "tco-2-ic", FREE),
    ((2, 2, 2, 2), -40, -40, 50, "tco-2-ic", (0.3, 0.3)),
    ((2, 2, 2, 2), -40, -40, 50, "tco-2", FREE),
    ((3, 3, 4, 4), -40, -40, 50, "tco-2-ic", FREE),
    ((3, 3, 4, 4), -80, -80, 50, "tco-2-ic", FREE),
    ((4, 4, 3, 3), -40, -40, 50, "tco-2-ic", FREE),
    ((2, 4, 3, 2), -50, -35, 1, "tco-2-ic", FREE),
)


def draw(rng: np.random.Generator, antennas: tuple, limits: Limits, training: float, count: int) -> Problem:
    """Most INRs lie near the change from full to half duplex, where local optima compete."""
    cases = []
    for _ in range(count):
        snr_db = rng.uniform(0, 40)
        turn_db = snr_db - 10 * np.log10(limits.kappa_r + limits.beta_r)
        gains_db = {
            "sr": snr_db,
            "rd": snr_db - 3,
            "rr": min(turn_db + rng.uniform(-25, 15), 120) if rng.random() < 0.7 else rng.uniform(0, 100),
            "sd": 0 if rng.random() < 0.7 else rng.uniform(0, snr_db + 10),
        }
        cases.append(rayleigh_channels(rng, antennas=antennas, gains_db=gains_db))
    return Problem(
        Channels(**{link: np.stack([case[link] for case in cases]) for link in LINKS}), limits, training
    )


def main(count: int = 12, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    print(f"Default solver's share of the better of itself and SLSQP from {RANDOM_STARTS + 2} starts, in %.")
    print(f"Last column: another scheme's largest lead over tco-2-ic, in bits, on {50 * count:,} cases.")
    print("antennas      κ, β      scheme    τ          mean    worst  SLSQP mean     order")
    for antennas, kappa_db, beta_db, training, scheme, tau_range in ROWS:
        limits = Limits.uniform(10 ** (kappa_db / 10), 10 ** (beta_db / 10))
        problem = draw(rng, antennas, limits, training, 50 * count)
        rates = {name: solve(problem, name, tau_range=tau_range).rate for name in SCHEMES}
        order = max((rate - rates["tco-2-ic"]).max() for rate in rates.values())
        options = {"random_starts": RANDOM_STARTS, "cancel": scheme != "tco-2", "tau_range": tau_range}
        ours = rates[scheme][:count]
        theirs = np.array([slsqp_rate(case_of(problem, case), **options) for case in range(count)])
        ours, theirs = 100 * np.array([ours, theirs]) / np.maximum(ours, theirs)
        tau = "free" if tau_range == FREE else str(tau_range[0])
        print(
            f"{antennas!s:14}{f'{kappa_db}, {beta_db}':10}{scheme:10}{tau:6}"
            f"{ours.mean():9.4f}{ours.min():9.3f}{theirs.mean():12.3f}{order:10.1e}",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
