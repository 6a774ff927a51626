"""The error of time steps, measured against the exact flow of the same small equation."""

from ndre.accuracy.scales import Errors, SolutionPath
from ndre.integrators.doubling import reference_flow
from ndre.linalg.checks import Array


def exact_path(path: SolutionPath) -> SolutionPath:
    """The path without time-stepping error. Raises BlowUpError if that has a pole."""
    exact = reference_flow(path.flow)
    return path if exact is path.flow else SolutionPath(exact, path.outputs, path.norm)


def stepping_errors(exact: SolutionPath, values: list[Array]) -> Errors:
    """How far the values are from the exact path, at every one of its outputs."""
    gaps = exact.distances_from(lambda _: values)(exact.outputs)
    interval = float((gaps / exact.scales(exact.outputs)).max())
    return Errors(interval, gaps / exact.scales(exact.outputs, True))
