"""Pack the repository's one copy of the workflow into the wheel, for `ndre reproduce`."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PARTS = ["Snakefile", "workflow", "config", "profiles", "data/paper", "data/literature"]
PARTS += ["figures/reference"]  # with which a run is compared


class PackWorkflow(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # the checkout itself serves, and cannot go stale
            return
        root = Path(self.root)
        for part in PARTS:
            for path in (root / part, *(root / part).rglob("*")):
                if path.is_file() and "__pycache__" not in path.parts:
                    name = path.relative_to(root).as_posix()
                    build_data["force_include"][str(path)] = f"ndre/_workflow/{name}"
