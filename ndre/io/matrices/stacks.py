"""A term that varies in time, as a stack of matrices and a vector `t` of their times."""

import math

import numpy as np

from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.reader import Reader
from ndre.io.matrices.variable import Variable
from ndre.linalg.checks import Array


def is_stack(variable: Variable) -> bool:
    return len(variable.shape) > 2


def times_of(catalog: Catalog) -> Variable:
    """The variable that has the times of the stacks."""
    if (variable := catalog.find("t")) is None:
        raise catalog.missing("t, for the times of a stack of matrices,", "t")
    return variable


def load_stack(reader: Reader, term: str, variable: Variable) -> Array:
    """With time first. Where either end could be time, it is last in MATLAB and first in NumPy."""
    stack = reader.noted(term, variable, np.asarray(reader.plain(variable)))
    count, shape = math.prod(times_of(reader.catalog).shape), stack.shape
    if count not in (shape[0], shape[-1]):
        raise ValueError(
            f"{variable} should have time on its first or last axis, but t has {count} times"
        )
    last = shape[0] != count or (shape[-1] == count and variable.path.suffix.lower() == ".mat")
    return np.moveaxis(stack, -1, 0) if last else stack
