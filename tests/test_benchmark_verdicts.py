import numpy as np
import pytest

from benchmarks.harness import Ratio, Verdict


@pytest.mark.parametrize(
    ("rounds", "relation", "verdict"),
    [
        ([0.5, 0.6, 0.7], "≤", Verdict.MET),
        ([0.5, 0.6, 0.7], "≥", Verdict.MISSED),
        ([0.9, 0.95, 1.01], "≤", Verdict.CLOSE),
        ([0.5, 0.95, 0.99], "≤", Verdict.CLOSE),
        ([1.01, 1.02, 3.0], "≤", Verdict.MISSED),
        (1.0, "≤", Verdict.MET),
        (np.nan, "≤", Verdict.MISSED),
        (2.0, "", Verdict.NONE),
    ],
)
def test_a_ratio_against_the_target_one(rounds, relation, verdict):
    assert Ratio("", np.array(rounds), relation, 1.0).verdict is verdict
