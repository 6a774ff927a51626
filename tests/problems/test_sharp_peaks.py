"""Intensities for phase functions that no affordable rule resolves."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ndre
from disort_oracle import disort
from ndre.problems import atmosphere, slab

CLOUD = np.array(
    (Path(__file__).parents[2] / "data/literature/cloud_c1.txt").read_text().split(), float
)


def test_a_thin_layer_shows_its_phase_function():
    mu, angles, g = np.array([0.5, 0.9]), np.array([0, 0.02, 1, np.pi]), 0.96
    light = slab(1, 1e-8, mu, g=g, azimuth=angles, rtol=1e-3)
    sines = np.sqrt(np.outer(1 - mu**2, 1 - mu**2)) * np.cos(angles)[:, None, None]
    for ours, sign in (light.reflection, -1), (light.transmission, 1):
        phase = (1 - g**2) / (1 + g**2 - 2 * g * (sines + sign * np.outer(mu, mu))) ** 1.5
        assert_allclose(ours, 1e-8 * phase / (4 * np.outer(mu, mu)), rtol=1e-3)


@pytest.mark.parametrize("moments", [0.975 ** np.arange(1300), CLOUD / (2 * np.arange(300) + 1)])
def test_against_streams_that_resolve_the_peak(moments):
    """Gas lies above and below the cloud, and one cosine is close to the beam's."""
    beta, streams = np.zeros((3, len(moments))), 700 if len(moments) > 300 else 320
    beta[:, 0], beta[1] = 1, moments
    tau, c, sources = [0.2, 3, 0.5], [0.9, 0.99, 0.5], {"mu0": 0.7, "floor": 0.1}
    mu, _, intensities = disort(np.array(tau), np.array(c), beta, streams, **sources)
    some, depths = np.searchsorted(mu, [0.3, 0.7, 0.99]), np.array([0, 1, 3.7])
    beta *= 2 * np.arange(len(moments)) + 1
    sky = atmosphere(tau, c, legendre=beta, depths=depths, mu=mu[some], rtol=1e-4, **sources)
    theirs = np.array(intensities(depths))[..., some]
    assert_allclose([sky.intensity_up, sky.intensity_down], theirs, 1e-4, 1e-9)


@pytest.mark.parametrize("phase", [{"g": 0.99}, {"legendre": CLOUD}])
def test_a_slab_meets_its_tolerance(phase):
    loose, tight = (slab(0.95, [2, 64], [0.3, 1], rtol=rtol, **phase) for rtol in (1e-4, 3e-6))
    assert loose.error_estimate <= 1e-4
    for name in "reflection", "transmission", "plane_albedo":
        assert_allclose(getattr(loose, name), getattr(tight, name), rtol=1e-4)


def test_c_and_g_and_the_floor_of_a_slab_broadcast():
    light = slab([0.5, 0.9], [1, 2, 3], [0.4], g=[[0], [0.6]], floor=[0.1, 0.3], rtol=1e-8)
    assert light.reflection.shape == (2, 2, 3, 1, 1)
    one = slab(0.5, 3, [0.4], g=0.6, floor=0.1, rtol=1e-8)
    assert_allclose(light.transmission[1, 0, 2], one.transmission, rtol=2e-8)
    with pytest.raises(ValueError, match="c, g and floor have the shapes"):
        slab([0.5, 0.9], 1, g=[0, 0.1, 0.2])


@pytest.mark.parametrize(
    ("tau", "c", "mu0", "right"),
    [(0.5, 0.1, 0.9, 5.024051e-5), (1e-9, 1, 1, 1e-9 * 0.01 / 1.98 * (1.99 / 1.9801**0.5 - 1))],
)
def test_fluxes_alone_meet_their_tolerance(tau, c, mu0, right):
    """From PythonicDISORT with 1200 streams, and from the fraction that is scattered backwards."""
    assert_allclose(atmosphere(tau, c, g=0.99, mu0=mu0, rtol=1e-4).up[0], right, rtol=1e-4)


def test_the_sharpest_peak_that_has_intensities():
    sky = atmosphere(1e-12, 1, g=(g := 0.997), mu=[1], rtol=1e-4)
    assert_allclose(sky.intensity_up[0], 1e-12 * (1 - g) / (4 * np.pi * (1 + g) ** 2), rtol=1e-4)
    with pytest.raises(ndre.ConvergenceError, match="too sharp for intensities"):
        slab(0.9, 1, [1], g=0.9995, rtol=1e-2)


def test_a_resolved_phase_function_needs_no_correction(monkeypatch):
    monkeypatch.setattr("ndre.problems.scattering.light.peak_correction", None)
    assert slab(0.9, 1, [0.5], g=0.75, rtol=1e-6).error_estimate <= 1e-6
