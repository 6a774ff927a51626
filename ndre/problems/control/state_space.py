"""Take the matrices from a StateSpace of SciPy or python-control, without importing either."""

from typing import Any

from ndre.linalg.checks import real_matrix


def unpack_state_space(A: Any, B: Any, C: Any, Q: Any) -> dict[str, Any]:
    """`Plant`'s arguments A, B, C and Q, where the user's A may be a whole StateSpace.

    If the user gives neither C nor Q, the cost weighs the system's own outputs y = C x + D u, and
    the result has D too.
    """
    if not hasattr(A, "dt"):
        if B is None:
            raise ValueError("B is missing; expected A and B, or a StateSpace alone")
        return {"A": A, "B": B, "C": C, "Q": Q}
    system, kind = A, type(A).__name__
    if system.dt:
        raise ValueError(
            f"A is a discrete-time {kind}, with dt = {system.dt}; expected continuous time"
        )
    if not all(hasattr(system, name) for name in "ABCD"):
        raise ValueError(f"A is a {kind}; expected a StateSpace, from control.ss or .to_ss()")
    if B is not None:
        raise ValueError("B is given beside a StateSpace; give the weights as Q= and R=")
    matrices = {"A": system.A, "B": system.B, "C": C, "Q": Q}
    if C is None and Q is None:
        matrices.update(C=system.C, D=real_matrix(system.D, "D"))
    return matrices
