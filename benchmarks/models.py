"""The problems that several cases share."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp


def line(m: int, wind: float) -> Any:
    """-u'' + wind·u' by central differences at m inner points of the unit interval."""
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    first = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(m, m)) * (m + 1)
    return second + wind * first


def grid(m: int, winds: tuple[float, ...]) -> Any:
    """-Δu + winds·∇u on the unit square or cube. The first direction varies fastest."""
    return sp.csc_array(functools.reduce(sp.kronsum, (line(m, wind) for wind in winds)))


def oseen(m: int, viscosity: float) -> tuple[Any, Any, Any, Any]:
    """A, B, C and E of the flow in a box with a steady wind, on m×m staggered cells.

    Two forces act in one patch, and both mean velocities are measured in another, downwind.
    """

    def second(count: int, wind: float) -> Any:
        bands = np.array([1, -2, 1]) * viscosity * m * m + np.array([1, 0, -1]) * wind * m / 2
        return sp.diags_array(list(bands), offsets=[-1, 0, 1], shape=(count, count))

    difference = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(m - 1, m)) * m
    eye, shapes = sp.eye_array(m), ((m - 1, m), (m, m - 1))
    K = sp.block_diag([sp.kronsum(second(nx, 1.0), second(ny, 0.5)) for nx, ny in shapes])
    G = sp.vstack([sp.kron(eye, difference), sp.kron(difference, eye)]).tocsc()[:, 1:]
    A = sp.block_array([[K, -G], [-G.T, None]], format="csr")
    E = sp.diags_array(np.r_[np.ones(K.shape[0]), np.zeros(G.shape[1])], format="csr")

    def patch(x: float, y: float) -> Any:
        def near(count: int, centre: float) -> Any:
            return abs((np.arange(count) + (m - count + 1) / 2) / m - centre) < 0.1

        masks = [np.kron(near(ny, y), near(nx, x))[:, None] for nx, ny in shapes]
        return np.pad(sp.block_diag(masks).toarray().astype(float), ((0, G.shape[1]), (0, 0)))

    sensors = patch(0.7, 0.6)
    return A, patch(0.3, 0.4), (sensors / sensors.sum(axis=0)).T, E


def system(path: Path) -> tuple[Any, Any, Any, Any]:
    """A, B, C and E from a MATLAB file; E may be None."""
    data = scipy.io.loadmat(path)
    A, E = (sp.csr_array(data[name], dtype=float) if name in data else None for name in "AE")
    B, C = (sp.csr_array(data[name]).toarray().astype(float) for name in "BC")
    return A, B, C, E
