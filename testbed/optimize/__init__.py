"""Transmit covariances and the time share that maximise the end-to-end rate."""

from testbed.optimize.schemes import SCHEMES
from testbed.optimize.solution import SOLVERS, Solution, solve

__all__ = ["SCHEMES", "SOLVERS", "Solution", "solve"]
