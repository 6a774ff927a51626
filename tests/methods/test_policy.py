"""A projection's policy, on plain numbers."""

import pytest

from ndre import BlowUpError, ConvergenceError
from ndre.krylov.loop import Accept, Cause, Grow, Restart, Stop
from ndre.methods.projection.check import Check
from ndre.methods.projection.policy import Policy, Remedy
from ndre.methods.projection.trend import Trend

FALLING = Trend((10, 15, 20), (1e-3, 1e-5, 1e-7))
LEVEL = Trend((10, 15, 20), (1e-7, 2e-7, 1e-7))
SLOW = Trend((10, 15, 20), (0.5, 0.4, 0.3))
SINGULAR = ConvergenceError("singular")


def poles(*times):
    return tuple(BlowUpError("has a pole", time) for time in times)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ({}, Grow),
        ({"error": 1e-9}, Accept),
        ({"error": 1e-9, "conclusive": False}, Grow),
        ({"error": 1e-9, "inexact": True, "trend": LEVEL}, Accept),
        ({"error": 1e-9, "wants_more_digits": True}, Remedy.MORE_DIGITS),
        ({"error": 1e-9, "sides_lacking_modes": (1,)}, Remedy.ADD_MODES),
        ({"wants_more_digits": True}, Grow),
        ({"limited_by_rounding": True}, Cause.ROUNDING),
        ({"limited_by_rounding": True, "wants_more_digits": True}, Remedy.MORE_DIGITS),
        ({"limited_by_rounding": True, "inexact": True}, Remedy.SOLVE_EXACTLY),
        ({"complete": True}, Cause.ROUNDING),
        ({"inexact": True}, Grow),
        ({"inexact": True, "trend": LEVEL}, Remedy.SOLVE_EXACTLY),
        ({"trend": LEVEL}, Grow),
        ({"only_decayed_outputs_miss": True}, Grow),
        ({"only_decayed_outputs_miss": True, "trend": LEVEL}, Cause.ROUNDING),
        ({"steps": 100}, Cause.SIZE),
        ({"dimension": 500}, Cause.SIZE),
        ({"changes": SLOW}, Grow),
        ({"changes": SLOW, "dimension": 100}, Cause.FULL_SPACE),
        ({"failures": poles(1, 1)}, Grow),
        ({"failures": poles(1, 1.1, 1)}, Grow),
        ({"failures": poles(2, 1, 1, 1)}, Cause.FAILURE),
        ({"failures": poles(1), "complete": True}, Cause.FAILURE),
        ({"failures": (SINGULAR,) * 5, "error": 1e-9}, Grow),
        ({"failures": (SINGULAR,) * 6}, Cause.FAILURE),
    ],
)
def test_the_decision(found, expected):
    check = Check(steps=20, dimension=20, error=1e-7, trend=FALLING).replace(**found)
    decision = Policy(1e-8, 100, 500, 6, dense_order=300).decide(check, lambda: 30)
    match decision:
        case Restart(detail) | Stop(detail):
            assert detail is expected
        case _:
            assert type(decision) is expected
    assert decision.reason
