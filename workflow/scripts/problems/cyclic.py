"""The paper's Example 4."""

from ndre.problem import Problem
from ndre.problems.guo import cyclic

TRIAL_SIZE = 4


def make(n: int, seed: int = 0) -> Problem:
    return cyclic(n, seed)
