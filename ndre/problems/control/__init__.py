"""Linear-quadratic control: a plant and its cost become a Riccati equation, and X a feedback.

`plant` holds the checked `matrices` and forms the equation's terms, with `weights` for the checks
and `feedback` for the gain. `regular` makes its E constant and invertible. `equation` wraps the
terms as a `Problem`, `horizon` solves it, and `solved` gives the gain at any time. `loops` solves
the closed loop's linear equations, on the `interpolation` of that gain, for `simulation` and for
`tracking`. The front ends are `regulators`, `filters`, `attenuation` and `games`.
"""

from ndre.problems.control.equation import LQR, lqr

__all__ = ["LQR", "lqr"]
