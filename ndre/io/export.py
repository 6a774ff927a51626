"""Results as .mat and .npz files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ndre.io.atomic import PathLike, replacing
from ndre.linalg.machine import require_memory
from ndre.solution import Solution


def export(path: PathLike, solution: Solution, extra: Mapping[str, Any] | None = None) -> None:
    """Write truncated factors with ``X(t[k]) ≈ Z1[:, :, k] @ Z2[:, :, k].T``.

    The factors are padded with zero columns to one rank; `rank` has the rank at each time. With a
    single output time they are plain matrices. The suffix, .mat or .npz, chooses the format.
    `extra` holds further variables to write, by name.

    Examples
    --------
    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=1, D=1, S=0, Q=2)  # x' = 2 - 2x, so x = 1 - exp(-2t)
    >>> ndre.export("result.npz", ndre.solve(problem, (0, 1), t_eval=[0.5, 1]))
    >>> with np.load("result.npz") as file:
    ...     Z1, Z2 = file["Z1"], file["Z2"]
    >>> print((Z1[:, :, 1] @ Z2[:, :, 1].T).round(6))
    [[0.864665]]
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz") or not solution.X:
        raise ValueError(
            f"path is {path}; expected a .mat or .npz name, and a solution with output"
        )
    last = solution.X[-1].factors()
    size = len(solution.X) * (last[0].size + last[1].size)
    require_memory(2.0 * size, "the factors at every output time", "write an .h5 file")
    factors = [*(X.factors() for X in solution.X[:-1]), last]
    ranks = np.array([Z1.shape[1] for Z1, _ in factors])
    contents: dict[str, Any] = {"t": solution.t, "rank": ranks, **(extra or {})}
    for name, side in zip(("Z1", "Z2"), zip(*factors, strict=True), strict=True):
        padded = [np.pad(Z, ((0, 0), (0, ranks.max() - Z.shape[1]))) for Z in side]
        contents[name] = padded[0] if len(padded) == 1 else np.stack(padded, axis=-1)
    contents.update(status=solution.status, error_estimate=solution.error_estimate)
    contents.update(message=solution.message, errors=solution.errors)
    contents["method"] = solution.stats.get("method", "")
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **contents)
            return
        try:
            scipy.io.savemat(file, contents)
        except (scipy.io.matlab.MatWriteError, OverflowError):
            raise ValueError(
                f"{path} would be too large for a .mat file; use .h5 or .npz"
            ) from None
