"""Read one term of an equation: a matrix, a factor, a mass matrix or a stack of samples."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.coefficients.functions import Varying
from ndre.io.matrices.stacks import is_stack, load_stack, times_of
from ndre.io.matrices.term_reader import TermReader
from ndre.io.matrices.variable import Variable, require_memory_to_load
from ndre.linalg.checks import finite_matrix


def order_of(matrix: Any) -> int:
    return matrix.shape[0] if getattr(matrix, "shape", ()) else 1


def read_mass(reader: TermReader, term: str, order: int, interpolation: str | None = None) -> Any:
    """The mass matrix named `term`; None if the input has none. A stack needs `interpolation`."""
    variable = reader.catalog.find(term)
    if variable is None or 0 in variable.shape:
        return None
    # Model files often record their sizes as the scalars m and n.
    is_size = variable.name == term.lower() and np.prod(variable.shape) == 1 and order > 1
    if is_size and term not in reader.catalog.chosen:
        return None
    if interpolation is not None:
        return read_whole(reader, term, variable, (order, order), interpolation)
    return reader.whole(term, variable, order, order)


def read_factor(reader: TermReader, term: str, variable: Variable, rows: int) -> Any:
    """A factor as a full matrix with the given number of `rows`, transposed if need be."""
    value = reader.factor(term, variable, rows, 0)
    if sp.issparse(value):
        require_memory_to_load(f"{term} in full", value.shape)
    matrix = finite_matrix(value, term)
    return matrix.T if len(matrix) != rows and matrix.shape[1] == rows else matrix


def read_times(reader: TermReader) -> Any:
    variable = times_of(reader.catalog)
    return reader.record("t", variable, reader.as_stored(variable, 1))


def read_whole(
    reader: TermReader, term: str, variable: Variable, shape: Any, interpolation: str
) -> Any:
    """A term that is given as one variable: a matrix, or a `Varying` if it is a stack."""
    if not is_stack(variable):
        return reader.whole(term, variable, *shape)
    return Varying.from_samples(
        read_times(reader), load_stack(reader, term, variable), interpolation
    )
