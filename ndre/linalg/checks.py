"""Turn users' arguments into float64 or complex128 data, or say what is wrong with them."""

import math
import numbers
import pickle
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from ndre.errors import ComplexEntries

_T = TypeVar("_T")
Array: TypeAlias = NDArray[Any]
#: The machine epsilon of double precision, 2⁻⁵².
EPS = float(np.finfo(float).eps)
#: A positive number to add to a divisor or to a logarithm's argument. Its reciprocal is finite.
TINY = 1e-300
# Relative rounding error of a time that is computed from the ends of an interval.
_TIME_ROUNDING = 4 * EPS


def finite_array(value: Any, name: str, expected: str = "numbers") -> Array:
    """Return a finite copy of `value`: complex128 if it has an imaginary part, or else float64."""
    if type(value) is np.ndarray and value.dtype == float and _has_finite_norm(value):
        return value.copy(order="K")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a number in each")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Complex) for x in array.flat):
            array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        entries = "" if callable(value) else f" of {array.dtype}"
        raise ValueError(f"{name} is a {type(value).__name__}{entries}; expected {expected}")
    is_real = array.dtype.kind != "c" or not array.imag.any()
    array = np.array(array.real, dtype=float) if is_real else np.array(array, dtype=complex)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; expected finite numbers")
    return array


def _has_finite_norm(Z: Array) -> bool:
    """This proves the entries finite in a third of the time that `isfinite` takes on a few."""
    return bool(np.vdot(flat := Z.ravel(order="K"), flat) < math.inf)


def finite_matrix(value: Any, name: str, expected: str = "numbers") -> Array:
    """A `finite_array` in two dimensions: a scalar is 1×1, and a vector a column."""
    array = finite_array(value, name, expected)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}; expected at most two dimensions")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def finite_number(value: Any, name: str, expected: str = "numbers") -> Any:
    """Return `value` as a finite float, or as a complex number if it has an imaginary part."""
    array = finite_array(value, name, expected)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; expected one number")
    return array.item()


def is_complex(value: Any) -> bool:
    """Whether a checked number, matrix or operator is complex. None is not."""
    if type(value) is np.ndarray:  # the commonest case, and often in a loop over times
        return value.dtype.kind == "c"
    if hasattr(value, "is_complex"):
        return bool(value.is_complex())
    return isinstance(value, complex) or np.dtype(getattr(value, "dtype", float)).kind == "c"


def refuse_complex(value: _T, name: str) -> _T:
    """Return a checked number, matrix or operator, unless it is complex."""
    if is_complex(value):
        raise ComplexEntries(f"{name} has complex entries; expected real numbers")
    return value


def real_array(value: Any, name: str) -> Array:
    """Return a finite float64 copy of `value`, which may have a complex type if it is real."""
    array = finite_array(value, name, "real numbers")
    return array if array.dtype == float else refuse_complex(array, name)


def real_matrix(value: Any, name: str) -> Array:
    """A `finite_matrix` that has to be real."""
    return refuse_complex(finite_matrix(value, name, "real numbers"), name)


def real_number(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    return float(refuse_complex(finite_number(value, name, "real numbers"), name))


def finite_sparse(value: Any, name: str) -> Any:
    """Return a CSR copy of a sparse matrix, whose entries are a `finite_array`."""
    dtype = complex if value.dtype.kind == "c" else float
    if value.ndim == 1:
        value = value.reshape((-1, 1))
    if value.format == "coo":
        # Duplicates are summed on conversion, which would wrap around in a small integer type.
        value = sp.coo_array((value.data.astype(dtype), (value.row, value.col)), value.shape)
    matrix = sp.csr_array(value.copy().astype(dtype))
    matrix.sum_duplicates()
    matrix.data = finite_array(matrix.data, name)
    return matrix


def checked_operator(value: Any, name: str) -> Any:
    """Return a LinearOperator whose dtype is complex only if its products are."""
    if not is_complex(value):
        return value
    if np.imag(value @ (np.random.default_rng(0).standard_normal(value.shape[1]) + 0j)).any():
        return value

    def real_product(method: str) -> Any:
        return lambda B: real_array(getattr(value, method)(B), f"a product with {name}")

    products = {key: real_product(key) for key in ("matvec", "rmatvec", "matmat", "rmatmat")}
    return LinearOperator(value.shape, dtype=float, **products)


def explicit_matrix(value: Any, name: str) -> Any:
    """Return a finite copy of a matrix, real or complex: CSR if it is sparse, and else an array."""
    return finite_sparse(value, name) if sp.issparse(value) else finite_matrix(value, name)


def real_explicit_matrix(value: Any, name: str) -> Any:
    """An `explicit_matrix` that has to be real."""
    return refuse_complex(explicit_matrix(value, name), name)


def in_one_type(*arrays: Any) -> list[Any]:
    """Checked arrays or sparse matrices, all complex if any is."""
    dtype = np.result_type(*(Z.dtype for Z in arrays))
    return [Z.astype(dtype, copy=False) for Z in arrays]


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} is {value}; expected a positive number")
    return number


def tolerance(value: Any) -> float:
    """Return `value` as a relative tolerance."""
    if (rtol := positive_number(value, "rtol")) >= 1:
        raise ValueError(f"rtol is {rtol}; expected a number between 0 and 1")
    return rtol


def whole_number(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int in [least, most]."""
    number = real_number(value, name)
    if isinstance(value, bool) or number != int(number) or not least <= number <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} is {value}; expected a whole number {limits}")
    return int(value) if isinstance(value, int) else int(number)


def within(times: Any, t0: float, t1: float) -> bool:
    """Whether the times lie between t0 and t1, to rounding."""
    slack = _TIME_ROUNDING * max(abs(t0), abs(t1))
    return bool(min(t0, t1) - slack <= np.min(times) and np.max(times) <= max(t0, t1) + slack)


def require_shape(found: tuple[int, ...], expected: tuple[int, ...], name: str) -> None:
    """Raise unless the shapes agree."""
    if tuple(found) != expected:
        raise ValueError(f"{name} has shape {tuple(found)}; expected {expected}")


def can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
