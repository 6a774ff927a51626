"""Linear-quadratic control: a plant and its cost become a Riccati equation, and X a feedback."""

from ndre.problems.control.equation import LQR, lqr

__all__ = ["LQR", "lqr"]
