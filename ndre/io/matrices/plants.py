"""Read a plant and its cost from users' files."""

import warnings
from typing import Any

import numpy as np

from ndre.coefficients.checks import coefficient, mass_matrix
from ndre.coefficients.functions import Varying
from ndre.errors import UsageWarning
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.stacks import is_stack
from ndre.io.matrices.term_reader import TermReader
from ndre.io.matrices.terms import order_of, read_factor, read_mass, read_whole
from ndre.io.matrices.variable import Variable
from ndre.problem import Problem
from ndre.problems.control import equation as control
from ndre.reductions.constraints import Partition

# The weights of an LQR cost. Model collections use their names for other things, so they are taken
# only when asked for.
_WEIGHTS = "Q", "R", "N", "terminal"


def required_lqr_variables(catalog: Catalog) -> dict[str, Variable]:
    """The variables of the terms that a regulator has to have."""
    found = {term: catalog.required(term) for term in "AB"}
    if "Q" in catalog.chosen and "C" not in catalog.chosen:
        return found
    if catalog.find("C") is None and catalog.named("Q"):
        raise ValueError("no C in the input, but a Q; if that weighs the states, give --var Q=Q")
    return found | {"C": catalog.required("C")}


def lqr_problem(
    reader: TermReader, interpolation: str, any_plant: bool
) -> Problem | dict[str, Any]:
    found, chosen = required_lqr_variables(reader.catalog), reader.catalog.chosen

    def whole(term: str, variable: Variable, shape: Any) -> Any:
        return read_whole(reader, term, variable, shape, interpolation)

    def thin(term: str, variable: Variable, axis: int) -> Any:
        if is_stack(variable):
            return whole(term, variable, None)
        if term == "B":
            return read_factor(reader, term, variable, n)
        return reader.factor(term, variable, n, axis)

    A = whole("A", found["A"], (None, None))
    plant: dict[str, Any] = {"A": A if isinstance(A, Varying) else coefficient(A, "A")}
    n = order_of(A := plant["A"])  # so that the matrix as it was read is freed
    plant["B"] = thin("B", found["B"], 0)
    m = plant["B"].shape[1]
    plant["C"] = thin("C", found["C"], 1) if "C" in found else None
    plant["E"] = E = read_mass(reader, "E", n, interpolation)
    shapes = {"Q": (n, n), "R": (m, m), "terminal": (n, n)}
    plant |= {t: whole(t, chosen[t], shapes[t]) if t in chosen else None for t in shapes}
    plant["N"] = thin("N", chosen["N"], 0) if "N" in chosen else None
    reader.require_known_order()
    stacks = [term for term, value in plant.items() if isinstance(value, Varying)]
    if stacks and not any_plant:
        raise ValueError(
            f"{stacks[0]} is a stack of matrices, and a plant that varies needs a horizon; "
            "use `ndre solve --lqr`, or give Varying.from_samples to problems.regulator"
        )
    if not stacks and m > 1 and any(np.prod(t.shape) == m for t in reader.catalog.named("t")):
        warnings.warn(
            f"B is taken to have {m} inputs, though t has as many times; for one input that "
            f"varies, store B with the shape ({n}, 1, {m})",
            UsageWarning,
            stacklevel=2,
        )
    as_plant = stacks or (any_plant and E is not None and _has_constraints(E, n))
    problem = plant if as_plant else control.assembled(**plant)
    _warn_of_weights(reader.catalog, shapes | {"N": (n, m)})
    return problem


def _has_constraints(E: Any, n: int) -> bool:
    return Partition.of(mass_matrix(E, n, "E")).has_constraints


def _warn_of_weights(catalog: Catalog, shapes: dict[str, tuple[int, int]]) -> None:
    """Warn of unused variables that have the name and the shape of a weight."""
    for term in (term for term in _WEIGHTS if term not in catalog.chosen):
        for variable in catalog.named(term):
            # A number in lower case, such as q, is usually a size.
            number = np.prod(variable.shape) == 1 and variable.name != term.lower()
            fits = term != "N" if number else variable.shape == shapes[term] != (1, 1)
            if fits and variable.readable:
                source = variable.name or variable.path
                warnings.warn(
                    f"{variable} would fit as the weight {term}, but is not used; "
                    f"to use it, give --var {term}={source}",
                    UsageWarning,
                    stacklevel=2,
                )
