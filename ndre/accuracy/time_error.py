"""The error of time steps, measured against the exact flow of the same small equation."""

from ndre.accuracy import verdict
from ndre.accuracy.scales import Errors, SolutionPath
from ndre.accuracy.verdict import Verdict
from ndre.integrators.doubling import reference_flow
from ndre.linalg.checks import Array


def exact_path(path: SolutionPath) -> SolutionPath:
    """The path without time-stepping error. Raises BlowUpError if that has a pole."""
    exact = reference_flow(path.flow)
    return path if exact is path.flow else SolutionPath(exact, path.outputs, path.norm)


def stepping_errors(exact: SolutionPath, values: list[Array]) -> Errors:
    """The errors of `values`, which has a Y for each output, against the exact path."""
    gaps = exact.distances_from(lambda _: values)(exact.outputs)
    interval = float((gaps / exact.scales(exact.outputs)).max())
    return Errors(interval, gaps / exact.scales(exact.outputs, True))


def with_time_steps(
    result: Verdict, path: SolutionPath, exact: SolutionPath, rtol: float | None
) -> Verdict:
    """Add the error of the time steps of `path` to the verdict on the `exact` path.

    That error has to meet `rtol` too, unless this is None, as it is for fixed steps.
    """
    if path is exact:
        return result
    stepping = stepping_errors(exact, path.values(path.outputs))
    steps = verdict.report(exact, stepping)
    total = result._replace(
        estimate=result.estimate + steps.estimate, errors=result.errors + steps.errors
    )
    if rtol is None or not result.converged:
        return total
    of_steps = verdict.judge(exact, stepping, rtol)
    return total if of_steps.converged else total.failed(of_steps.message)
