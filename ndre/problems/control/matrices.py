"""A front end's arguments by name, each a constant matrix or a function of t."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ndre.coefficients.checks import real_coefficient
from ndre.coefficients.expansion import Span, ValueCheck, evaluated, known_breaks
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.coefficients.picklable import picklable
from ndre.linalg.checks import Array, real_array, require_shape
from ndre.linalg.lowrank import LowRank
from ndre.linalg.updated import with_update
from ndre.linalg.user_operators import as_operator


class Matrices:
    """Named matrices on a `horizon`, which is None if it has no end.

    A constant is checked and copied once, when it is added. A function's value is checked at each
    call. Where a method takes `names`, a string stands for its letters, as in "BRN".
    """

    def __init__(self, horizon: tuple[float, float] | None) -> None:
        self.horizon = horizon
        self._values: dict[str, Any] = {}
        self._checks: dict[str, ValueCheck] = {}
        self._jumps: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, with a fit in place of each function that cannot be pickled."""
        if self.horizon is None:
            return vars(self)
        values = {name: picklable(Z, name, *self.horizon) for name, Z in self._values.items()}
        return vars(self) | {"_values": values, "_jumps": {}}

    @property
    def end(self) -> float:
        """A time at which every function can be called."""
        return 0.0 if self.horizon is None else self.horizon[1]

    def add(self, name: str, value: Any, check: ValueCheck) -> None:
        """Store a matrix. The `check` is kept for a function, so it has to be picklable."""
        if not is_function(value):
            self._values[name] = check(value, name)
        elif self.horizon is None:
            raise ValueError(f"{name} varies in time; expected a finite t_span with it")
        else:
            self._values[name], self._checks[name] = value, check

    def __getitem__(self, name: str) -> Any:
        """The checked constant, or the function as it was given."""
        return self._values[name]

    def at(self, name: str, t: float) -> Any:
        """The checked value at time t."""
        if name not in self._checks:
            return self._values[name]
        return evaluated(self._values[name], t, name, self._checks[name])

    def check(self, name: str) -> ValueCheck:
        """The check of one value of this name."""
        return self._checks.get(name, lambda value, name: value)

    def varies(self, names: Iterable[str]) -> bool:
        """Whether any of the named matrices is a function of t."""
        return not self._checks.keys().isdisjoint(names)

    def jumps(self, names: Iterable[str]) -> Array:
        """The times at which an expression in the named matrices may jump or have a kink."""
        assert self.horizon is not None
        span = Span(*self.horizon, np.empty(0))
        for name in set(names) - self._jumps.keys():
            self._jumps[name] = known_breaks(self._values.get(name), name, span)
        return np.concatenate([np.empty(0), *(self._jumps[name] for name in names)])

    def term(self, names: Iterable[str], function: Callable[[float], Any]) -> Any:
        """A function of the named matrices, as a Varying with their jumps or as a constant."""
        if self.varies(names):
            return Varying([(1, function)], self.jumps(names))
        return function(self.end)


def column(value: Any, name: str, length: int) -> Array:
    """A vector of this length, as a column. A plain 0 is the zero vector."""
    if np.isscalar(value) and value == 0:
        return np.zeros((length, 1))
    vector = np.atleast_1d(real_array(value, name).squeeze())
    require_shape(vector.shape, (length,), name)
    return vector[:, None]


def summands(term: Any) -> list[tuple[Any, Any]]:
    """The (weight, matrix) pairs of a Varying. Anything else is one pair, with weight 1."""
    return list(term.terms) if isinstance(term, Varying) else [(1, term)]


def mapped(term: Any, change: Callable[[Any], Any]) -> Any:
    """A linear `change` of a constant or varying term.

    Sums stay sums and samples stay samples, since those are faster to fit than a plain function.
    """
    if isinstance(term, Varying):
        return Varying([(weight, mapped(Z, change)) for weight, Z in term.terms], term.jumps)
    if isinstance(term, Samples):
        return term._replace(values=[*map(change, term.values)])
    return (lambda t: change(term(t))) if is_function(term) else change(term)


def transposed(A: Any) -> Any:
    """The transpose of a square matrix that may vary."""
    return mapped(A, lambda Z: real_coefficient(Z, "A").T)


def scaled(A: Any, sign: int) -> Any:
    """A or -A, for a checked square matrix or a function of t."""
    if sign > 0 or not is_function(A):
        return A if sign > 0 else -A
    terms = [((lambda t, f=f: -f(t)) if callable(f) else -f, Z) for f, Z in summands(A)]
    return Varying(terms, getattr(A, "jumps", ()))


def signal(value: Any, name: str, length: int) -> Any:
    """A vector or a function of t, where the user's `value` may be a pair of times and values."""
    if not (isinstance(value, tuple | list) and len(value) == 2 and all(map(np.ndim, value))):
        return value
    if np.size(value[0]) == 1:  # a column of two entries
        return value
    times, values = (
        real_array(Z, f"{name}'s {what}")
        for Z, what in zip(value, ("times", "values"), strict=True)
    )
    if values.shape not in ((times.size, length), (times.size,) * (length == 1)):
        raise ValueError(
            f"{name}'s values have shape {values.shape}; expected ({times.size}, {length}), with a "
            "row for each time"
        )
    return Varying.from_samples(times, values)


def quadratic_form(Q: Any, x: Array) -> float:
    """xᵀQ x. If Q is in factors, a small value keeps its digits."""
    if isinstance(Q, LowRank):
        return float(((Q.V.T @ x).T @ Q.Y @ (Q.W.T @ x)).item())
    return float((x.T @ (Q @ x)).item())


def add_low_rank(A: Any, U: Array, V: Array) -> Any:
    """A + U Vᵀ. A full A is overwritten."""
    if isinstance(A, np.ndarray):
        return np.add(A, U @ V.T, out=A)
    return with_update(as_operator(A, "A"), U, V)


def negated_pair(A: Any) -> tuple[Any, Any]:
    """-Aᵀ and -A. A full A is overwritten."""
    if isinstance(A, np.ndarray):
        return -A.T, np.negative(A, out=A)
    try:
        return real_coefficient(-A.T, "A"), real_coefficient(-A, "A")
    except NotImplementedError:
        raise ValueError("A is a LinearOperator without rmatvec; its transpose is needed") from None
