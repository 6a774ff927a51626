"""All that the rules use of Snakemake beyond its documented interface, but for `checkout.py`.

tests/workflow/test_internals.py fails if a release of Snakemake changes one of these.
"""

from collections.abc import Callable
from typing import Any


def is_leader(workflow: Any) -> bool:
    """Whether this is the process that the user started, and not one inside a cluster's job."""
    return bool(workflow.is_main_process)


def is_dry_run(workflow: Any) -> bool:
    """Known while the Snakefile is parsed, unlike `workflow.dryrun`."""
    return bool(workflow.output_settings.dryrun)


def is_touching(workflow: Any) -> bool:
    """Whether this is a run with --touch. Known only once the Snakefile has been parsed."""
    return bool(workflow.touch)


def on_cluster(workflow: Any) -> bool:
    return bool(workflow.remote_exec or workflow.non_local_exec)


def has_storage(workflow: Any) -> bool:
    """Whether a storage provider holds the results."""
    return workflow.storage_settings.default_storage_provider is not None


def prefix(workflow: Any) -> str:
    """What a `module` statement puts before relative paths. Known only while it is parsed."""
    modified = workflow.modifier.path_modifier.replace_prefix("data/", "output")
    return str(modified).removesuffix("data/")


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


def conda_folders(workflow: Any) -> dict[str, Any] | None:
    """With --sdm conda, the values of the options that say where conda and its environments are."""
    settings = workflow.deployment_settings
    if "conda" not in {method.name.lower() for method in settings.deployment_method}:
        return None
    return {
        "--conda-prefix": settings.conda_prefix or ".snakemake/conda",
        "--conda-base-path": settings.conda_base_path,
    }
