"""Find the stored files that the plan would not make, whatever Snakemake's own records say."""

from pathlib import Path
from typing import NamedTuple

from ndre.errors import FileFormatError
from ndre.io.hdf5 import load_metadata
from workflow.lib.planning.plan import Plan
from workflow.lib.planning.stored import is_stamped, stamp_path


class Audit(NamedTuple):
    """Paths as the plan has them, and what is wrong with the files that cannot be read."""

    stale: set[str]
    unreadable: list[str]
    #: Tables and figures that an earlier config made, and this one does not.
    unplanned: list[str]


def audit(plan: Plan, base: Path) -> Audit:
    """Compare every file below `base` with the plan."""
    stale, unreadable = set(), []
    for path, job in plan.jobs.items():
        try:
            if load_metadata(base / path).get("fingerprint") != job.fingerprint:
                stale.add(path)
        except FileNotFoundError:
            pass
        except FileFormatError as error:
            unreadable.append(str(error))
    for name, product in plan.products.items():
        present = [path for path in product.outputs if (base / path).exists()]
        if present and not is_stamped(base, name, product.fingerprint, product.outputs):
            stale.update(present)
    made = (stamp.stem for stamp in stamp_path(base, "any").parent.glob("*.json"))
    left = [n for n in made if n not in plan.products and any(base.glob(f"figures/{n}.*"))]
    return Audit(stale, unreadable, sorted(left))
