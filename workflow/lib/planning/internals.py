"""All that is used of Snakemake beyond its documented interface.

tests/workflow/test_internals.py fails if a release of Snakemake changes one of these.
"""

from collections.abc import Callable
from typing import Any


def force(workflow: Any, path: str) -> None:
    """Rerun the job that makes a file, if it is needed. --forcerun would also make it a target.

    This works only while the graph of jobs is being built, so from an input function.
    """
    workflow.dag.forcefiles.add(path)


def is_leader(workflow: Any) -> bool:
    """Whether this is the process that the user started, and not one inside a cluster's job."""
    return bool(workflow.is_main_process)


def is_dry_run(workflow: Any) -> bool:
    """Known while the Snakefile is parsed, unlike `workflow.dryrun`."""
    return bool(workflow.output_settings.dryrun)


def on_cluster(workflow: Any) -> bool:
    return bool(workflow.remote_exec or workflow.non_local_exec)


def prefix(workflow: Any) -> str:
    """What a `module` statement puts before relative paths. Known only while it is parsed."""
    return str(workflow.modifier.modify_path("data/", "output")).removesuffix("data/")


def added_to_default(workflow: Any, name: str, text: str) -> Callable[..., str]:
    """A rule's resource that follows the site's `default-resources` entry, not replaces it."""
    site = workflow.resource_settings._parsed_default_resources.get(name)

    def value(
        wildcards: Any, input: Any, threads: int, attempt: int, rulename: str, async_run: Any
    ) -> str:
        job = {"input": input, "threads": threads, "attempt": attempt, "rulename": rulename}
        own = site.evaluate(wildcards, async_run=async_run, **job).value if site else None
        return f"{own or ''} {text}".strip()

    return value


def deployments(workflow: Any) -> set[str]:
    """The methods given to --sdm."""
    return {method.name.lower() for method in workflow.deployment_settings.deployment_method}
