"""A term that varies in time, as a stack of matrices and a vector `t` of their times."""

import math

import numpy as np

from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.term_reader import TermReader
from ndre.io.matrices.variable import Variable
from ndre.linalg.checks import Array


def is_stack(variable: Variable) -> bool:
    return len(variable.shape) > 2


def times_of(catalog: Catalog) -> Variable:
    """The variable that has the times of the stacks."""
    if (variable := catalog.find("t")) is None:
        raise catalog.missing("t, for the times of a stack of matrices,", "t")
    return variable


def load_stack(reader: TermReader, term: str, variable: Variable) -> Array:
    """Load a stack of matrices, with time on the first axis.

    If either end of the stored array could be time, it is the last in a .mat file and the first in
    any other.
    """
    stack = reader.record(term, variable, np.asarray(reader.as_stored(variable)))
    count, shape = math.prod(times_of(reader.catalog).shape), stack.shape
    if count not in (shape[0], shape[-1]):
        raise ValueError(
            f"{variable} should have time on its first or last axis, but t has {count} times"
        )
    time_is_last = shape[0] != count or (
        shape[-1] == count and variable.path.suffix.lower() == ".mat"
    )
    return np.moveaxis(stack, -1, 0) if time_is_last else stack
