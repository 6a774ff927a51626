"""Slabs against published values, PythonicDISORT and the laws that they have to keep."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PythonicDISORT import pydisort
from scipy.integrate import solve_ivp

import ndre
from ndre.problems import critical_thickness, h_function, slab, transport

# Twice Hopf's constant q(∞).
EXTRAPOLATION = 1.42089217919752


def disort(c, tau, beta, mu0, floor, streams):
    moments = np.tile(np.pad(beta / (2 * np.arange(len(beta)) + 1), (0, streams)), (len(c), 1))
    options = {"NLeg": len(beta), "NFourier": len(beta), "BDRF_Fourier_modes": [floor]}
    return pydisort(np.array(tau), np.array(c), streams, moments, mu0, np.pi, 0, **options)


@pytest.mark.parametrize("seed", range(6))
def test_layers_floors_and_azimuths_against_pythonic_disort(seed):
    """With the same nodes, the two solve the same discrete problem."""
    rng, n = np.random.default_rng(seed), 6
    c, tau = rng.uniform(0.05, 0.999, 3), np.cumsum(10 ** rng.uniform(-1.5, 0.7, 3))
    beta = (2 * np.arange(5) + 1) * rng.uniform(-0.4, 0.5) ** np.arange(5)
    mu0, floor, angles = rng.uniform(0.1, 1), rng.random(), np.array([0, 1.0, 3])
    mu, up, down, _, intensity = disort(c, tau, beta, mu0, floor, 2 * n)

    def layers(depth):
        return c[min(np.searchsorted(tau, depth), 2)]

    ours = slab(layers, tau[-1], [*mu[:n], mu0], n, legendre=beta, floor=floor, azimuth=angles)
    assert ours.plane_albedo[-1] == pytest.approx(up(0) / (np.pi * mu0), rel=1e-9)
    assert ours.plane_transmission[-1] == pytest.approx(sum(down(tau[-1])) / (np.pi * mu0), 1e-9)
    assert_allclose(mu0 * ours.reflection[:, :-1, -1].T, intensity(0, angles)[:n], rtol=1e-8)
    assert_allclose(mu0 * ours.transmission[:, :-1, -1].T, intensity(tau[-1], angles)[n:], 1e-8)


@pytest.mark.parametrize(
    ("c", "tau", "mu0", "g", "reflected", "transmitted"),
    [(0.9, 2, 1, 0.75, 0.097394639, 0.660957700), (0.99, 1, 0.5, 0, 0.486518322, 0.491627703)]
    + [(1, 8, 1, 0.75, 0.506415032, 0.493584968)],
)
def test_fluxes_from_an_independent_doubling_code(c, tau, mu0, g, reflected, transmitted):
    light = slab(c, tau, [mu0], g=g)
    assert_allclose(
        [light.plane_albedo[0], light.plane_transmission[0]], [reflected, transmitted], 1e-8
    )


def test_a_graded_slab_against_an_ode_solver():
    n, tau = 8, 3.0
    p, e = transport(n, 1, 0), np.ones(n)
    q, rates = p.weights / (2 * p.nodes), 1 / p.nodes

    def albedo(depth):
        return 0.3 + 0.6 * math.sin(depth) ** 2 + 0.1 * (depth > 1)

    def rhs(t, x):
        X = x.reshape(n, n)
        gain = albedo(tau - t) * np.outer(e + X @ q, e + q @ X)
        return (gain - (rates[:, None] + rates) * X).ravel()

    x = 4 * 0.4 * np.outer(p.nodes, p.nodes).ravel()
    for span in ((0, 2 - 1e-14), (2 + 1e-14, 3)):
        x = solve_ivp(rhs, span, x, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    light = slab(albedo, [0, tau], p.nodes, n, floor=0.4)
    assert_allclose(light.reflection[1] * 4 * np.outer(p.nodes, p.nodes), x.reshape(n, n), 1e-10)
    assert_allclose(light.reflection[0], 0.4)


def test_a_graded_slab_transmits_the_same_from_either_side():
    mu, options = [0, 0.2, 1], {"g": 0.3, "rtol": 1e-6}
    light = slab(lambda depth: math.exp(-depth), 2, mu, **options)
    turned = slab(lambda depth: math.exp(depth - 2), 2, mu, **options)
    assert_allclose(light.transmission, turned.transmission.T, rtol=2e-6)
    light = slab(lambda depth: math.exp(-depth), 5, [1], rtol=1e-8)
    found = [light.spherical_albedo, light.spherical_transmission, light.plane_transmission[0]]
    assert_allclose(found, [0.2658917, 0.0027825, 0.0077354], atol=1e-7)


@pytest.mark.parametrize("floor", [0, 0.6, 1])
def test_reciprocity_and_that_nothing_is_lost(floor):
    light = slab(1, [1e-6, 0.7, 300, 1e8], [0, 0.3, 1], g=0.2, floor=floor, rtol=1e-10)
    assert_allclose(light.plane_albedo + (1 - floor) * light.plane_transmission, 1, rtol=1e-10)
    assert_allclose(light.reflection, light.reflection.swapaxes(1, 2), rtol=1e-10)
    assert floor or np.allclose(light.transmission, light.transmission.swapaxes(1, 2), 1e-10, 0)
    assert np.isinf(light.reflection[:, 0, 0]).all()


@pytest.mark.parametrize("tau", [40, 2.0**24, 1e8])
def test_a_thick_slabs_transmission_keeps_its_digits(tau):
    light = slab(1, tau)
    assert light.spherical_transmission == pytest.approx(4 / 3 / (tau + EXTRAPOLATION), 1e-11, 0)


def test_an_absorbing_slabs_transmission_keeps_its_digits():
    """It falls as exp(-kτ), where c artanh k = k."""
    k = 0.5
    thin, thick = slab(k / math.atanh(k), [100, 500]).spherical_transmission
    assert thick / thin == pytest.approx(math.exp(-400 * k), rel=1e-10, abs=0)


@pytest.mark.parametrize("c", [0, 0.3, 1 - 1e-10, 1 - 1e-12, 1 - 1e-15, 1])
def test_a_half_space_at_any_cosine(c):
    mu = np.array([0, math.cos(math.pi / 2), 1e-12, 1e-6, 0.5, 1])
    light, H = slab(c, math.inf, mu), h_function(c, mu)
    assert_allclose(light.plane_albedo, 1 - H * math.sqrt(1 - c), atol=1e-11)
    assert_allclose(light.reflection[-1], c / 4 * H * H[-1] / (mu + 1), rtol=2e-11)


@pytest.mark.parametrize(("tau", "mu"), [(1e-4, []), (1e-9, [1]), (1, [1e-5, 0.3]), (9, [0.9])])
@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-11])
def test_the_tolerance_covers_the_quadrature(tau, mu, rtol):
    light, exact = slab(0.9, tau, mu, rtol=rtol), slab(0.9, tau, mu, rtol=1e-12)
    for name in ("reflection", "transmission", "plane_albedo", "spherical_albedo"):
        assert_allclose(
            getattr(light, name), getattr(exact, name), min(rtol, 10 * light.error_estimate) + 1e-12
        )
    assert light.error_estimate <= rtol


def test_many_fixed_nodes_give_what_the_low_rank_solver_does():
    problem = transport(3000, 0.9, 0)
    X = ndre.solve(problem, (0, 0.9e-6), rtol=1e-11).X[0]
    assert slab(0.9, 1e-6, n=3000).spherical_albedo == pytest.approx(
        problem.spherical_albedo(X), 1e-10
    )


@pytest.mark.parametrize("taus", [np.linspace(0.5, 40, 5), [3, 1e-3, 0.7, 50, 0.2]])
def test_arrays_of_albedos_and_thicknesses(taus):
    options = {"mu": [0, 0.4], "g": 0.3, "floor": 0.2, "rtol": 1e-7}
    light = slab([0.5, 1], taus, **options)
    assert light.transmission.shape == (2, 5, 2, 2) and light.spherical_albedo.shape == (2, 5)
    alone = [slab(1, tau, **options) for tau in taus]
    assert_allclose(light.transmission[1], [each.transmission for each in alone], 1e-7)
    assert_allclose(light.reflection[1], [each.reflection for each in alone], 1e-7)


def test_without_scattering():
    light = slab(0, 2, [0, 0.5])
    assert not (light.reflection.any() or light.transmission.any())
    assert_allclose(light.plane_transmission, [0, math.exp(-4)])


def test_the_critical_thickness():
    """Sood, Forster and Parsons give the half-thicknesses, and diffusion the limit."""
    assert_allclose(critical_thickness([1.4, 1.3, 1]) / 2, [0.73660355, 0.93772556, np.inf], 1e-8)
    c = 1 + 1e-10
    expected = math.pi / math.sqrt(3 * (c - 1)) - EXTRAPOLATION
    assert critical_thickness(c, rtol=1e-8) == pytest.approx(expected, rel=1e-8)
    assert slab(1.3, 1.875).spherical_albedo > 1000
    for tau in (1.876, 7, math.inf, [0.5, 1, 30]):
        with pytest.raises(ndre.BlowUpError, match="critical thickness is 1.875451"):
            slab(1.3, tau)
    with pytest.raises(ValueError, match="supercritical") as caught:
        slab(1.3, 1.5, floor=0.9, g=0.2)
    assert slab(1.3, 0.999 * caught.value.time, floor=0.9, g=0.2, rtol=1e-8).spherical_albedo > 100
    with pytest.raises(ndre.BlowUpError, match=r"lowest 1\.875"):
        slab(lambda depth: 1.3 + 1e-6 * depth, 3, rtol=1e-5)


def test_a_peak_that_is_too_sharp_says_what_can_be_reached(monkeypatch):
    monkeypatch.setattr("ndre.problems.scattering.refinement._MAX_NODES", 90)
    with pytest.raises(ndre.ConvergenceError, match=r"too sharp .* about \d.* can be reached"):
        slab(0.9, 1, [0.5], g=0.99)
    assert slab(0.9, 1, n=8, g=0.9).spherical_albedo == pytest.approx(
        slab(0.9, 1, g=0.9, rtol=1e-5).spherical_albedo, rel=2e-3
    )


@pytest.mark.parametrize(
    "bad",
    [
        *({"c": -0.1}, {"c": lambda depth: 0.5 - depth}, {"mu": [1.1]}, {"g": 1}, {"floor": 2}),
        *({"legendre": [0.5, 1]}, {"legendre": [1, 3.5]}, {"g": 0.5, "legendre": [1]}, {"n": 0}),
    ],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=f"^(the weight of )?{next(iter(bad))} "):
        slab(**{"c": 0.5, "tau": 1} | bad)


def test_a_thin_layer_can_be_announced():
    sheet = ndre.Varying([(lambda depth: 0.9 * (depth < 0.4 or depth > 0.4001), 1)], [0.4, 0.4001])
    assert 1e-5 < 1 - slab(sheet, 1).spherical_albedo / slab(0.9, 1).spherical_albedo < 1e-3
