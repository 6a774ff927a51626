"""The paper's Examples 1 to 3."""

from ndre.problem import Problem
from ndre.problems.scattering.radiative import transport

TRIAL_SIZE = 4


def make(n: int, c: float, alpha: float, extra_nodes: float | tuple[()] = ()) -> Problem:
    return transport(n, c, alpha, extra_nodes)
