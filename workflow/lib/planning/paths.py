"""Where the records of a result are kept, below the folder `data/plan`."""

from pathlib import Path


def plan_path(plans: Path, result: str) -> Path:
    """The file that says how to make this result, and is an input of its job."""
    return (plans / result.removeprefix("data/")).with_suffix(".json")


def acceptance_path(plans: Path, result: str) -> Path:
    return plan_path(plans / "accepted", result)
