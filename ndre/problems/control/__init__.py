"""Linear-quadratic control: a plant and its cost become a Riccati equation, and X a feedback.

`plant` holds the checked matrices and forms the equation's terms, with `weights` for the checks and
`feedback` for the gain. `equation` wraps those terms as a `Problem`, and `horizon` solves it.
`regulators` is the front end, with `state_space` for its input and `simulation` for its response.
"""

from ndre.problems.control.equation import LQR, lqr

__all__ = ["LQR", "lqr"]
