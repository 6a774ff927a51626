"""The runs that a claim is tested on."""

import itertools

from workflow.lib.reporting.cells import Cell

#: The experiments of the paper's three tables.
TABLES = ("example2", "example3", "example4")


class NotTested(Exception):
    """The runs that a claim needs are missing or failed."""


class Evidence:
    """The runs, by experiment and method."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells = [cell for cell in cells if cell.path]

    def all(
        self, experiments: str | tuple[str, ...], *methods: str, solved: bool = True
    ) -> list[Cell]:
        names = (experiments,) if isinstance(experiments, str) else experiments
        found = [c for c in self.cells if c.experiment in names and c.method in methods]
        if not (found := [c for c in found if c.converged or not solved]):
            raise NotTested(
                f"no {'converged ' * solved}run of {' or '.join(methods)} in {', '.join(names)}"
            )
        return found

    def pairs(
        self, experiments: str | tuple[str, ...], first: str, second: str
    ) -> list[tuple[Cell, Cell]]:
        """Runs of two methods on the same problem, with the same swept settings."""
        both = itertools.product(self.all(experiments, first), self.all(experiments, second))
        found = [
            (a, b)
            for a, b in both
            if (a.experiment, a.parameters, a.n, a.settings)
            == (b.experiment, b.parameters, b.n, b.settings)
        ]
        if not found:
            raise NotTested(f"{first} and {second} solved no problem in common")
        return found
