"""The error of time steps, measured against the exact flow of the same small equation."""

from ndre.accuracy.scales import Errors, Path
from ndre.integrators.doubling import reference_flow
from ndre.linalg.checks import Array


def exact_path(path: Path) -> Path:
    """The path without time-stepping error. Raises BlowUpError if that has a pole."""
    exact = reference_flow(path.flow)
    return path if exact is path.flow else Path(exact, path.outputs, path.norm)


def stepping_errors(exact: Path, values: list[Array]) -> Errors:
    """How far the values are from the exact path, at every one of its outputs."""
    gaps = exact.gaps_from(lambda _: values)(exact.outputs)
    interval = float((gaps / exact.scales(exact.outputs)).max())
    return Errors(interval, gaps / exact.scales(exact.outputs, True))
