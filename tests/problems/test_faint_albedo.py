"""An albedo that falls by many decades keeps its relative accuracy."""

import numpy as np
import pytest

from ndre.problems import slab
from ndre.problems.scattering import albedo, graded


@pytest.mark.parametrize(
    ("c", "tau"),
    [
        (lambda d: np.exp(-d), 40),
        (lambda d: np.exp(d - 40), 40),
        (lambda d: np.exp(-d), 300),
        (lambda d: np.exp(-50 * d), 1),
        (lambda d: np.exp(-4 * (d - 4) ** 2), 8),
        (lambda d: 0.9 if d < 1 else 1e-9 * np.exp(-3 * d), 10),
    ],
)
def test_the_profile(c, tau):
    depths = tau * np.random.default_rng(0).random(200)
    found = albedo.profile_of(c, tau, 1e-11)(tau - depths)[:, 0]
    assert found == pytest.approx([c(d) for d in depths], rel=2e-11, abs=0)


def test_an_albedo_that_ends_in_rounding_noise():
    profile = albedo.profile_of(lambda d: (1 - np.tanh(3 * d - 3)) / 2, 9, 1e-11)
    heights = np.linspace(0, 9, 500)
    assert np.abs(profile(heights)[:, 0] - (1 - np.tanh(24 - 3 * heights)) / 2).max() < 1e-14
    assert len(profile.series) < 40


def test_single_scattering_deep_in_a_slab():
    mu, tau = np.array([0.1, 1]), 30
    found = slab(lambda d: 1e-20 * np.exp(-d), tau, mu, n=4).transmission[0, 1]
    rate = 1 / mu[0] - 1 / mu[1] - 1
    exact = 1e-20 * np.exp(-tau / mu[0]) * np.expm1(rate * tau) / rate / (4 * mu.prod())
    assert found == pytest.approx(exact, rel=1e-11, abs=0)


def test_a_thick_exponential_atmosphere(monkeypatch):
    steps, step = [], graded._Stepper._step

    def counted(*arguments):
        steps.append(None)
        assert len(steps) < 450
        return step(*arguments)

    monkeypatch.setattr(graded._Stepper, "_step", counted)
    found = slab(lambda d: np.exp(-d), 40, [0.1, 0.5, 1], rtol=1e-6).plane_albedo
    assert found == pytest.approx([0.5311198, 0.2960902, 0.1905465], abs=1e-7)
